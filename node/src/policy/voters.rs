//! Which nodes vote in a Raft group.

use rdfs_common::ids::{DiskId, NodeId};

use super::ClusterView;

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
        let Some(best) = best else { break };
        chosen.push(best.disk);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use rdfs_common::map::Standing;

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
