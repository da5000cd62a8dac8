//! Faults of the network.

use fastrand::Rng;
use rdfs_simulation::{MachineId, Trouble};

use super::lasting;
use crate::cluster::name_of;
use crate::dice::Dice;
use crate::history::Outcome;
use crate::run::Run;

pub fn nodes(run: &Run) -> Vec<MachineId> {
    let present = run.cluster.nodes.iter().filter(|node| !node.has_left);
    present.map(|node| node.machine).collect()
}

fn mounts(run: &Run) -> Vec<MachineId> {
    run.cluster.daemons.iter().map(|it| it.machine).collect()
}

fn names(machines: &[MachineId]) -> String {
    Vec::from_iter(machines.iter().copied().map(name_of)).join(" ")
}

fn one_of(rng: &mut Rng, machines: Vec<MachineId>) -> Vec<MachineId> {
    rng.choose_multiple(machines, 1)
}

/// Some nodes with some mounts, and all the rest. The operator reaches both sides.
fn sides(run: &mut Run) -> [Vec<MachineId>; 2] {
    let (mut nodes, mut few) = (nodes(run), mounts(run));
    run.rng.shuffle(&mut nodes);
    let mut rest = nodes.split_off(run.rng.usize(1..=nodes.len().div_ceil(2)));
    rest.extend(few.extract_if(.., |_| !run.rng.one_in(3)));
    few.extend(nodes);
    [few, rest]
}

pub fn cut() -> Trouble {
    Trouble {
        lost_share: 1.0,
        ..Trouble::default()
    }
}

pub fn both_ways(how: Trouble, [one, other]: [Vec<MachineId>; 2]) -> Vec<Trouble> {
    let ways = [(one.clone(), other.clone()), (other, one)];
    Vec::from(ways.map(|(from, to)| Trouble {
        from,
        to,
        ..how.clone()
    }))
}

pub fn afflict(run: &mut Run, how: &str, troubles: Vec<Trouble>) -> Outcome<bool> {
    let Some(Trouble { from, to, .. }) = troubles.first() else {
        return Ok(false);
    };
    let way = if troubles.len() == 1 { "to" } else { "and" };
    let what = format!("packets of {} {way} {} are {how}", names(from), names(to));
    let is_cut_off = troubles[0].lost_share == 1.0 && to.len() >= nodes(run).len();
    let shunning = is_cut_off.then(|| run.cluster.mounts.shun(from[0]));
    let mut network = run.cluster.world.network();
    let ids = Vec::from_iter(troubles.into_iter().map(|it| network.add_trouble(it)));
    drop(network);
    lasting(run, what, move |run| {
        drop(shunning);
        (ids.into_iter()).for_each(|id| run.cluster.world.network().end_trouble(id))
    })
}

pub fn split(run: &mut Run) -> Outcome<bool> {
    let troubles = both_ways(cut(), sides(run));
    afflict(run, "lost", troubles)
}

pub fn one_way_split(run: &mut Run) -> Outcome<bool> {
    let mut troubles = both_ways(cut(), sides(run));
    troubles.remove(run.rng.usize(..2));
    afflict(run, "lost", troubles)
}

/// Each of the two still reaches all the others.
pub fn cut_link(run: &mut Run) -> Outcome<bool> {
    let nodes = nodes(run);
    match run.rng.choose_multiple(nodes, 2)[..] {
        [one, other] => afflict(run, "lost", both_ways(cut(), [vec![one], vec![other]])),
        _ => Ok(false),
    }
}

pub fn cut_mount_from_node(run: &mut Run) -> Outcome<bool> {
    let ends = [mounts(run), nodes(run)].map(|machines| one_of(&mut run.rng, machines));
    afflict(run, "lost", both_ways(cut(), ends))
}

pub fn cut_mount(run: &mut Run) -> Outcome<bool> {
    let (mounts, nodes) = (mounts(run), nodes(run));
    let ends = [one_of(&mut run.rng, mounts), nodes];
    afflict(run, "lost", both_ways(cut(), ends))
}

pub fn lossy(run: &mut Run) -> Outcome<bool> {
    let percent = run.rng.pick([2, 10, 30, 60]);
    let how = Trouble {
        lost_share: f64::from(percent) / 100.0,
        ..Trouble::default()
    };
    let troubles = both_ways(how, sides(run));
    afflict(run, &format!("{percent}% lost"), troubles)
}

pub fn slow(run: &mut Run) -> Outcome<bool> {
    let longest = run.rng.pick([20, 300, 1_500]);
    let (delay, jitter) = (
        run.rng.milliseconds(0..longest),
        run.rng.milliseconds(0..longest),
    );
    let how = Trouble {
        delay,
        jitter,
        repeated_share: 0.05,
        ..Trouble::default()
    };
    let troubles = both_ways(how, sides(run));
    afflict(
        run,
        &format!("late by {delay:.0?} and up to {jitter:.0?} more"),
        troubles,
    )
}
