//! Whether a block's locations are safe. Every planner asks here, and nothing else decides it.
//!
//! `holders` are the disks with a sound copy. A copy *counts* while its node keeps it: the node is
//! a member, and is up or expected back. Any copy on a node that is up can be sent.

use std::cmp::Ordering;

use rdfs_common::ids::DiskId;
use rdfs_common::map::Standing;
use thiserror::Error;

use super::{ClusterView, Liveness, NodeView};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safety {
    Safe,
    /// Needs another copy, for its count or for its racks.
    Short,
    /// No holder is up.
    Unreachable,
}

/// Leave to drop one copy. It holds only for the holders that it was asked about.
#[derive(Debug, PartialEq, Eq)]
pub struct DropPermit {
    disk: DiskId,
}

impl DropPermit {
    pub fn disk(&self) -> DiskId {
        self.disk
    }
}

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum KeepReason {
    #[error("that disk holds no sound copy")]
    NotHeld,
    #[error("only {left} of {wanted} copies would be left on members that are up")]
    TooFew { left: usize, wanted: usize },
    #[error("the copies left on members that are up would all be in one rack")]
    OneRack,
    #[error("no copy would be left in the lowest gear")]
    Uncovered,
}

pub fn assess(cluster: &ClusterView, holders: &[DiskId]) -> Safety {
    Rule::of(cluster).assess(holders)
}

/// A copy may go only if the others that count and are up are safe by themselves, so that a
/// reduction never leans on a node that is down.
pub fn may_drop(
    cluster: &ClusterView,
    holders: &[DiskId],
    disk: DiskId,
) -> Result<DropPermit, KeepReason> {
    Rule::of(cluster).may_drop(holders, disk)
}

/// The copy to drop next: gone disks first, then draining, then overdue, then the fullest.
pub fn surplus(cluster: &ClusterView, holders: &[DiskId]) -> Option<DropPermit> {
    Rule::of(cluster).surplus(holders)
}

/// Whether a copy that could be made now would make the block safer.
pub fn can_improve(cluster: &ClusterView, holders: &[DiskId]) -> bool {
    Rule::of(cluster).can_improve(holders)
}

/// What one cluster asks of a block. Making it reads every node, so a loop over blocks keeps one.
#[derive(Clone, Copy, Debug)]
pub struct Rule<'a> {
    cluster: &'a ClusterView,
    copies: usize,
    needs_two_racks: bool,
    low_gear: u8,
}

/// Where a block's next copy may go.
#[derive(Clone, Copy, Debug)]
pub(super) struct Need<'a> {
    holders: &'a [DiskId],
    barred_rack: Option<usize>,
    gear: Option<u8>,
}

impl Need<'_> {
    pub(super) fn is_met_by(&self, node: &NodeView) -> bool {
        can_receive(node)
            && self.barred_rack != Some(node.rack)
            && self.gear.is_none_or(|gear| node.gear == gear)
            && !self.holders.contains(&node.disk)
    }
}

pub(super) fn can_receive(node: &NodeView) -> bool {
    node.is_usable() && node.has_room()
}

struct Tally {
    copies: usize,
    /// Set when there are copies, and they all share a rack.
    only_rack: Option<usize>,
    low_gear: Option<u8>,
}

impl Tally {
    fn of<'a>(nodes: impl Iterator<Item = &'a NodeView>) -> Self {
        let (mut copies, mut only_rack, mut low_gear) = (0, None, None);
        for node in nodes {
            only_rack = (copies == 0 || only_rack == Some(node.rack)).then_some(node.rack);
            low_gear = Some(node.gear.min(low_gear.unwrap_or(u8::MAX)));
            copies += 1;
        }
        Self {
            copies,
            only_rack,
            low_gear,
        }
    }
}

impl<'a> Rule<'a> {
    /// A cluster with fewer members than `copies` asks for a copy on each. An overdue member is
    /// still a member: an outage must not lower the bar, and so make its own copies surplus.
    pub fn of(cluster: &'a ClusterView) -> Self {
        let members = (cluster.nodes.iter()).filter(|node| node.standing == Standing::Member);
        let members = Tally::of(members);
        let copies = cluster.copies.min(members.copies).max(1);
        Self {
            cluster,
            copies,
            needs_two_racks: copies > 1 && members.only_rack.is_none(),
            low_gear: members.low_gear.unwrap_or(1),
        }
    }

