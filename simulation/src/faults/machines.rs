//! Machines that crash, stop, freeze, or tell the wrong time.

use std::time::Duration;

use rdfs_simulation::{Activity, MachineId};

use super::{free_node, lasting};
use crate::cluster::{Cluster, name_of};
use crate::dice::Dice;
use crate::history::{self, Outcome};
use crate::run::Run;

/// Twice this, between two clocks, is within the margin that leases have.
const MAX_DRIFT_PER_MILLION: i32 = 20_000;
const FUSE_PATIENCE: Duration = Duration::from_secs(1);

/// Kills a node in the middle of something, and holds it down.
pub fn take_down(run: &mut Run, number: usize) -> Outcome {
    let node = &mut run.cluster.nodes[number];
    node.is_held = true;
    if node.is_running(&run.cluster.world) {
        run.cluster
            .world
            .light_fuse(node.machine, run.rng.u32(1..60));
        run.pass_until(FUSE_PATIENCE, |run| {
            !run.cluster.nodes[number].has_process()
        })?;
    }
    let Cluster { nodes, world, .. } = &mut run.cluster;
    nodes[number].kill(world);
    Ok(())
}

pub fn hold_for_a_while(run: &mut Run, number: usize, what: &str) -> Outcome<bool> {
    let what = format!("{} {what}", run.cluster.nodes[number].name);
    lasting(run, what, move |run| {
        let Cluster { nodes, world, .. } = &mut run.cluster;
        nodes[number].is_held = false;
        nodes[number].wake(world);
    })
}

fn cut_power(run: &Run, number: usize) {
    run.checks.truth.note_progress();
    run.cluster
        .world
        .drive(run.cluster.nodes[number].machine)
        .lose_power();
}

pub fn crash(run: &mut Run) -> Outcome<bool> {
    let Some(number) = free_node(run) else {
        return Ok(false);
    };
    take_down(run, number)?;
    hold_for_a_while(run, number, "has crashed")
}

pub fn power_loss(run: &mut Run) -> Outcome<bool> {
    let Some(number) = free_node(run) else {
        return Ok(false);
    };
    take_down(run, number)?;
    cut_power(run, number);
    hold_for_a_while(run, number, "has lost power")
}

/// All nodes at once.
pub fn blackout(run: &mut Run) -> Outcome<bool> {
    let mut held = Vec::new();
    for number in 0..run.cluster.nodes.len() {
        let Cluster { nodes, world, .. } = &mut run.cluster;
        nodes[number].kill(world);
        if !std::mem::replace(&mut nodes[number].is_held, true) {
            held.push(number);
        }
        cut_power(run, number);
    }
    lasting(run, "all nodes have lost power".into(), move |run| {
        (held.into_iter()).for_each(|number| run.cluster.nodes[number].is_held = false)
    })
}

pub fn stop(run: &mut Run) -> Outcome<bool> {
    let Some(number) = free_node(run) else {
        return Ok(false);
    };
    let Cluster { nodes, world, .. } = &mut run.cluster;
    history::event(format_args!("{} is told to stop", nodes[number].name));
    nodes[number].is_held = true;
    nodes[number].ask_to_stop(world);
    run.expect("a node to stop", |run| {
        !run.cluster.nodes[number].has_process()
    })?;
    hold_for_a_while(run, number, "is stopped")
}

fn halt(run: &mut Run, machine: MachineId) -> &'static str {
    let choices = [
        (Activity::Frozen, "is frozen"),
        (Activity::Suspended, "is suspended"),
    ];
    let (activity, what) = run.rng.pick(choices);
    run.cluster.world.interrupt(machine, activity);
    what
}

pub fn freeze(run: &mut Run) -> Outcome<bool> {
    let Some(number) = free_node(run) else {
        return Ok(false);
    };
    run.cluster.nodes[number].is_held = true;
    let what = halt(run, run.cluster.nodes[number].machine);
    hold_for_a_while(run, number, what)
}

fn free_daemon(run: &mut Run) -> Option<usize> {
    let number = run.rng.usize(..run.cluster.daemons.len());
    let daemon = &run.cluster.daemons[number];
    (daemon.has_process() && !daemon.is_held).then_some(number)
}

fn hold_daemon(run: &mut Run, number: usize, what: &str) -> Outcome<bool> {
    run.cluster.daemons[number].is_held = true;
    let what = format!("{} {what}", run.cluster.daemons[number].name);
    let shunning = run.cluster.mounts.shun(run.cluster.daemons[number].machine);
    lasting(run, what, move |run| {
        drop(shunning);
        let daemon = &mut run.cluster.daemons[number];
        daemon.is_held = false;
        run.cluster
            .world
            .set_activity(daemon.machine, Activity::Running);
    })
}

pub fn crash_mount(run: &mut Run) -> Outcome<bool> {
    let Some(number) = free_daemon(run) else {
        return Ok(false);
    };
    let daemon = &mut run.cluster.daemons[number];
    daemon.is_held = true;
    run.cluster
        .world
        .light_fuse(daemon.machine, run.rng.u32(1..60));
    run.pass_until(FUSE_PATIENCE, |run| {
        !run.cluster.daemons[number].has_process()
    })?;
    run.cluster.daemons[number].kill(&mut run.cluster.world);
    hold_daemon(run, number, "has crashed")
}

pub fn freeze_mount(run: &mut Run) -> Outcome<bool> {
    let Some(number) = free_daemon(run) else {
        return Ok(false);
    };
    let what = halt(run, run.cluster.daemons[number].machine);
    hold_daemon(run, number, what)
}

pub fn unmount(run: &mut Run) -> Outcome<bool> {
    let Some(number) = free_daemon(run) else {
        return Ok(false);
    };
    let daemon = &mut run.cluster.daemons[number];
    history::event(format_args!("{} is to be unmounted", daemon.name));
    daemon.unmount(&mut run.cluster.world);
    Ok(true)
}

pub fn all(run: &Run) -> Vec<MachineId> {
    let daemons = run.cluster.daemons.iter().map(|it| it.machine);
    daemons
        .chain(run.cluster.nodes.iter().map(|it| it.machine))
        .collect()
}

fn any(run: &mut Run) -> MachineId {
    let machines = all(run);
    machines[run.rng.usize(..machines.len())]
}

/// It stays so until the calm.
pub fn clock_drift(run: &mut Run) -> Outcome<bool> {
    let (machine, drift) = (
        any(run),
        run.rng.i32(-MAX_DRIFT_PER_MILLION..=MAX_DRIFT_PER_MILLION),
    );
    history::event(format_args!(
        "the clock of {} drifts by {drift} ppm",
        name_of(machine)
    ));
    run.cluster
        .world
        .change_clock(machine, |clock| clock.set_drift(drift));
    Ok(true)
}

/// It stays so until the calm.
pub fn clock_jump(run: &mut Run) -> Outcome<bool> {
    let most = run.rng.pick([2_000, 600_000, 30 * 86_400_000]);
    let (machine, error) = (any(run), run.rng.i64(-most..=most));
    history::event(format_args!(
        "the clock of {} is off by {error} ms",
        name_of(machine)
    ));
    run.cluster
        .world
        .change_clock(machine, |clock| clock.set_wall_error(error));
    Ok(true)
}
