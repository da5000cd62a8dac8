//! A node's machine: it starts the node, starts it again, puts it to sleep and wakes it.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use rdfs_common::address::{Address, DEFAULT_PORT};
use rdfs_common::config::NodeConfig;
use rdfs_node::NodeError;
use rdfs_simulation::{Activity, MachineId, ProcessId, World, now};
use tokio::sync::oneshot;

use super::name_of;
use crate::dice::Dice;
use crate::history;

/// As `rdfs node run` and its systemd unit have them.
const RESTART_PAUSE: Duration = Duration::from_millis(500);
const FAILURE_PAUSE: Duration = Duration::from_secs(2);

pub struct Node {
    pub machine: MachineId,
    pub name: String,
    /// A fault has it down, frozen or suspended, and will bring it back.
    pub is_held: bool,
    /// It has been told that it is no longer of the cluster.
    pub has_left: bool,
    /// `None` until the operator has installed it.
    config: Option<NodeConfig>,
    is_asleep: bool,
    wakes_at: Option<Duration>,
    starts_at: Duration,
    is_suspect: bool,
    /// When the kernel next writes out what was not synced.
    writes_back_at: Duration,
    life: Option<Life>,
}

struct Life {
    process: ProcessId,
    stop: Option<oneshot::Sender<()>>,
    result: Rc<RefCell<Option<Result<(), NodeError>>>>,
}

impl Node {
    pub fn new(machine: MachineId) -> Self {
        Self {
            machine,
            name: name_of(machine),
            is_held: false,
            has_left: false,
            config: None,
            is_asleep: false,
            wakes_at: None,
            starts_at: now(),
            is_suspect: false,
            writes_back_at: now(),
            life: None,
        }
    }

    pub fn address(&self) -> Address {
        SocketAddr::from((self.machine.address(), DEFAULT_PORT)).into()
    }

    pub fn install(&mut self, file: &Path) {
        self.config = Some(NodeConfig::load(file).expect("rdfs has written it"));
    }

    pub fn has_process(&self) -> bool {
        self.life.is_some()
    }

    pub fn is_running(&self, world: &World) -> bool {
        self.has_process() && world.activity(self.machine) == Activity::Running
    }

    pub(super) fn supervise(&mut self, world: &mut World, rng: &mut Rng) {
        if now() >= self.writes_back_at {
            world.drive(self.machine).write_back();
            self.writes_back_at = now() + rng.milliseconds(5_000..35_000);
        }
        if self.is_held {
            return;
        }
        if self.wakes_at.take_if(|time| now() >= *time).is_some() {
            self.wake(world);
        }
        if self.life.is_none() && !self.has_left && !self.is_asleep && now() >= self.starts_at {
            self.start(world);
        }
    }

    fn start(&mut self, world: &mut World) {
        let Some(config) = self.config.clone() else {
            return;
        };
        let ((stop, stopped), result) = (oneshot::channel(), Rc::<RefCell<_>>::default());
        let (is_suspect, slot) = (std::mem::take(&mut self.is_suspect), Rc::clone(&result));
        let running = rdfs::embedded::node(config, is_suspect, stopped.map(drop).boxed_local());
        let process = world.start(self.machine, async move {
            _ = slot.replace(Some(running.await))
        });
        history::event(format_args!("  {} starts", self.name));
        self.life = Some(Life {
            process,
            stop: Some(stop),
            result,
        });
    }

    pub(super) fn note_end(&mut self, process: ProcessId) {
        let Some(life) = self.life.take_if(|life| life.process == process) else {
            return;
        };
        let Some(result) = life.result.take().filter(|_| !self.is_held) else {
            return;
        };
        let how = result
            .as_ref()
            .map_or_else(ToString::to_string, |()| "to sleep".into());
        history::event(format_args!("  {} exits: {how}", self.name));
        match result {
            Ok(()) => self.is_asleep = true,
            Err(NodeError::Removed) => self.has_left = true,
            Err(error) if error.calls_for_restart() => {
                (self.starts_at, self.is_suspect) = (now() + RESTART_PAUSE, true);
            }
            Err(
                error @ (NodeError::DataDir(_) | NodeError::Unopened(_) | NodeError::Blocks(_)),
            ) if !error.needs_upgrade() => {
                self.starts_at = now() + FAILURE_PAUSE;
            }
            Err(error) => _ = history::violate(format_args!("{} failed: {error}", self.name)),
        }
    }

    pub(super) fn heed_program(
        &mut self,
        world: &mut World,
        caller: MachineId,
        words: &[String],
        rng: &mut Rng,
    ) {
        match words {
            [program] if program == "suspend" && caller == self.machine && !self.is_held => {
                history::event(format_args!("  {} suspends itself", self.name));
                self.is_asleep = true;
                world.set_activity(self.machine, Activity::Suspended);
            }
            [program, name] if program == "wake" && *name == self.name && self.is_asleep => {
                self.wakes_at
                    .get_or_insert(now() + rng.milliseconds(100..4_000));
            }
            _ => {}
        }
    }

    /// As by its power button.
    pub fn wake(&mut self, world: &mut World) {
        self.is_asleep = false;
        if world.activity(self.machine) != Activity::Running {
            history::event(format_args!("  {} resumes", self.name));
        }
        world.set_activity(self.machine, Activity::Running);
    }

    pub fn kill(&mut self, world: &mut World) {
        if let Some(life) = self.life.take() {
            world.kill(life.process);
        }
        self.is_asleep = false;
        world.set_activity(self.machine, Activity::Running);
    }

    /// As by SIGTERM.
    pub fn ask_to_stop(&mut self, world: &mut World) {
        if let Some(life) = &mut self.life {
            life.stop = None;
            world.poke(life.process);
        }
    }
}
