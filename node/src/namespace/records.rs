//! The records in a shard's table. `keys` says where each one lives.

use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, MountId, SessionId, ShardId};
use rdfs_common::inode::{Attr, Block, Entry, LockMode, LockRange, Name, Timestamp};
use rdfs_common::wire::{Caller, Placing};
use serde::{Deserialize, Serialize};

use super::{Planned, Step, Verdict};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub founded: bool,
    pub shard: ShardId,
    pub incarnation: u8,
    pub last_inode: u64,
    pub last_session: u64,
    pub last_transaction: u64,
    /// The transaction that may move a directory to another parent. Only the root's shard has one.
    pub turn: Option<TransactionId>,
    pub entries: u64,
    pub inodes: u64,
    pub orphans: u64,
    pub garbage: u64,
    pub intents: u64,
    /// Files that await compaction.
    pub untidy: u64,
    pub last_generation: u64,
    pub scrub: Scrub,
    /// Records in the gear log.
    pub offloaded: u64,
    /// No copy is deleted while this is set.
    pub unreconciled: bool,
    /// The time of the last change.
    pub changed: Timestamp,
}

/// Where the background scrub stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scrub {
    Done(Timestamp),
    Under {
        /// The last block that it checked.
        after: Option<BlockId>,
        /// When the one before it ended.
        previous: Timestamp,
    },
}

impl Default for Scrub {
    fn default() -> Self {
        Self::Done(Timestamp::default())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub attr: Attr,
    pub link_target: Name,
    /// Born without a name, and so allowed to gain its first.
    pub awaits_name: bool,
    pub entries: u64,
    pub last_cookie: u64,
    /// Never falls, so that a scattered directory deals evenly whatever is removed.
    pub subdirectories_made: u64,
    pub placing: Placing,
    /// Fragments written since the file was last queued for compaction.
    pub fragments: u32,
    /// While this is set the inode is neither read nor changed: its fate is being decided.
    pub reserved_by: Option<TransactionId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredEntry {
    pub entry: Entry,
    pub cookie: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredBlock {
    pub block: Block,
    /// The one file whose extents point into it.
    pub owner: Ino,
    /// How much of it they point to. At 0 the block goes.
    pub live_bytes: u32,
    /// Disks whose copy is listed, but does not count.
    pub damaged: Vec<DiskId>,
    /// The disks that have a record of this block in the gear log.
    pub owed_to: Vec<DiskId>,
}

/// One copy of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyId {
    pub block: BlockId,
    pub copy: BlockCopy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredSession {
    pub id: SessionId,
    pub mount: MountId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub session: SessionId,
    pub range: LockRange,
    pub mode: LockMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TransactionId {
    pub coordinator: ShardId,
    pub number: u64,
}

/// A coordinator's record of an operation that spans shards.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Intent {
    pub id: TransactionId,
    pub caller: Caller,
    pub operation: Planned,
    pub steps: Vec<Step>,
    pub verdict: Option<Verdict>,
}

/// A participant's record of one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Part {
    Prepared {
        steps: Vec<Step>,
        made: Option<Attr>,
    },
    /// Kept until the coordinator's floor passes it, so that a late `Prepare` is not taken as new.
    Finished,
}
