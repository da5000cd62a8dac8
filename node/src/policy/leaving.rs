//! What an operator must agree to before a node is drained or removed.

use rdfs_common::map::{ClusterMap, NodeInfo, Standing};

/// The fewest nodes with which a Raft group survives the failure of one.
const FAULT_TOLERANT_NODES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DrainRisk {
    /// The nodes that would remain, and so the most copies that a block could have.
    pub nodes_left: usize,
    /// The failure of any one of them would stop the cluster.
    pub loses_fault_tolerance: bool,
}

/// `None` if there is nothing to ask: enough nodes remain, or the node is leaving already, or it
/// is the last member, which the cluster refuses to drain.
pub fn drain_risk(map: &ClusterMap, node: &NodeInfo) -> Option<DrainRisk> {
    let stays = |other: &&NodeInfo| other.standing == Standing::Member && other.id != node.id;
    let nodes_left = map.nodes.iter().filter(stays).count();
    let wanted = map.settings.copies().max(FAULT_TOLERANT_NODES);
    (node.standing == Standing::Member && (1..wanted).contains(&nodes_left)).then_some(DrainRisk {
        nodes_left,
        loses_fault_tolerance: nodes_left < FAULT_TOLERANT_NODES,
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemovalRisk {
    /// The node can never return. The cluster refuses if it has the only copy of a block.
    Permanent,
    /// The same, but such blocks are given up.
    LosesData,
}

/// `None` for a node that has been removed already.
pub fn removal_risk(node: &NodeInfo, accept_loss: bool) -> Option<RemovalRisk> {
    (node.standing != Standing::Removed).then_some(match accept_loss {
        true => RemovalRisk::LosesData,
        false => RemovalRisk::Permanent,
    })
}

#[cfg(test)]
mod tests {
    use super::super::recovery::tests::map_of;
    use super::*;

    fn risk(map: &ClusterMap) -> Option<(usize, bool)> {
        drain_risk(map, &map.nodes[0]).map(|it| (it.nodes_left, it.loses_fault_tolerance))
    }

    #[test]
    fn a_drain_asks_first_if_it_leaves_too_few_nodes_for_the_copies_or_for_a_majority() {
        assert_eq!(risk(&map_of(4)), None);
        assert_eq!(risk(&map_of(3)), Some((2, true)));
        let mut map = map_of(5);
        map.settings.set("copies", "5").unwrap();
        assert_eq!(risk(&map), Some((4, false)));
        let mut map = map_of(2);
        map.settings.set("copies", "1").unwrap();
        assert_eq!(risk(&map), Some((1, true)));
    }

    #[test]
    fn nodes_that_are_leaving_do_not_count_as_remaining() {
        let mut map = map_of(5);
        map.nodes[1].standing = Standing::Draining;
        map.nodes[2].standing = Standing::Removed;
        assert_eq!(risk(&map), Some((2, true)));
        // Running the command again only watches the drain.
        map.nodes[0].standing = Standing::Draining;
        assert_eq!(risk(&map), None);
    }

    #[test]
    fn a_removal_asks_first_and_says_when_it_may_lose_data() {
        let mut node = map_of(1).nodes.remove(0);
        for standing in [Standing::Member, Standing::Draining] {
            node.standing = standing;
            assert_eq!(removal_risk(&node, false), Some(RemovalRisk::Permanent));
            assert_eq!(removal_risk(&node, true), Some(RemovalRisk::LosesData));
        }
        node.standing = Standing::Removed;
        assert_eq!(removal_risk(&node, true), None);
    }
}
