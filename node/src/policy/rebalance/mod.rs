//! Moves copies until every member holds blocks in proportion to its size.

use std::collections::BTreeMap;

use fastrand::Rng;
use rdfs_common::ids::{DiskId, NodeId};
use rdfs_common::map::Standing;

use super::repair::{Class, Transfer};
use super::safety::{Rule, Safety};
use super::{ClusterView, NodeView};

/// Two nodes are even enough when their fills differ by this much, where 1 is a fair share.
const TOLERANCE: f64 = 0.05;
/// Or by this many blocks, so that a nearly empty cluster does not chase every write.
const TOLERANCE_BLOCKS: f64 = 4.0;

/// A copy is made, and then the one on `drop` is let go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shift {
    pub transfer: Transfer,
    pub drop: DiskId,
}

/// `classes` are all the cluster's blocks. `homes` has the home of each one's shard, whose copy
/// stays. No shift takes its receiver past its giver, so repeated plans come to an end.
pub fn plan_rebalance(
    cluster: &ClusterView,
    classes: &[Class],
    homes: &[NodeId],
    limit_blocks: u64,
    rng: &mut Rng,
) -> Vec<Shift> {
    if (cluster.nodes.iter()).any(|node| node.standing == Standing::Member && !node.is_up()) {
        return Vec::new();
    }
    let mut scales = Scales::new(cluster, classes, homes, rng);
    let mut shifted: BTreeMap<(usize, usize, usize), u64> = BTreeMap::new();
    let mut left_blocks = limit_blocks;
    while left_blocks > 0 {
        let Some((from, to, gap_blocks)) = scales.most_uneven_pair() else {
            break;
        };
        // Closing a gap in parts lets every full node give, even in a plan that is cut short.
        let mut step = gap_blocks
            .min(left_blocks)
            .div_ceil(cluster.nodes.len() as u64);
        while step > 0
            && let Some(class) = scales.next_class(from, to)
        {
            let blocks = step.min(scales.unmoved[class]);
            scales.shift(class, from, to, blocks);
            *shifted.entry((class, from, to)).or_default() += blocks;
            step -= blocks;
            left_blocks -= blocks;
        }
    }
    let shift = |((class, from, to), blocks): ((usize, usize, usize), u64)| {
        let (from, to) = (cluster.nodes[from].disk, cluster.nodes[to].disk);
        let transfer = Transfer {
            class,
            blocks,
            from,
            to,
        };
        Shift {
            transfer,
            drop: from,
        }
    };
    shifted.into_iter().map(shift).collect()
}

/// The cluster as it will be after the shifts so far. Nodes are indices into its nodes.
struct Scales<'a> {
    cluster: &'a ClusterView,
    classes: &'a [Class],
    pans: Vec<Pan>,
    /// The members that have a share, emptiest first.
    order: Vec<usize>,
    tolerance: f64,
    low_gear: u8,
    /// By class. A block moves at most once in a plan.
    unmoved: Vec<u64>,
    /// How many of a giver's classes are known to be of no use to a receiver.
    cursors: BTreeMap<(usize, usize), usize>,
}

#[derive(Clone, Default)]
struct Pan {
    blocks: f64,
    fair_blocks: f64,
    room_blocks: u64,
    /// The classes whose copy here may move.
    movable: Vec<usize>,
}

impl Pan {
    fn fill(&self) -> f64 {
        self.blocks / self.fair_blocks
    }
}

