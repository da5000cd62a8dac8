//! How well a block is protected, whether it has plain copies or is coded. All that counts lost,
//! degraded or unreadable blocks asks [`judge`].

use rdfs_common::ids::{DiskId, NodeId};
use rdfs_common::tier::Want;
use rdfs_common::wire::Flaw;

use super::safety::{Rule, Safety};
use super::{ClusterView, Liveness, NodeView};
use crate::namespace::{Class, Layout, StoredBlock, StripeClass};

/// Where a block's sound files are.
#[derive(Clone, Copy, Debug)]
pub enum Files<'a> {
    Copies { want: Want, holders: &'a [DiskId] },
    Fragments(&'a Layout),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Judgement {
    /// How many of the nodes that count must fail for the block to be lost. So a coded block that
    /// can lose `n` more fragments has `n + 1`, and one that cannot be read has 0.
    pub copies: usize,
    /// Those nodes have all the files that it should have, apart from a hot file's extra copies.
    pub is_complete: bool,
}

impl Judgement {
    pub fn is_readable(self) -> bool {
        self.copies > 0
    }
}

/// Judges a block by its files on the nodes that count. A disk that is gone never counts.
pub fn judge(rule: Rule, files: Files, counts: impl Fn(&NodeView) -> bool) -> Judgement {
    let (disks, needed, wanted) = match files {
        Files::Copies { want, holders } => {
            (holders, 1, rule.wanting(want.without_extra()).copies())
        }
        Files::Fragments(Layout { code, sound, .. }) => {
            (&sound[..], code.data.into(), code.fragments())
        }
    };
    let nodes = disks.iter().filter_map(|disk| rule.cluster().holder(*disk));
    let present = nodes.filter(|node| counts(node)).count();
    Judgement {
        copies: (present + 1).saturating_sub(needed),
        is_complete: present >= wanted,
    }
}

/// Each class's files, with how many blocks it has.
fn each<'a>(
    classes: &'a [Class],
    stripes: &'a [StripeClass],
) -> impl Iterator<Item = (Files<'a>, u64)> {
    let plain = classes.iter().map(|class| {
        let (want, holders) = (class.want, &class.holders[..]);
        (Files::Copies { want, holders }, class.blocks)
    });
    plain.chain((stripes.iter()).map(|class| (Files::Fragments(&class.layout), class.blocks)))
}

fn is_up_or_asleep(node: &NodeView) -> bool {
    matches!(node.liveness, Liveness::Up | Liveness::Asleep)
}

