//! Requests for a shard's leader.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::{
    Audit, AuditSharing, Audited, AuditedSharing, Catalog, Changes, CheckBlocks, Checked,
    CloseInterval, Closed, CreateSnapshot, DeleteSnapshot, DoubtCopy, FindInSnapshots, FindNames,
    FoldTree, FoundNames, GearRecord, GetSnapshotSpace, GetTiering, ListSnapshots, ListSpread,
    ListTrash, NotTaken, Order, Outcome, PartReport, PurgeTrash, ReadChanges, ReadGearLog,
    ReadPages, ReadPart, ReadPath, ReadRange, Reconcile, Reflection, RenameSnapshot, ReviveFiles,
    SetPolicy, Snapshot, SnapshotSpace, StartScrub, Stretch, TierReport, Tiering, TrashPage,
    WeighHeat, Weighed,
};
use crate::fat_btree::Page;
use crate::ids::{DiskId, Ino, MountId, NodeId, SessionId, ShardId, SnapshotId};
use crate::inode::{Attr, Block, Entry, Extent, LockMode, LockRange, Name};
use crate::limits::MAX_BATCH_OPERATIONS;

crate::calls! {
    ShardRequest {
        OpenSession => Session,
        CloseSession => (),
        Attach => Attachment,
        Heartbeat => Pulse,
        GiveBack => (),
        GetAttr => Held,
        Lookup => Found,
        ReadDirectory => Listing,
        ReadExtents => ExtentMap,
        ReadLink => Name,
        GetXattr => Bytes,
        ListXattrs => XattrNames,
        TestLock => Option<(LockRange, LockMode)>,
        PlaceBlock => Places,
        Batch => Vec<Result<Vec<Held>, super::FsError>>,
        SetPlacing => (),
        GetShardReport => ShardReport,
        DoubtCopy => (),
        CheckBlocks => Checked,
        StartScrub => (),
        Audit => Vec<Audited>,
        ReadGearLog => Vec<GearRecord>,
        Reconcile => (),
        SetPolicy => (),
        GetTiering => Tiering,
        WeighHeat => Weighed,
        CloseInterval => Closed,
        ReserveNumbers => Range<u64>,
        RecallClaims => bool,
        ReadSmallFiles => Vec<ExtentMap>,
        ReadPath => Vec<Page>,
        ReadPart => PartReport,
        ReadRange => Stretch,
        FoldTree => (),
        ReadPages => Vec<Page>,
        ListSpread => Vec<Ino>,
        ReadSmallDirectories => Vec<Listing>,
        ReadNames => NameHashes,
        #[version(2)]
        ListSnapshots => Catalog,
        #[version(2)]
        CreateSnapshot => Result<Snapshot, NotTaken>,
        #[version(2)]
        DeleteSnapshot => (),
        #[version(2)]
        RenameSnapshot => (),
        #[version(2)]
        FindInSnapshots => Vec<SnapshotId>,
        #[version(2)]
        GetSnapshotSpace => SnapshotSpace,
        #[version(2)]
        ReadChanges => Changes,
        #[version(2)]
        FindNames => FoundNames,
        #[version(2)]
        AuditSharing => AuditedSharing,
        #[version(2)]
        ListTrash => TrashPage,
        #[version(2)]
        ReviveFiles => (),
        #[version(2)]
        PurgeTrash => (),
    }
}

impl ShardRequest {
    /// Whether it reads names, attributes or extents, and so can be asked of a snapshot too.
    pub fn reads_files(&self) -> bool {
        matches!(
            self,
            Self::GetAttr(_)
                | Self::Lookup(_)
                | Self::ReadDirectory(_)
                | Self::ReadSmallDirectories(_)
                | Self::ReadExtents(_)
                | Self::ReadSmallFiles(_)
                | Self::ReadLink(_)
                | Self::GetXattr(_)
                | Self::ListXattrs(_)
                | Self::ReadPath(_)
                | Self::ReadPart(_)
                | Self::ReadRange(_)
        )
    }
}

/// Enters a mount in the shard's log. Asking again returns the same session while it lives.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenSession {
    pub mount: MountId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    /// The shard's incarnation, which the session's block ids carry.
    pub incarnation: u8,
}

