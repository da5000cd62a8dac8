//! Requests about gears.

use serde::{Deserialize, Serialize};

use super::admin::SavedShard;
use crate::ids::{BlockId, DiskId, GroupId, NodeId};
use crate::inode::Timestamp;
use crate::map::ClusterMap;

/// With no gear, the cluster shifts by its load from now on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetGear(pub Option<u8>);

/// Changes what is given.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AssignGear {
    pub node: NodeId,
    pub gear: u8,
    pub watts: Option<u32>,
}

/// A copy that was meant for a sleeper.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offload {
    pub intended: DiskId,
    /// `None` when too few nodes were awake for anyone to stand in.
    pub stand_in: Option<DiskId>,
}

/// The next few records of a shard's gear log. None at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadGearLog {
    pub after: Option<(DiskId, BlockId)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GearRecord {
    pub block: BlockId,
    pub length: u32,
    pub offload: Offload,
}

/// A shard's last reflection. The steps of different batches overlap, so each step's time is its
/// share of the whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reflection {
    /// Of the map, for the shift that it followed.
    pub shift_version: u64,
    pub blocks: u64,
    pub order_seconds: f64,
    pub move_seconds: f64,
    pub commit_seconds: f64,
}

/// What a node knows of each group that it has a log of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetReplicas;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaReport {
    pub group: GroupId,
    /// The term and index of the end of its log.
    pub end: (u64, u64),
    /// Its voters: two sets during a change, of which a leader needs a majority each.
    pub electorates: Vec<Vec<DiskId>>,
    /// For a shard, the time of the last change applied.
    pub changed: Option<Timestamp>,
}

impl ReplicaReport {
    pub fn can_elect(&self, is_left: impl Fn(&DiskId) -> bool) -> bool {
        let has_majority = |voters: &Vec<DiskId>| {
            voters.iter().filter(|disk| is_left(disk)).count() > voters.len() / 2
        };
        !self.electorates.is_empty() && self.electorates.iter().all(has_majority)
    }
}

/// Replaces the map with that of a recovery, when the map's own group has survived.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoverMap(pub Box<ClusterMap>);

/// Has a node take this map, and restart as the only voter of these groups.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recover {
    pub map: Box<ClusterMap>,
    /// Each goes on from this node's own state of it. The map's group needs none.
    pub groups: Vec<GroupId>,
    /// These go on from the tables that were staged here.
    pub restored: Vec<SavedShard>,
}

/// Lets a recovered shard delete again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reconcile;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_that_was_changing_its_voters_needs_a_majority_of_the_old_and_of_the_new() {
        let report = ReplicaReport {
            group: GroupId::Map,
            end: (1, 1),
            electorates: vec![[1, 2, 3].map(DiskId).to_vec(), vec![DiskId(1)]],
            changed: None,
        };
        assert!(report.can_elect(|disk| disk.0 != 2));
        assert!(!report.can_elect(|disk| disk.0 != 1));
        assert!(!report.can_elect(|disk| disk.0 == 1));
    }
}
