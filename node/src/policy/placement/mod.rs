//! Where a new block goes. The deadline and the fastest rule are from Varma and Khatri (2015).

mod rotation;
#[cfg(test)]
mod tests;

use std::time::Duration;

use fastrand::Rng;
use rdfs_common::ids::{DiskId, NodeId};
use rdfs_common::settings::PlacementPolicy;

pub use self::rotation::{Rotation, Rotation as Turns};
use super::{ClusterView, NodeView};

/// The home is passed over when it has less than this share of the mean free space.
const HOME_FREE_SHARE: f64 = 0.5;
const MAX_COPIES_IN_A_RACK: usize = 2;
/// With no deadline, a node is too slow at this many times the median...
const FAR_SLOWER: u32 = 2;
/// ...and this much over it, so that the noise of a fast network shuts nobody out.
const NOISE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoPlace {
    NoSpace,
    NoNode,
}

#[derive(Clone, Copy)]
pub struct Wish<'a> {
    pub home: NodeId,
    pub copies: usize,
    pub stored: &'a [DiskId],
    /// Chosen again only for want of others.
    pub failed: &'a [DiskId],
    pub policy: PlacementPolicy,
    pub deadline: Option<Duration>,
    /// How long a block takes from one node onto the disk of another, if that is known.
    pub times: &'a dyn Fn(NodeId, NodeId) -> Option<Duration>,
}

impl Wish<'_> {
    pub fn new(home: NodeId, copies: usize) -> Self {
        Self {
            home,
            copies,
            stored: &[],
            failed: &[],
            policy: PlacementPolicy::Qos,
            deadline: None,
            times: &|_, _| None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placed {
    /// Those that the block still needs, in pipeline order.
    pub disks: Vec<DiskId>,
    /// One of them is expected to miss the deadline.
    pub is_late: bool,
}

#[derive(Clone, Copy)]
struct Candidate<'a> {
    node: &'a NodeView,
    /// From the node of the first copy.
    time: Duration,
    is_slow: bool,
}

pub fn place(
    cluster: &ClusterView,
    wish: &Wish,
    rotation: &mut Rotation,
    rng: &mut Rng,
) -> Result<Placed, NoPlace> {
    let mut chosen: Vec<&NodeView> = cluster
        .nodes
        .iter()
        .filter(|node| wish.stored.contains(&node.disk))
        .collect();
    chosen.sort_by_key(|node| wish.stored.iter().position(|disk| *disk == node.disk));
    let (already, low_gear) = (chosen.len(), cluster.low_gear());
    let mut candidates = candidates(cluster, wish, &chosen)?;
    let mean_free = candidates
        .iter()
        .map(|it| it.node.free_bytes as f64)
        .sum::<f64>()
        / candidates.len() as f64;
    let is_home = |node: &NodeView| {
        node.disk.node() == wish.home && node.free_bytes as f64 >= mean_free * HOME_FREE_SHARE
    };

    let (mut is_timed, mut is_late) = (false, false);
    while chosen.len() < wish.copies {
        if let Some(origin) = chosen.first().filter(|_| !is_timed) {
            time_from(origin.disk.node(), wish, &mut candidates);
            is_timed = true;
        }
        // Only the last copy is forced into the lowest gear or another rack, so that the nodes
        // fill as evenly as they can.
        let is_last = chosen.len() + 1 == wish.copies;
        let must_cover = is_last && chosen.iter().all(|node| node.gear != low_gear);
        let rank = |candidate: &Candidate| {
            let node = candidate.node;
            let crowding = chosen
                .iter()
                .filter(|other| other.rack == node.rack)
                .count();
            let shares_rack_with = |index: usize| {
                chosen
                    .get(index)
                    .is_some_and(|other| other.rack == node.rack)
            };
            let is_crowded = crowding >= MAX_COPIES_IN_A_RACK;
            let liking = match wish.policy {
                PlacementPolicy::Qos => (is_crowded, candidate.is_slow, crowding),
                PlacementPolicy::Fastest => (is_crowded, shares_rack_with(0), 0),
                PlacementPolicy::Random => (
                    is_crowded,
                    shares_rack_with(0),
                    usize::from(!shares_rack_with(1)),
                ),
            };
            (
                must_cover && node.gear != low_gear,
                wish.failed.contains(&node.disk),
                is_last && crowding > 0 && crowding == chosen.len(),
                liking,
                !is_home(node),
            )
        };
        let best = candidates.iter().map(rank).min();
        let equals: Vec<Candidate> = candidates
            .iter()
            .copied()
            .filter(|it| Some(rank(it)) == best)
            .collect();
        let Some(next) = choose(&equals, wish.policy, rotation, rng) else {
            break;
        };
        is_late |= wish.deadline.is_some_and(|deadline| next.time > deadline);
        candidates.retain(|it| it.node.disk != next.node.disk);
        chosen.push(next.node);
    }
    Ok(Placed {
        disks: chosen[already..].iter().map(|node| node.disk).collect(),
        is_late,
    })
}

/// One full node does not stop a small cluster, but a block is refused rather than stored on
/// less than a majority of its copies for want of space.
fn candidates<'a>(
    cluster: &'a ClusterView,
    wish: &Wish,
    stored: &[&NodeView],
) -> Result<Vec<Candidate<'a>>, NoPlace> {
    let nodes = cluster
        .nodes
        .iter()
        .filter(|node| node.is_usable() && !wish.stored.contains(&node.disk));
    let (usable, low_gear) = (stored.len() + nodes.clone().count(), cluster.low_gear());
    let mut low = nodes
        .clone()
        .filter(|node| node.gear == low_gear)
        .peekable();
    if stored.iter().all(|node| node.gear != low_gear)
        && low.peek().is_some()
        && !low.any(|node| node.has_room())
    {
        return Err(NoPlace::NoSpace);
    }
    let untimed = |node| Candidate {
        node,
        time: Duration::ZERO,
        is_slow: false,
    };
    let candidates: Vec<Candidate> = nodes.filter(|node| node.has_room()).map(untimed).collect();
    if usable == 0 {
        Err(NoPlace::NoNode)
    } else if stored.len() + candidates.len() < usable.min(wish.copies / 2 + 1) {
        Err(NoPlace::NoSpace)
    } else {
        Ok(candidates)
    }
}

