//! One seed's run: eras of work under faults, each followed by a calm in which all must come right.

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use rdfs_simulation::{MachineId, now};

use crate::Options;
use crate::checks::Checks;
use crate::checks::truth::Bay;
use crate::cluster::{Cluster, Finished, Node, OFFICE};
use crate::dice::Dice;
use crate::faults::{self, Afflictions, Belongings};
use crate::history::{self, Outcome};
use crate::shape::Shape;
use crate::workloads::Era;

const TICK: Duration = Duration::from_millis(50);
/// For anything that a cluster without faults has to do.
pub const PATIENCE: Duration = Duration::from_secs(400);

pub struct Run {
    pub rng: Rng,
    pub shape: Shape,
    pub cluster: Cluster,
    pub checks: Checks,
    pub afflictions: Afflictions,
    pub belongings: Belongings,
    /// `None` while no programs run.
    pub era: Option<Era>,
}

/// Prints the result, and says whether all checks held.
pub fn simulate(options: &Options, shape: Shape, directory: &Path) -> bool {
    let seed = options.seed;
    let mut run = Run {
        rng: Rng::with_seed(!seed),
        cluster: Cluster::new(seed, &shape, directory),
        shape,
        checks: Checks::default(),
        afflictions: Afflictions::default(),
        belongings: Belongings::default(),
        era: None,
    };
    let playing = std::panic::AssertUnwindSafe(|| run.play(options));
    let passed = matches!(std::panic::catch_unwind(playing), Ok(Ok(())));
    let network = run.cluster.world.network();
    let (digest, packets) = (history::digest() ^ network.digest(), network.packets_sent());
    drop(network);
    if passed {
        let (faults, calls, seconds) = (options.faults, history::calls(), now().as_secs());
        println!(
            "seed {seed} passed: {} nodes, {faults} faults, {calls} calls, {packets} packets, \
             {seconds} simulated seconds, digest {digest:016x}",
            run.cluster.nodes.len()
        );
    } else {
        print!(
            "seed {seed} FAILED, on {}\n{}",
            run.shape,
            history::account()
        );
        println!("The last status: {}", run.checks.last_status());
        println!(
            "To see all of it: make simulate SEED={seed} TRACE=1, with the same other options\n"
        );
    }
    // The process is about to end, and after a panic its runtimes may not be able to.
    std::mem::forget(run);
    passed
}

impl Run {
    fn play(&mut self, options: &Options) -> Outcome {
        self.found()?;
        if let Some(case) = &options.case {
            crate::cases::play(self, case)?;
            faults::calm::end_era(self)?;
            return faults::calm::end_run(self);
        }
        let menu = faults::menu(&mut self.rng, &options.kinds);
        let (mut left, mut eras) = (options.faults, 0);
        while left > 0 {
            eras += 1;
            Era::begin(self, eras)?;
            let last = left.saturating_sub(self.rng.usize(20..120));
            while left > last && self.era.is_some() {
                let longest = self.rng.pick([TICK, self.shape.lull]);
                let pause = longest.mul_f64(self.rng.f64());
                self.pass(pause)?;
                left -= usize::from(faults::inject(self, &menu)?);
            }
            faults::calm::end_era(self)?;
        }
        faults::calm::end_run(self)
    }

    fn found(&mut self) -> Outcome {
        let mut listed = Vec::new();
        for _ in 0..self.shape.nodes.len() {
            let number = self.add_machine();
            let node = &self.cluster.nodes[number];
            listed.push((node.name.clone(), node.address()));
        }
        let init = self
            .cluster
            .commands
            .write_cluster_file(&self.shape, &listed);
        self.must(&init)?;
        for number in 0..listed.len() {
            self.install(number);
            let pause = self.rng.milliseconds(0..500);
            self.pass(pause)?;
        }
        self.checks.start_watching_status(&self.cluster);
        self.cluster
            .daemons
            .iter_mut()
            .for_each(|it| it.is_held = false);
        self.must("wait --healthy").map(drop)
    }

    /// Returns the node's number.
    pub fn add_machine(&mut self) -> usize {
        let machine = self.cluster.world.add_machine();
        let drive = self.cluster.world.drive(machine);
        drive.change_condition(|it| it.sync_time = self.shape.sync_time);
        self.checks.truth.add_bay(Bay { machine, drive });
        self.cluster.nodes.push(Node::new(machine));
        self.cluster.nodes.len() - 1
    }

    /// Its bundle must have been made. It then starts.
    pub fn install(&mut self, number: usize) {
        let Cluster {
            nodes, commands, ..
        } = &mut self.cluster;
        let node = &mut nodes[number];
        commands.configure_power(&node.name, self.shape.sleep);
        node.install(&commands.node_file(&node.name));
    }

    pub fn pass(&mut self, time: Duration) -> Outcome {
        self.pass_until(time, |_| false).map(drop)
    }

    /// False if the time ran out first. Meanwhile faults end when they are due, and the checks run.
    pub fn pass_until(
        &mut self,
        limit: Duration,
        mut is_done: impl FnMut(&Self) -> bool,
    ) -> Outcome<bool> {
        let deadline = now() + limit;
        while !is_done(self) {
            if now() >= deadline {
                return Ok(false);
            }
            let end = deadline.min(now() + TICK);
            while let Some((machine, file)) = self.cluster.run_until(end) {
                self.checks.after_deletion(machine, &file)?;
            }
            faults::end_those_due(self);
            self.checks.now_and_then(&self.cluster)?;
            history::verdict()?;
        }
        Ok(true)
    }

    /// For what must happen before long. `what` completes "the wait for".
    pub fn expect(&mut self, what: &str, is_done: impl FnMut(&Self) -> bool) -> Outcome {
        match self.pass_until(PATIENCE, is_done)? {
            true => Ok(()),
            false => Err(history::violate(format_args!(
                "the wait for {what} never ended"
            ))),
        }
    }

    /// Runs `work` in the office, to its end.
    pub fn perform<T: Send + 'static>(
        &mut self,
        what: &str,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Outcome<T> {
        let (results, mut result) = (self.cluster.begin(work), None);
        self.expect(what, |_| {
            result = results.try_recv().ok();
            result.is_some()
        })?;
        history::verdict()?;
        Ok(result.expect("the wait has ended"))
    }

    /// Runs an `rdfs` command to its end.
    pub fn command(&mut self, machine: MachineId, line: &str) -> Outcome<Finished> {
        let command = (self.cluster.commands).start(&mut self.cluster.world, machine, line);
        if !self.pass_until(PATIENCE, |_| command.finished().is_some())? {
            self.cluster
                .commands
                .interrupt(&mut self.cluster.world, &command);
            let errors = command
                .finished()
                .map(|it| it.printed.errors)
                .unwrap_or_default();
            let last = errors.lines().last().unwrap_or_default();
            return Err(history::violate(format_args!(
                "`rdfs {line}` never ended: {last}"
            )));
        }
        Ok(command.finished().expect("the wait has ended"))
    }

    /// Runs an `rdfs` command that has no excuse to fail.
    pub fn must(&mut self, line: &str) -> Outcome<Finished> {
        let finished = self.command(OFFICE, line)?;
        match &finished.result {
            Ok(()) => Ok(finished),
            Err(error) => Err(history::violate(format_args!(
                "`rdfs {line}` failed: {error}\n{}",
                finished.printed.output
            ))),
        }
    }
}
