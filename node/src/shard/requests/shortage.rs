//! Whether most of a shard's voters are too full for a change.

use rdfs_common::inode::Location;
use rdfs_common::wire::{NodeReport, Operation};

use super::claims::has_room_for_claims;
use crate::namespace::query;
use crate::shard::leader::ShardLeader;

/// What most of a shard's voters have run out of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shortage {
    pub data: bool,
    metadata: bool,
    /// With a snapshot, a change saves what was there, so it takes space and frees none.
    saves_rows: bool,
}

impl Shortage {
    /// A report is up to a second old, and small writes can fill a small reserve in less. They go to
    /// all voters alike, so each has lost about as much since as the leader's database has grown.
    pub fn among(voters: usize, reports: &[NodeReport], growth_bytes: u64) -> Self {
        let most = |is_short: &dyn Fn(&NodeReport) -> bool| {
            reports.iter().filter(|report| is_short(report)).count() > voters / 2
        };
        Self {
            data: most(&|report| report.free_bytes <= growth_bytes),
            metadata: most(&|report| report.cramped),
            saves_rows: false,
        }
    }

    /// Nothing that frees space is ever refused.
    pub fn refuses(self, operation: &Operation) -> bool {
        match operation {
            Operation::Create { .. } | Operation::Link { .. } | Operation::Share(_) => {
                self.metadata
            }
            Operation::SetXattr { value, .. } => {
                self.metadata && (value.is_some() || self.saves_rows)
            }
            Operation::Remove { .. } | Operation::Rename(_) | Operation::SetAttr { .. } => {
                self.metadata && self.saves_rows
            }
            Operation::Write(write) => {
                self.data && matches!(write.block.location, Location::Inline { .. })
            }
            _ => false,
        }
    }
}

/// The space that a node has lost since its report, other than to blocks.
pub fn database_growth_bytes(report: &NodeReport, free_bytes: u64, block_bytes: u64) -> u64 {
    let new_block_bytes = block_bytes.saturating_sub(report.block_bytes);
    (report.free_bytes).saturating_sub(free_bytes.saturating_add(new_block_bytes))
}

pub fn full_voters(leader: &ShardLeader) -> Shortage {
    if has_room_for_claims(leader) {
        return Shortage::default();
    }
    let (peers, store) = (leader.local().peers(), leader.local().store());
    let growth_bytes = peers.report(leader.local().disk().node()).map_or(0, |own| {
        let ((_, free_bytes), (_, block_bytes)) = (store.space(), store.counts());
        database_growth_bytes(&own, free_bytes, block_bytes)
    });
    let voters = leader.group().members().voters;
    let reports = Vec::from_iter(voters.iter().filter_map(|disk| peers.report(disk.node())));
    Shortage {
        saves_rows: (leader.read(query::extras)).is_ok_and(|it| it.snapshots.newest.is_some()),
        ..Shortage::among(voters.len(), &reports, growth_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_writes_on_a_roomy_leader_use_up_the_room_of_the_other_voters() {
        let reports = [1000, 10, 10].map(|free_bytes| NodeReport {
            free_bytes,
            block_bytes: 500,
            ..NodeReport::default()
        });
        let is_full = |free_bytes, block_bytes| {
            let growth_bytes = database_growth_bytes(&reports[0], free_bytes, block_bytes);
            Shortage::among(3, &reports, growth_bytes).data
        };
        assert!(!is_full(995, 500) && is_full(990, 500));
        assert!(!is_full(895, 600) && is_full(890, 600));
        assert!(!Shortage::among(3, &reports[..2], 10).data);
    }
}