/// A node that has not been measured is taken for an ordinary one.
fn time_from(origin: NodeId, wish: &Wish, candidates: &mut [Candidate]) {
    let there = |it: &Candidate| (wish.times)(origin, it.node.disk.node());
    let times: Vec<Option<Duration>> = candidates.iter().map(there).collect();
    let usual = median(&times);
    for (candidate, time) in candidates.iter_mut().zip(times) {
        candidate.time = time.unwrap_or(usual);
        candidate.is_slow = candidate.time > wish.deadline.unwrap_or_else(|| far_over(usual));
    }
    if wish.deadline.is_none() && wish.policy == PlacementPolicy::Qos {
        // A node that is slow to send holds up the rest of the pipeline.
        let back = |it: &Candidate| (wish.times)(it.node.disk.node(), origin);
        let times: Vec<Option<Duration>> = candidates.iter().map(back).collect();
        let limit = Some(far_over(median(&times)));
        candidates
            .iter_mut()
            .zip(times)
            .for_each(|(candidate, time)| candidate.is_slow |= time > limit);
    }
}

fn median(times: &[Option<Duration>]) -> Duration {
    let mut known: Vec<Duration> = times.iter().flatten().copied().collect();
    match known.len() {
        0 => Duration::ZERO,
        count => *known.select_nth_unstable((count - 1) / 2).1,
    }
}

fn far_over(usual: Duration) -> Duration {
    usual
        .saturating_mul(FAR_SLOWER)
        .max(usual.saturating_add(NOISE))
}

fn choose<'a>(
    equals: &[Candidate<'a>],
    policy: PlacementPolicy,
    rotation: &mut Rotation,
    rng: &mut Rng,
) -> Option<Candidate<'a>> {
    match policy {
        PlacementPolicy::Random => rng.choice(equals).copied(),
        PlacementPolicy::Qos if equals.iter().all(|it| !it.is_slow) => {
            let drawn = rotation.draw(&Vec::from_iter(equals.iter().map(|it| it.node)), rng)?;
            equals.iter().copied().find(|it| it.node.disk == drawn.disk)
        }
        PlacementPolicy::Qos | PlacementPolicy::Fastest => equals
            .iter()
            .copied()
            .min_by_key(|it| (it.time, rng.u32(..))),
    }
}