    /// How many copies a safe block has.
    pub fn copies(&self) -> usize {
        self.copies
    }

    pub fn assess(&self, holders: &[DiskId]) -> Safety {
        if !self.nodes(holders).any(NodeView::is_up) {
            Safety::Unreachable
        } else if self.check(&self.counted(holders)).is_ok() {
            Safety::Safe
        } else {
            Safety::Short
        }
    }

    pub fn may_drop(&self, holders: &[DiskId], disk: DiskId) -> Result<DropPermit, KeepReason> {
        if !holders.contains(&disk) {
            return Err(KeepReason::NotHeld);
        }
        let stays =
            |node: &&NodeView| node.disk != disk && node.keeps() && node.is_up() && !node.resting;
        self.check(&Tally::of(self.nodes(holders).filter(stays)))?;
        Ok(DropPermit { disk })
    }

    pub fn surplus(&self, holders: &[DiskId]) -> Option<DropPermit> {
        let rank = |permit: &DropPermit| match self.cluster.holder(permit.disk) {
            None => (3, 0.0),
            Some(node) if node.standing != Standing::Member => (2, fill(node)),
            Some(node) if node.liveness == Liveness::Overdue => (1, fill(node)),
            Some(node) => (0, fill(node)),
        };
        (holders.iter())
            .filter_map(|disk| self.may_drop(holders, *disk).ok())
            .max_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(Ordering::Equal))
    }

    pub fn can_improve(&self, holders: &[DiskId]) -> bool {
        self.need(holders).is_some()
    }

    /// `None` unless the block can be improved.
    pub(super) fn need<'h>(&self, holders: &'h [DiskId]) -> Option<Need<'h>> {
        if self.assess(holders) != Safety::Short {
            return None;
        }
        let counted = self.counted(holders);
        let possible_in = |gear, barred_rack| {
            let need = Need {
                holders,
                barred_rack,
                gear,
            };
            (self.cluster.nodes.iter().any(|node| need.is_met_by(node))).then_some(need)
        };
        let is_last = counted.copies + 1 >= self.copies;
        let crowded = (counted.only_rack).filter(|_| self.needs_two_racks && is_last);
        // A copy in the lowest gear comes first. If its rack is wrong, the next round mends that.
        if counted.low_gear != Some(self.low_gear) {
            let covering = possible_in(Some(self.low_gear), crowded)
                .or_else(|| possible_in(Some(self.low_gear), None));
            if covering.is_some() || counted.copies >= self.copies && crowded.is_none() {
                return covering;
            }
        }
        let possible = |barred_rack| possible_in(None, barred_rack);
        // While no other rack can take the missing copy, one in the same rack is better than none.
        let may_settle = crowded.is_some() && counted.copies < self.copies;
        possible(crowded).or_else(|| may_settle.then(|| possible(None)).flatten())
    }

    fn check(&self, tally: &Tally) -> Result<(), KeepReason> {
        if tally.copies < self.copies {
            Err(KeepReason::TooFew {
                left: tally.copies,
                wanted: self.copies,
            })
        } else if self.needs_two_racks && tally.only_rack.is_some() {
            Err(KeepReason::OneRack)
        } else if tally.low_gear != Some(self.low_gear) {
            Err(KeepReason::Uncovered)
        } else {
            Ok(())
        }
    }

    fn counted(&self, holders: &[DiskId]) -> Tally {
        Tally::of(self.nodes(holders).filter(|node| node.keeps()))
    }

    /// A disk that is named twice still holds one copy.
    fn nodes(&self, holders: &[DiskId]) -> impl Iterator<Item = &'a NodeView> {
        (holders.iter().enumerate())
            .filter(|(index, disk)| !holders[..*index].contains(disk))
            .filter_map(|(_, disk)| self.cluster.holder(*disk))
    }
}

fn fill(node: &NodeView) -> f64 {
    node.used_bytes as f64 / node.used_bytes.saturating_add(node.free_bytes).max(1) as f64
}

#[cfg(test)]
mod tests;