/// Copies count on nodes that are up or asleep, and not in `down`. `None` if there are no blocks.
pub fn least_copies(
    cluster: &ClusterView,
    down: &[NodeId],
    classes: &[Class],
    stripes: &[StripeClass],
) -> Option<usize> {
    let counts = |node: &NodeView| is_up_or_asleep(node) && !down.contains(&node.disk.node());
    let rule = Rule::of(cluster);
    each(classes, stripes)
        .map(|(files, _)| judge(rule, files, counts).copies)
        .min()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shortfall {
    /// Blocks that the nodes which are up cannot give back.
    pub lost: u64,
    /// Other blocks that lack a file on the nodes that are up or asleep.
    pub degraded: u64,
}

pub fn shortfall(cluster: &ClusterView, classes: &[Class], stripes: &[StripeClass]) -> Shortfall {
    let (rule, mut shortfall) = (Rule::of(cluster), Shortfall::default());
    for (files, blocks) in each(classes, stripes) {
        if !judge(rule, files, NodeView::is_up).is_readable() {
            shortfall.lost += blocks;
        } else if !judge(rule, files, is_up_or_asleep).is_complete {
            shortfall.degraded += blocks;
        }
    }
    shortfall
}

/// How many blocks all the nodes together could give back, and those that `remain` could not.
pub fn lost_with_only(
    cluster: &ClusterView,
    classes: &[Class],
    stripes: &[StripeClass],
    remain: impl Fn(&NodeView) -> bool,
) -> u64 {
    let rule = Rule::of(cluster);
    let lost = each(classes, stripes).filter(|(files, _)| {
        judge(rule, *files, |_| true).is_readable() && !judge(rule, *files, &remain).is_readable()
    });
    lost.map(|(_, blocks)| blocks).sum()
}

/// How many blocks can be read only with the help of sleeping nodes.
pub fn stranded(cluster: &ClusterView, classes: &[Class], stripes: &[StripeClass]) -> u64 {
    lost_with_only(cluster, classes, stripes, |node| {
        node.liveness != Liveness::Asleep
    })
}

/// How many blocks have a file on this disk, and cannot be read without it. That includes stripes
/// which have too few fragments already, since a lost disk may yet come back.
pub fn dependent_on(
    cluster: &ClusterView,
    classes: &[Class],
    stripes: &[StripeClass],
    disk: DiskId,
) -> u64 {
    let rule = Rule::of(cluster);
    let dependent = each(classes, stripes).filter(|(files, _)| {
        let disks = match files {
            Files::Copies { holders, .. } => holders,
            Files::Fragments(layout) => &layout.sound[..],
        };
        disks.contains(&disk) && !judge(rule, *files, |node| node.disk != disk).is_readable()
    });
    dependent.map(|(_, blocks)| blocks).sum()
}

/// What `fsck` says of a block. Unlike the counts, it also looks at racks and gears.
pub fn flaw_of(cluster: &ClusterView, stored: &StoredBlock) -> Option<Flaw> {
    let (rule, want) = (Rule::of(cluster), stored.want.without_extra());
    let (layout, holders) = (stored.layout(), &stored.sound_holders());
    let (files, safety) = match &layout {
        Some(layout) => (Files::Fragments(layout), layout.assess(cluster)),
        None => (
            Files::Copies { want, holders },
            rule.wanting(want).assess(holders),
        ),
    };
    match safety {
        Safety::Safe => None,
        Safety::Short => Some(Flaw::FewCopies),
        Safety::Unreachable if judge(rule, files, |_| true).is_readable() => {
            Some(Flaw::UnreachableData)
        }
        Safety::Unreachable => Some(Flaw::LostData),
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::tier::{Code, Want};

    use super::*;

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

    #[test]
    fn a_stripe_and_copies_that_survive_as_many_losses_are_judged_alike() {
        let mut cluster = ClusterView::uniform(6, 1, 3);
        let disks = Vec::from_iter(cluster.nodes.iter().map(|node| node.disk));
        let plain = [Class {
            want: Want::default(),
            holders: disks[..3].to_vec(),
            blocks: 1,
        }];
        let layout = Layout {
            code: Code { data: 4, parity: 2 },
            copies: None,
            sound: disks.clone(),
            damaged: Vec::new(),
        };
        let coded = [StripeClass { layout, blocks: 1 }];
        let both = |cluster: &ClusterView| {
            (
                shortfall(cluster, &plain, &coded),
                stranded(cluster, &plain, &coded),
            )
        };
        let counts = |lost, degraded| Shortfall { lost, degraded };
        assert_eq!(both(&cluster), (counts(0, 0), 0));
        cluster.nodes[0].liveness = Liveness::Asleep;
        assert_eq!(both(&cluster), (counts(0, 0), 0));
        cluster.nodes[1].liveness = Liveness::Down;
        assert_eq!(both(&cluster), (counts(0, 2), 0));
        cluster.nodes[2].liveness = Liveness::Asleep;
        assert_eq!(both(&cluster), (counts(2, 0), 0));
        cluster.nodes[1].liveness = Liveness::Asleep;
        assert_eq!(both(&cluster), (counts(2, 0), 2));

        assert_eq!(dependent_on(&cluster, &plain, &coded, disks[2]), 0);
        cluster.nodes.drain(..2);
        assert_eq!(dependent_on(&cluster, &plain, &coded, disks[2]), 2);
        assert_eq!(dependent_on(&cluster, &plain, &coded, disks[3]), 1);
    }
}
