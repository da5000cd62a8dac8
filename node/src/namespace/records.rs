//! The records in a shard's table. `keys` says where each one lives.

use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, MountId, SessionId, ShardId};
use rdfs_common::inode::{Attr, Block, Entry, LockMode, LockRange, Name, Timestamp};
use rdfs_common::level::Level;
use rdfs_common::tier::{Policy, Want};
use rdfs_common::wire::{Caller, FIRST_COOKIE, Placing, TierSpace};
use serde::{Deserialize, Serialize};

use super::sharing::SharingTally;
use super::small_files::SmallFileTally;
use super::snapshots::SnapshotTally;
use super::snapshots::catalog::CatalogTally;
use super::trash::TrashTally;
use super::{Heat, Planned, Step, Verdict};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub founded: bool,
    pub shard: ShardId,
    pub incarnation: u8,
    pub last_inode: u64,
    pub last_session: u64,
    pub last_transaction: u64,
    /// The transaction that may move a directory to another parent. Only the root's shard has one.
    pub directory_move: Option<TransactionId>,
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
    /// The last heat interval that was logged, and when it ended.
    pub interval: (u64, Timestamp),
    /// Files that are, or have been, too large to keep with their inode.
    pub tiered_files: u64,
    /// Files whose blocks may not be as their tier and their policy ask.
    pub misfits: u64,
    pub last_misfit_ticket: u64,
    pub last_claim: u64,
    pub space: TierSpace,
    /// Leaves that may have to be split or merged.
    pub unshapely: u64,
}

/// What the header of level 1 has no room for. A shard has no such row until its level is raised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extras {
    pub level: Level,
    pub small_files: SmallFileTally,
    pub snapshots: SnapshotTally,
    pub catalog: CatalogTally,
    pub sharing: SharingTally,
    pub trash: TrashTally,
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
    pub policy: Policy,
    pub heat: Heat,
    /// Its last exclusive lease, which holds while the session still has that claim.
    pub claim: Option<Claim>,
}

impl Inode {
    pub fn new(attr: Attr, placing: Placing, policy: Policy) -> Self {
        Self {
            attr,
            link_target: Name::new(),
            awaits_name: attr.nlink == 0,
            entries: 0,
            last_cookie: FIRST_COOKIE - 1,
            subdirectories_made: 0,
            placing,
            fragments: 0,
            reserved_by: None,
            policy,
            heat: Heat::default(),
            claim: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredEntry {
    pub entry: Entry,
    pub cookie: u64,
    /// If it has moved between parts, the one that it was made in and its cookie there.
    pub birth: Option<(Ino, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredBlock {
    pub block: Block,
    /// The one file whose extents point into it. This and the next are not kept up to date while
    /// the block is [shared](super::sharing).
    pub owner: Ino,
    /// How much of it they point to. At 0 the block goes.
    pub live_bytes: u32,
    /// Disks whose copy is listed, but does not count.
    pub damaged: Vec<DiskId>,
    /// The disks that have a record of this block in the gear log.
    pub owed_to: Vec<DiskId>,
    /// Its file's, as of the last time that the block was looked at.
    pub want: Want,
}

/// All of a session's exclusive leases in the shard. They end together, at the cost of one record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub session: SessionId,
    pub number: u64,
}

/// A file in the queue of those to bring in line. Each change gives it a new ticket, so that one
/// which comes during the work is not lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Misfit {
    pub ino: Ino,
    pub ticket: u64,
}

/// Drops a block's copies on some disks, if it is still as the safety rule saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    pub block: BlockId,
    pub want: Want,
    /// The sound ones.
    pub holders: Vec<DiskId>,
    pub drops: Vec<DiskId>,
}

/// One copy of one block, or one fragment.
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
    /// `None` for the shard's own work.
    pub request: Option<(Caller, Planned)>,
    pub steps: Vec<Step>,
    pub verdict: Option<Verdict>,
}

/// A participant's record of one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Participation {
    Prepared {
        steps: Vec<Step>,
        made: Option<Attr>,
    },
    /// Kept until the coordinator's floor passes it, so that a late `Prepare` is not taken as new.
    Finished,
}
