//! How much the cluster holds, and how much more it can.

use serde::Serialize;

use super::facts::Known;
use super::{NodeState, NodeStatus, ShardStatus};

/// `None` is a figure that the nodes which answer cannot give.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct SpaceUse {
    /// As `df` shows it: in bytes of files, not of copies.
    pub used_bytes: Option<u64>,
    /// The same.
    pub free_bytes: Option<u64>,
    /// The part of `used_bytes` that the shards keep in their own tables.
    pub small_file_bytes: Option<u64>,
    /// On the nodes' disks, with all copies and parity.
    pub stored_bytes: Option<u64>,
}

impl SpaceUse {
    pub(super) fn new(known: &Known, nodes: &[NodeStatus], shards: &[ShardStatus]) -> Self {
        let small_file_bytes = (shards.iter()).try_fold(0u64, |sum, shard| {
            Some(sum.saturating_add(shard.small_file_bytes?))
        });
        let stored = nodes.iter().map(NodeStatus::stored_bytes);
        let all_heard = nodes.iter().all(|node| node.state != NodeState::Down);
        Self {
            used_bytes: (known.block_space.zip(small_file_bytes))
                .map(|(blocks, small)| blocks.used_bytes.saturating_add(small)),
            free_bytes: (known.block_space)
                .filter(|_| shards.iter().all(|shard| shard.leader.is_some()))
                .map(|blocks| blocks.free_bytes),
            small_file_bytes,
            stored_bytes: (all_heard && small_file_bytes.is_some())
                .then(|| stored.fold(0, u64::saturating_add)),
        }
    }
}