impl<'a> Scales<'a> {
    fn new(
        cluster: &'a ClusterView,
        classes: &'a [Class],
        homes: &[NodeId],
        rng: &mut Rng,
    ) -> Self {
        let rule = Rule::of(cluster);
        let mut pans = vec![Pan::default(); cluster.nodes.len()];
        for (
            index,
            Class {
                want,
                holders,
                blocks,
            },
        ) in classes.iter().enumerate()
        {
            let rule = rule.wanting(*want);
            // A block with a copy too many is on its way somewhere already.
            let is_settled = holders.len() == rule.copies() && rule.assess(holders) == Safety::Safe;
            for disk in holders {
                let Some(node) = cluster.position(*disk) else {
                    continue;
                };
                pans[node].blocks += *blocks as f64;
                if is_settled && homes.get(index).is_some_and(|home| *home != disk.node()) {
                    pans[node].movable.push(index);
                }
            }
        }
        let size = |node: &NodeView| node.used_bytes as f64 + node.free_bytes as f64;
        let mut order: Vec<usize> = (0..pans.len()).collect();
        order.retain(|node| cluster.nodes[*node].keeps() && size(&cluster.nodes[*node]) > 0.0);
        let all_blocks: f64 = order.iter().map(|node| pans[*node].blocks).sum();
        let all_bytes: f64 = order.iter().map(|node| size(&cluster.nodes[*node])).sum();
        for (pan, node) in pans.iter_mut().zip(&cluster.nodes) {
            pan.fair_blocks = all_blocks * size(node) / all_bytes;
            if node.can_receive() {
                pan.room_blocks = node.room_blocks();
            }
            rng.shuffle(&mut pan.movable);
        }
        order.retain(|node| pans[*node].fair_blocks > 0.0);
        Self {
            cluster,
            classes,
            pans,
            tolerance: TOLERANCE.max(TOLERANCE_BLOCKS * order.len() as f64 / all_blocks),
            order,
            low_gear: cluster.low_gear(),
            unmoved: classes.iter().map(|class| class.blocks).collect(),
            cursors: BTreeMap::new(),
        }
    }

    /// The fullest giver that has something for the emptiest receiver, and how many blocks would
    /// bring them within the tolerance. Pairs are compared, not each node with the mean, because
    /// racks and homes can keep a whole group of nodes away from the mean.
    fn most_uneven_pair(&mut self) -> Option<(usize, usize, u64)> {
        let pans = &self.pans;
        (self.order).sort_by(|a, b| pans[*a].fill().total_cmp(&pans[*b].fill()));
        for low in 0..self.order.len() {
            for high in (low + 1..self.order.len()).rev() {
                let (from, to) = (self.order[high], self.order[low]);
                let (giver, receiver) = (&self.pans[from], &self.pans[to]);
                let gap = giver.fill() - receiver.fill() - self.tolerance;
                let blocks = gap / (giver.fair_blocks.recip() + receiver.fair_blocks.recip());
                let blocks = (blocks as u64).min(receiver.room_blocks);
                if blocks > 0 && self.next_class(from, to).is_some() {
                    return Some((from, to, blocks));
                }
            }
        }
        None
    }

    fn next_class(&mut self, from: usize, to: usize) -> Option<usize> {
        let (giver, receiver) = (&self.cluster.nodes[from], &self.cluster.nodes[to]);
        let low_gear = self.low_gear;
        let cursor = self.cursors.entry((from, to)).or_default();
        loop {
            let class = *self.pans[from].movable.get(*cursor)?;
            let holders = &self.classes[class].holders;
            let in_rack = |node: &NodeView| self.cluster.in_rack(holders, node.rack);
            let stays_awake = |disk: &DiskId| {
                *disk != giver.disk
                    && self
                        .cluster
                        .holder(*disk)
                        .is_some_and(|node| node.gear <= giver.gear)
            };
            if self.unmoved[class] > 0
                && (giver.gear != low_gear
                    || receiver.gear == low_gear
                    || holders.iter().any(stays_awake))
                && !holders.contains(&receiver.disk)
                && (giver.rack == receiver.rack || in_rack(receiver) < in_rack(giver))
            {
                return Some(class);
            }
            *cursor += 1;
        }
    }

    fn shift(&mut self, class: usize, from: usize, to: usize, blocks: u64) {
        self.unmoved[class] -= blocks;
        self.pans[from].blocks -= blocks as f64;
        self.pans[to].blocks += blocks as f64;
        self.pans[to].room_blocks -= blocks;
    }
}

#[cfg(test)]
mod tests;
