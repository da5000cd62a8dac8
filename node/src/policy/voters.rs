//! Which nodes vote in a Raft group.

use rdfs_common::ids::{DiskId, NodeId};
use rdfs_common::map::Standing;

use super::{ClusterView, NodeView};

pub const VOTERS: usize = 3;

/// The voters that a group should have, its home first if it can be one.
///
/// Voters stay where they are if they can. One that should go but has no successor stays too,
/// unless its disk is gone: it may yet come back, and a smaller group would survive no more.
pub fn choose(cluster: &ClusterView, home: Option<NodeId>, present: &[DiskId]) -> Vec<DiskId> {
    // The nodes after the home come first, so that the groups spread evenly.
    let ring_order = |id: NodeId| (home.is_some_and(|home| id < home), id);
    let mut chosen: Vec<DiskId> = Vec::new();
    while chosen.len() < VOTERS {
        let candidates = cluster.nodes.iter().filter(|node| {
            !chosen.contains(&node.disk)
                && !node.resting
                && (present.contains(&node.disk) || node.is_up() && node.keeps())
        });
        let best = candidates.min_by_key(|node| {
            let id = node.disk.node();
            (
                !node.keeps(),
                Some(id) != home,
                !present.contains(&node.disk),
                !node.is_up(),
                cluster.in_rack(&chosen, node.rack),
                ring_order(id),
            )
        });
        // In a cluster that is shrinking, a draining voter has no successor to wait for.
        let mut members = cluster
            .nodes
            .iter()
            .filter(|node| node.standing == Standing::Member && !node.resting);
        let has_all =
            !chosen.is_empty() && members.all(|node| node.is_up() && chosen.contains(&node.disk));
        let Some(best) = best.filter(|_| !has_all) else {
            break;
        };
        chosen.push(best.disk);
    }
    chosen
}

/// How many voters a group has and should have, if it has too few. A disk that was replaced votes
/// no more, though its node is up.
pub fn shortage(cluster: &ClusterView, voters: &[DiskId]) -> Option<(usize, usize)> {
    let could_vote = cluster.members().filter(|it| it.is_up() && !it.resting);
    let left = voters.iter().filter_map(|disk| cluster.holder(*disk));
    let (left, wanted) = (left.count(), could_vote.count().min(VOTERS));
    (left < wanted).then_some((left, wanted))
}

/// The learners that a group should have besides its future voters: those at rest, and some node
/// of a higher gear, from which the group can be recovered if the nodes that stay awake are lost.
pub fn choose_learners(
    cluster: &ClusterView,
    home: Option<NodeId>,
    voters: &[DiskId],
    present: &[DiskId],
) -> Vec<DiskId> {
    let at_rest = |disk: &DiskId| {
        cluster
            .holder(*disk)
            .is_some_and(|node| node.resting && node.keeps())
    };
    let mut learners: Vec<DiskId> = present.iter().copied().filter(at_rest).collect();
    let top_gear = cluster
        .nodes
        .iter()
        .filter(|node| node.keeps())
        .map(|node| node.gear)
        .max();
    let is_top = |node: &&NodeView| {
        node.keeps() && Some(node.gear) == top_gear && node.gear > cluster.low_gear()
    };
    let has_survivor = voters
        .iter()
        .chain(&learners)
        .filter_map(|disk| cluster.holder(*disk))
        .any(|node| is_top(&node));
    if !has_survivor {
        let candidates = cluster
            .nodes
            .iter()
            .filter(is_top)
            .filter(|node| node.is_up() || present.contains(&node.disk));
        // A cheap hash spreads the groups over the candidates.
        let scatter = |node: &NodeView| {
            (u32::from(node.disk.node().0) + 1)
                .wrapping_mul(u32::from(home.unwrap_or_default().0) + 7)
                .wrapping_mul(0x9e37_79b9)
        };
        learners.extend(
            candidates
                .min_by_key(|node| (!present.contains(&node.disk), scatter(node)))
                .map(|node| node.disk),
        );
    }
    learners
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Liveness;

    fn chosen(cluster: &ClusterView, home: u16, present: &[u16]) -> Vec<u16> {
        let present: Vec<DiskId> = present
            .iter()
            .map(|id| DiskId::new(NodeId(*id), 0))
            .collect();
        choose(cluster, Some(NodeId(home)), &present)
            .iter()
            .map(|disk| disk.node().0)
            .collect()
    }

    #[test]
    fn a_new_group_takes_its_home_and_the_next_nodes_in_other_racks() {
        assert_eq!(chosen(&ClusterView::uniform(6, 6, 3), 5, &[]), [5, 6, 1]);
        assert_eq!(chosen(&ClusterView::uniform(2, 1, 3), 2, &[]), [2, 1]);
        let mut cluster = ClusterView::uniform(4, 4, 3);
        cluster.nodes[1].rack = 0;
        assert_eq!(chosen(&cluster, 1, &[]), [1, 3, 4]);
    }

    #[test]
    fn a_group_is_short_of_voters_only_while_it_could_have_more() {
        let mut cluster = ClusterView::uniform(3, 3, 3);
        let voters = [1, 2, 3].map(|id| DiskId::new(NodeId(id), 0));
        assert_eq!(shortage(&cluster, &voters), None);
        assert_eq!(shortage(&cluster, &voters[..2]), Some((2, 3)));
        cluster.nodes[2].disk = DiskId::new(NodeId(3), 9);
        assert_eq!(shortage(&cluster, &voters), Some((2, 3)));
        cluster.nodes[2].resting = true;
        assert_eq!(shortage(&cluster, &voters[..2]), None);
    }

    #[test]
    fn a_voter_is_replaced_only_once_it_is_overdue_or_leaving() {
        let mut cluster = ClusterView::uniform(4, 4, 3);
        cluster.nodes[1].liveness = Liveness::Down;
        assert_eq!(chosen(&cluster, 1, &[1, 2, 3]), [1, 3, 2]);
        cluster.nodes[1].liveness = Liveness::Overdue;
        assert_eq!(chosen(&cluster, 1, &[1, 2, 3]), [1, 3, 4]);
        cluster.nodes[3].standing = Standing::Draining;
        assert_eq!(chosen(&cluster, 1, &[1, 2, 3]), [1, 3, 2]);
    }

    #[test]
    fn a_node_with_a_new_disk_joins_as_a_new_voter() {
        let mut cluster = ClusterView::uniform(3, 3, 3);
        let old: Vec<DiskId> = cluster.nodes.iter().map(|node| node.disk).collect();
        cluster.nodes[0].disk = DiskId::new(NodeId(1), 7);
        assert_eq!(
            choose(&cluster, Some(NodeId(1)), &old),
            [cluster.nodes[0].disk, old[1], old[2]]
        );
    }
}
