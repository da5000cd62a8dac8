//! The cluster's machines, and what their service managers do.

mod commands;
mod mounts;
mod nodes;
mod terminal;

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fastrand::Rng;
use rdfs_simulation::{Door, Event, MachineId, RemovedFile, World};

pub use self::commands::{Command, Commands, Finished};
pub use self::mounts::{Daemon, Failed, Ledger, Mount, Mounts};
pub use self::nodes::Node;
use self::terminal::Shell;
pub use self::terminal::Terminal;
use crate::shape::{MAX_MOUNTS, Shape};

/// Where the operator sits, and where the programs' own logic runs. Nothing goes wrong with it.
pub const OFFICE: MachineId = MachineId(0);

/// Nothing can be made below this on a real machine, so any use of the real disk fails.
const DATA_ROOT: &str = "/proc/simulated";

pub fn name_of(machine: MachineId) -> String {
    match usize::from(machine.0) {
        0 => "office".into(),
        number @ ..=MAX_MOUNTS => format!("m{number}"),
        number => format!("n{}", number - MAX_MOUNTS),
    }
}

pub fn data_directory(machine: MachineId) -> PathBuf {
    Path::new(DATA_ROOT).join(name_of(machine))
}

pub struct Cluster {
    pub world: World,
    pub nodes: Vec<Node>,
    pub daemons: Vec<Daemon>,
    /// Those that programs can use just now.
    pub mounts: Arc<Mounts>,
    pub commands: Commands,
    pub shell: Shell,
    /// To the process in which the programs and the watchers run.
    pub office: Door,
    rng: Rng,
}

impl Cluster {
    /// It has no nodes yet. The config files go in `directory`, on the real disk.
    pub fn new(seed: u64, shape: &Shape, directory: &Path) -> Self {
        let mut world = World::new(seed, shape.latency);
        let machines = Vec::from_iter((0..=MAX_MOUNTS).map(|_| world.add_machine()));
        let office = world.start(OFFICE, async {
            rdfs_common::beat::next().await;
            std::future::pending().await
        });
        Self {
            office: world.door(office).expect("it has just started"),
            world,
            nodes: Vec::new(),
            daemons: machines[1..=shape.mounts]
                .iter()
                .map(|it| Daemon::new(*it))
                .collect(),
            mounts: Arc::default(),
            commands: Commands::new(directory),
            shell: Shell::new(directory),
            rng: Rng::with_seed(seed.reverse_bits()),
        }
    }

    /// Lets time pass until `deadline`, or until a node deletes a file.
    pub fn run_until(&mut self, deadline: Duration) -> Option<(MachineId, RemovedFile)> {
        self.supervise();
        loop {
            match self.world.run_until(deadline)? {
                Event::RemovedFile(machine, file) => return Some((machine, file)),
                Event::RanProgram(machine, words) => {
                    for node in &mut self.nodes {
                        node.heed_program(&mut self.world, machine, &words, &mut self.rng);
                    }
                }
                Event::Ended(process, printed) => {
                    self.nodes.iter_mut().for_each(|it| it.note_end(process));
                    self.daemons.iter_mut().for_each(|it| it.note_end(process));
                    self.shell.note_end(process, printed.clone());
                    self.commands.note_end(process, printed);
                }
            }
        }
    }

    fn supervise(&mut self) {
        self.shell.supervise(&mut self.world);
        for node in &mut self.nodes {
            node.supervise(&mut self.world, &mut self.rng);
        }
        if !self.nodes.is_empty() {
            let addresses = || self.nodes.iter().map(Node::address).collect();
            for daemon in &mut self.daemons {
                let file = || self.commands.client_file();
                daemon.supervise(
                    &mut self.world,
                    &self.mounts,
                    file,
                    addresses,
                    &mut self.rng,
                );
            }
        }
    }

    /// Runs `work` in the office.
    pub fn begin<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> mpsc::Receiver<T> {
        let (sender, result) = mpsc::channel();
        self.office
            .spawn(async move { drop(sender.send(work.await)) });
        result
    }

    pub fn running_nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|it| it.is_running(&self.world))
    }
}