/// Who is asking. A session answers only to the mount that opened it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    pub mount: MountId,
    pub session: SessionId,
}

/// Frees the session's locks and leases.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CloseSession {
    pub caller: Caller,
    pub accesses: Accesses,
}

/// Starts afresh with this leader. The mount caches nothing of the shard, and has `open` open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attach {
    pub caller: Caller,
    /// Rises with each fresh start, so that a stray copy of an earlier one undoes nothing.
    pub attempt: u64,
    pub open: Vec<Ino>,
}

/// Names one attachment. Grants and recalls mean nothing outside theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    pub term: u64,
    pub number: u64,
}

/// Renews all of a mount's leases in the shard, and waits a moment for recalls.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub caller: Caller,
    pub attachment: Attachment,
    /// The stamp of the last recall that the mount has received.
    pub seen: u64,
    /// False for an answer at once.
    pub hold: bool,
    /// The mount will commit no more blocks with a lower sequence, so their strays can go.
    pub blocks_settled_below: u64,
    pub accesses: Accesses,
}

/// How often each of these files has been read since the mount last said.
pub type Accesses = Vec<(Ino, u32)>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pulse {
    pub recalls: Vec<Recall>,
    /// False when more recalls wait than one reply carries.
    pub renewed: bool,
    /// Someone waits for the mount to give up its exclusive leases.
    pub release: bool,
    pub map_version: u64,
}

/// Grants and recalls draw their stamps from one counter, which orders them however they travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recall {
    pub ino: Ino,
    pub stamp: u64,
    pub reason: RecallReason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RecallReason {
    /// The inode has no name left, and goes once nobody has it open.
    Collect,
    /// The inode or its entries are about to change.
    Change,
    /// One of the inode's names is about to go.
    Unname,
}

/// Answers recalls, and gives up leases unasked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GiveBack {
    pub caller: Caller,
    pub attachment: Attachment,
    pub returns: Vec<Return>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Return {
    pub ino: Ino,
    /// Of the recall, or of the grant that is given up. A later grant stands.
    pub stamp: u64,
    /// The file is open, or the kernel still trusts a name for it.
    pub pinned: bool,
}

/// A hold on an inode. The inode outlives its names while any mount holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub attachment: Attachment,
    pub stamp: u64,
    /// Whether the hold is also a lease: the right to cache the inode until it is recalled.
    pub leased: bool,
}

/// An inode, and the hold that came with it if the caller is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub attr: Attr,
    pub grant: Option<Grant>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetAttr {
    pub caller: Option<Caller>,
    pub ino: Ino,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    pub caller: Option<Caller>,
    pub directory: Ino,
    pub name: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    pub directory: Held,
    pub entry: Option<Entry>,
    /// The inode itself, if it is in the same shard.
    pub inode: Option<Held>,
}

/// Lists entries in the order they were made. An entry keeps its cookie for life.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadDirectory {
    pub caller: Option<Caller>,
    pub directory: Ino,
    pub after_cookie: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub directory: Held,
    pub entries: Vec<Listed>,
    /// No entry follows these.
    pub complete: bool,
    /// The highest cookie given out so far.
    pub last_cookie: u64,
}

/// Cookies below this are kept for `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub cookie: u64,
    pub name: Name,
    pub entry: Entry,
    pub inode: Option<Held>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadExtents {
    pub caller: Option<Caller>,
    pub ino: Ino,
    pub offset: u64,
}

/// The extent maps of as many of these files as fit in a reply, and can be read at once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadSmallFiles {
    pub caller: Option<Caller>,
    pub inodes: Vec<Ino>,
}

/// Whole listings of as many of these directories as fit in a reply, and can be read at once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadSmallDirectories {
    pub caller: Option<Caller>,
    pub directories: Vec<Ino>,
}

/// Enough of a listing to tell that a name is not in it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadNames {
    pub caller: Option<Caller>,
    pub directory: Ino,
    pub after_cookie: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NameHashes {
    pub directory: Held,
    pub hashes: Vec<u32>,
    /// Where to go on from.
    pub through_cookie: u64,
    pub complete: bool,
}

