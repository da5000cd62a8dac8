//! Whether a block's locations are safe. Every planner asks here, and nothing else decides it.
//!
//! `holders` are the disks with a sound copy. A copy *counts* while its node keeps it: the node is
//! a member, and is up or expected back. Any copy on a node that is up can be sent.

use rdfs_common::ids::DiskId;

use rdfs_common::tier::Want;
use thiserror::Error;

use super::{ClusterView, NodeView};

/// When fewer copies than this are to remain, they are read before another is dropped.
pub const COPIES_TAKEN_ON_TRUST: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safety {
    Safe,
    /// Needs another copy, for its count or for its racks.
    Short,
    /// No holder is up.
    Unreachable,
}

/// Leave to drop some copies. It holds only for the holders that it was asked about.
#[derive(Debug, PartialEq, Eq)]
pub struct DropPermit {
    disks: Vec<DiskId>,
}

impl DropPermit {
    pub fn disks(&self) -> &[DiskId] {
        &self.disks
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

/// What one cluster asks of a block. Making it reads every node, so a loop over blocks keeps one.
#[derive(Clone, Copy, Debug)]
pub struct Rule<'a> {
    cluster: &'a ClusterView,
    copies: usize,
    members: usize,
    has_racks: bool,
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
        node.can_receive()
            && self.barred_rack != Some(node.rack)
            && self.gear.is_none_or(|gear| node.gear == gear)
            && !self.holders.contains(&node.disk)
    }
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
        let members = Tally::of(cluster.members());
        let rule = Self {
            cluster,
            copies: 0,
            members: members.copies,
            has_racks: members.only_rack.is_none(),
            low_gear: members.low_gear.unwrap_or(1),
        };
        rule.wanting(Want::default())
    }

    /// The rule for the blocks of a file that has a count of its own.
    pub fn wanting(self, want: Want) -> Self {
        let copies = want.copies_or(self.cluster.copies) + usize::from(want.extra);
        Self {
            copies: copies.min(self.members).max(1),
            ..self
        }
    }

    pub fn cluster(&self) -> &'a ClusterView {
        self.cluster
    }

    fn needs_two_racks(&self) -> bool {
        self.copies > 1 && self.has_racks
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

    pub fn may_drop(&self, holders: &[DiskId], disks: &[DiskId]) -> Result<DropPermit, KeepReason> {
        if !disks.iter().all(|disk| holders.contains(disk)) {
            return Err(KeepReason::NotHeld);
        }
        self.check_left(
            self.nodes(holders)
                .filter(|node| !disks.contains(&node.disk)),
        )?;
        Ok(DropPermit {
            disks: disks.to_vec(),
        })
    }

    /// Copies may go only if the others that count and are up are safe by themselves, so that a
    /// reduction never leans on a node that is down.
    pub(super) fn check_left<'n>(
        &self,
        left: impl Iterator<Item = &'n NodeView>,
    ) -> Result<(), KeepReason> {
        self.check(&Tally::of(
            left.filter(|node| node.keeps() && node.is_up() && !node.resting),
        ))
    }

    /// The copies that no longer count, once the block can do without them.
    pub fn stale(&self, holders: &[DiskId]) -> Option<DropPermit> {
        let is_stale = |disk: &DiskId| !self.cluster.holder(*disk).is_some_and(NodeView::keeps);
        let stale: Vec<DiskId> = holders.iter().copied().filter(is_stale).collect();
        (!stale.is_empty()).then(|| self.may_drop(holders, &stale).ok())?
    }

    /// Whether any copy could go.
    pub fn has_surplus(&self, holders: &[DiskId]) -> bool {
        holders.len() > self.copies
            && holders
                .iter()
                .any(|disk| self.may_drop(holders, &[*disk]).is_ok())
    }

    /// Whether a copy that could be made now would make the block safer.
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
        let crowded = (counted.only_rack).filter(|_| self.needs_two_racks() && is_last);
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
        } else if self.needs_two_racks() && tally.only_rack.is_some() {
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
