//! Where a new block goes.

use fastrand::Rng;
use rdfs_common::ids::{DiskId, NodeId};

use super::{ClusterView, NodeView};

/// The home is passed over when it has less than this share of the mean free space.
const HOME_FREE_SHARE: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoPlace {
    NoSpace,
    NoNode,
}

/// The disks that a block still needs, in pipeline order.
///
/// One full node does not stop a small cluster, but a block is refused rather than stored on
/// less than a majority of its copies for want of space.
pub fn place(
    cluster: &ClusterView,
    home: NodeId,
    stored: &[DiskId],
    failed: &[DiskId],
    rng: &mut Rng,
) -> Result<Vec<DiskId>, NoPlace> {
    let mut chosen: Vec<DiskId> = cluster.nodes.iter().map(|node| node.disk).collect();
    chosen.retain(|disk| stored.contains(disk));
    let already = chosen.len();
    let mut candidates: Vec<&NodeView> = cluster
        .nodes
        .iter()
        .filter(|node| node.is_usable() && !stored.contains(&node.disk))
        .collect();
    let usable = already + candidates.len();
    let low_gear = cluster.low_gear();
    let is_covered = |disks: &[DiskId]| {
        disks.iter().any(|disk| {
            cluster
                .holder(*disk)
                .is_some_and(|node| node.gear == low_gear)
        })
    };
    let mut low = candidates
        .iter()
        .filter(|node| node.gear == low_gear)
        .peekable();
    if !is_covered(&chosen) && low.peek().is_some() && !low.any(|node| node.has_room()) {
        return Err(NoPlace::NoSpace);
    }
    candidates.retain(|node| node.has_room());
    if usable == 0 {
        return Err(NoPlace::NoNode);
    }
    if already + candidates.len() < usable.min(cluster.copies / 2 + 1) {
        return Err(NoPlace::NoSpace);
    }

    let mean_free = candidates
        .iter()
        .map(|node| node.free_bytes as f64)
        .sum::<f64>()
        / candidates.len() as f64;
    let is_first_choice = |node: &NodeView| {
        node.disk.node() == home && node.free_bytes as f64 >= mean_free * HOME_FREE_SHARE
    };
    while chosen.len() < cluster.copies {
        // Only the last copy is forced into the lowest gear, so that the nodes fill as evenly as they can.
        let must_cover = chosen.len() + 1 == cluster.copies && !is_covered(&chosen);
        let rank = |node: &NodeView| {
            (
                must_cover && node.gear != low_gear,
                failed.contains(&node.disk),
                cluster.in_rack(&chosen, node.rack),
                !is_first_choice(node),
            )
        };
        let best = candidates.iter().map(|node| rank(node)).min();
        let equals = candidates
            .iter()
            .copied()
            .filter(|node| Some(rank(node)) == best);
        let Some(disk) = by_free_space(equals, rng) else {
            break;
        };
        candidates.retain(|node| node.disk != disk);
        chosen.push(disk);
    }
    Ok(chosen.split_off(already))
}

/// Draws one node, each with a chance in proportion to its free space.
fn by_free_space<'a>(nodes: impl Iterator<Item = &'a NodeView>, rng: &mut Rng) -> Option<DiskId> {
    let mut total = 0.0;
    nodes.fold(None, |drawn, node| {
        total += node.free_bytes as f64;
        if rng.f64() * total <= node.free_bytes as f64 {
            Some(node.disk)
        } else {
            drawn
        }
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::policy::Liveness;

    fn nodes(
        cluster: &ClusterView,
        stored: &[DiskId],
        failed: &[DiskId],
        seed: u64,
    ) -> Result<Vec<u16>, NoPlace> {
        let disks = place(
            cluster,
            NodeId(2),
            stored,
            failed,
            &mut Rng::with_seed(seed),
        )?;
        Ok(disks.iter().map(|disk| disk.node().0).collect())
    }

    #[test]
    fn the_home_comes_first_and_copies_spread_over_racks() {
        let cluster = ClusterView::uniform(9, 3, 3);
        let mut used = BTreeSet::new();
        for seed in 0..100 {
            let chosen = nodes(&cluster, &[], &[], seed).unwrap();
            assert_eq!(chosen[0], 2);
            assert_eq!(
                chosen
                    .iter()
                    .map(|node| node % 3)
                    .collect::<BTreeSet<_>>()
                    .len(),
                3
            );
            used.extend(chosen);
        }
        assert_eq!(used, BTreeSet::from([1, 2, 3, 4, 6, 7, 9]));
    }

    #[test]
    fn a_home_much_fuller_than_the_rest_loses_its_privilege() {
        let mut cluster = ClusterView::uniform(9, 9, 3);
        cluster.nodes[1].free_bytes /= 100;
        let at_home =
            (0..100).filter(|seed| nodes(&cluster, &[], &[], *seed).unwrap().contains(&2));
        assert!(at_home.count() < 5);
    }

    #[test]
    fn a_node_that_failed_is_asked_again_only_while_it_is_up_and_needed() {
        let mut cluster = ClusterView::uniform(4, 4, 3);
        let disks: Vec<DiskId> = cluster.nodes.iter().map(|node| node.disk).collect();
        assert_eq!(nodes(&cluster, &disks[..2], &disks[2..3], 0), Ok(vec![4]));
        cluster.nodes[3].liveness = Liveness::Down;
        assert_eq!(nodes(&cluster, &disks[..2], &disks[2..3], 0), Ok(vec![3]));
        cluster.nodes[2].liveness = Liveness::Down;
        assert_eq!(nodes(&cluster, &disks[..2], &disks[2..3], 0), Ok(vec![]));
    }

    #[test]
    fn one_full_node_of_three_is_left_out_and_two_mean_no_space() {
        let mut cluster = ClusterView::uniform(3, 3, 3);
        cluster.nodes[0].free_bytes = 0;
        assert_eq!(nodes(&cluster, &[], &[], 0), Ok(vec![2, 3]));
        cluster.nodes[2].free_bytes = 0;
        assert_eq!(nodes(&cluster, &[], &[], 0), Err(NoPlace::NoSpace));
    }
}