impl NameHashes {
    pub fn hash(name: &[u8]) -> u32 {
        crc32c::crc32c(name)
    }
}

/// Inode numbers for a mount to give out under its exclusive leases.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReserveNumbers;

/// Has every mount ship its work, and says whether that happened within a moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecallClaims;

/// Every extent that overlaps `start..end`, in order, and their blocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExtentMap {
    pub inode: Held,
    pub start: u64,
    /// `u64::MAX` when no extent follows.
    pub end: u64,
    pub extents: Vec<Extent>,
    pub blocks: Vec<Block>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadLink {
    pub caller: Option<Caller>,
    pub ino: Ino,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetXattr {
    pub caller: Option<Caller>,
    pub ino: Ino,
    pub name: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListXattrs {
    pub caller: Option<Caller>,
    pub ino: Ino,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct XattrNames {
    pub inode: Held,
    pub names: Vec<Name>,
}

/// Finds a lock that is in the way. With `wait`, gives it a moment to go first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TestLock {
    pub caller: Caller,
    pub ino: Ino,
    pub range: LockRange,
    pub mode: LockMode,
    pub wait: bool,
}

/// Asks where else a new block must go, in pipeline order. An empty answer means that `stored`
/// is enough.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlaceBlock {
    pub ino: Ino,
    /// For a file that the shard has yet to hear of, a directory whose policy it inherits.
    pub ancestor: Option<Ino>,
    pub stored: Vec<DiskId>,
    /// Where storing it has failed. These are chosen again only for want of others.
    pub failed: Vec<DiskId>,
    /// The mount's own, which overrides any other.
    pub deadline: Option<Duration>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Places {
    pub disks: Vec<DiskId>,
    /// With these the block has all its copies, so there is no need to ask again.
    pub is_enough: bool,
}

/// Operations to apply in order. A session has one batch in flight and numbers them from 1; the
/// shard remembers its answer to the last, so a retry applies once. The reply may cover only the
/// first operations, and the rest then go in the next batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    pub caller: Caller,
    pub number: u64,
    #[serde(deserialize_with = "few_operations")]
    pub operations: Vec<Order>,
}

/// An operation is far larger in memory than on the wire, so the count is checked as they come.
fn few_operations<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Order>, D::Error> {
    struct Few;

    impl<'de> Visitor<'de> for Few {
        type Value = Vec<Order>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {MAX_BATCH_OPERATIONS} operations")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
            let mut operations = Vec::new();
            while let Some(operation) = items.next_element()? {
                if operations.len() == MAX_BATCH_OPERATIONS {
                    return Err(A::Error::invalid_length(operations.len() + 1, &self));
                }
                operations.push(operation);
            }
            Ok(operations)
        }
    }

    deserializer.deserialize_seq(Few)
}

/// What the shard remembers of a [`Batch`].
pub type BatchOutcome = Vec<Outcome>;

/// Where the new inodes of a directory go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Placing {
    /// To the directory's own shard.
    Here,
    /// Subdirectories to the shards in turn.
    Scatter,
    /// All of them to this shard.
    Shard(ShardId),
    /// To the shard of their leaf in a Fat-Btree. Nothing else can be set after this.
    Spread {
        fan_out: u16,
        /// New subdirectories are spread too.
        is_inherited: bool,
    },
}

/// Admins only.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetPlacing {
    pub directory: Ino,
    pub placing: Placing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetShardReport;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ShardReport {
    pub leader: NodeId,
    pub voters: Vec<DiskId>,
    pub entries: u64,
    pub inodes: u64,
    pub sessions: u64,
    /// Blocks with fewer copies on nodes that are up than they should have, but at least one.
    pub degraded_blocks: u64,
    /// Blocks with no copy on a node that is up.
    pub lost_blocks: u64,
    /// Deletions, transactions and other background work that the shard can do now and has not.
    pub pending: u64,
    /// The part of that which is copies to make.
    pub blocks_to_copy: u64,
    pub scrubbing: bool,
    /// Records in the gear log.
    pub offloaded: u64,
    pub reflection: Reflection,
    /// It was recovered from a survivor, and deletes nothing until `fsck` has been run.
    pub unreconciled: bool,
    pub tiers: TierReport,
}
