//! How many copies the least protected block has.

use rdfs_common::ids::NodeId;

use super::repair::Class;
use super::stripes::StripeClass;
use super::{ClusterView, Liveness, NodeView};

/// Copies count on nodes that are up or asleep, and not in `down`. A coded block that can lose `n`
/// more fragments counts as `n + 1` copies. `None` if there are no blocks.
pub fn least_copies(
    cluster: &ClusterView,
    down: &[NodeId],
    classes: &[Class],
    stripes: &[StripeClass],
) -> Option<usize> {
    let counts = |node: &NodeView| {
        matches!(node.liveness, Liveness::Up | Liveness::Asleep)
            && !down.contains(&node.disk.node())
    };
    let plain = classes.iter().map(|class| {
        let nodes = (class.holders.iter()).filter_map(|disk| cluster.holder(*disk));
        nodes.filter(|node| counts(node)).count()
    });
    let coded = stripes.iter().map(|StripeClass { layout, .. }| {
        (layout.count(cluster, counts) + 1).saturating_sub(layout.code.data.into())
    });
    plain.chain(coded).min()
}

#[cfg(test)]
mod tests {
    use rdfs_common::tier::{Code, Want};

    use super::*;
    use crate::policy::stripes::Layout;

    #[test]
    fn the_weakest_block_counts_whether_plain_or_coded() {
        let mut cluster = ClusterView::uniform(6, 1, 3);
        let disks = Vec::from_iter(cluster.nodes.iter().map(|node| node.disk));
        let plain = |holders: &[_]| Class {
            want: Want::default(),
            holders: holders.to_vec(),
            blocks: 1,
        };
        let coded = [StripeClass {
            layout: Layout {
                code: Code { data: 4, parity: 2 },
                copies: None,
                sound: disks.clone(),
                damaged: Vec::new(),
            },
            blocks: 1,
        }];
        let classes = [plain(&disks[..3]), plain(&disks[5..])];
        assert_eq!(least_copies(&cluster, &[], &[], &[]), None);
        assert_eq!(least_copies(&cluster, &[], &classes, &coded), Some(1));
        assert_eq!(least_copies(&cluster, &[], &[], &coded), Some(3));

        cluster.nodes[0].liveness = Liveness::Asleep;
        cluster.nodes[1].liveness = Liveness::Down;
        assert_eq!(least_copies(&cluster, &[], &classes[..1], &[]), Some(2));
        let down = [disks[2].node(), disks[3].node()];
        assert_eq!(least_copies(&cluster, &down, &classes[..1], &[]), Some(1));
        assert_eq!(least_copies(&cluster, &down, &[], &coded), Some(0));
    }
}
