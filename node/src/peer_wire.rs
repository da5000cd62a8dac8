//! The requests that only nodes make. Each follows a `Request::Peer` frame on its stream.

use std::time::Duration;

use bytes::Bytes;
use rdfs_common::calls;
use rdfs_common::ids::{BlockId, DiskId, GroupId, Ino, MountId, NodeId, ShardId, SnapshotId};
use rdfs_common::inode::Timestamp;
use rdfs_common::level::Level;
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::NodeReport;
use serde::{Deserialize, Serialize};

use crate::namespace::{Class, Step, StripeClass, TransactionId, Verdict};
use crate::storage::history::Progress;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(
    clippy::large_enum_variant,
    reason = "one is made for each call, and none is kept"
)]
pub enum PeerRequest {
    Node(ToNode),
    Map(ToMap),
    Shard(ShardId, ToShard),
    /// The next frame is a request for this node.
    Relay(NodeId),
    /// Asks for some raw bytes, to time the link by.
    Probe,
}

impl PeerRequest {
    /// The lowest wire version that knows it.
    pub fn version(&self) -> u32 {
        match self {
            // Release 1 would answer this, but start no sweep.
            Self::Node(ToNode::DropCopies(call)) if call.blocks.is_empty() => 2,
            Self::Node(request) => request.version(),
            Self::Map(request) => request.version(),
            Self::Shard(_, ToShard::Prepare(call)) => Step::level(&call.steps).0,
            Self::Shard(_, request) => request.version(),
            Self::Relay(_) | Self::Probe => 1,
        }
    }
}

calls! {
    ToNode {
        Ping => Ping,
        DropCopies => (),
        CheckCopies => Vec<bool>,
        SendCopies => Vec<Sent>,
        GoToSleep => (),
        #[version(2)]
        NoteProgress => Noted,
        #[version(2)]
        DatedDrop => bool,
        #[version(2)]
        CancelDrops => (),
        #[version(2)]
        ReadLabels => Vec<Bytes>,
    }
}

calls! {
    ToMap {
        ReplaceDisk => ClusterMap,
        #[version(2)]
        FollowLevel => ClusterMap,
    }
}

calls! {
    ToShard {
        Prepare => Verdict,
        Finish => (),
        GetParent => Option<Ino>,
        TakeCensus => Census,
        Quotas => u64,
        FindStrays => (u64, u64),
        KnowsTransaction => bool,
        Reductions => u64,
        #[version(2)]
        KeepSnapshots => SnapshotId,
        #[version(2)]
        Quiesce => bool,
        #[version(2)]
        HoldChanges => Option<Holding>,
        #[version(2)]
        TakeSnapshot => bool,
        #[version(2)]
        Resume => (),
        #[version(2)]
        SealHold => bool,
        #[version(2)]
        GetOldestTrash => Option<Timestamp>,
    }
}

/// Each side reports on itself, and adds its map if it knows the other's to be older.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ping {
    pub report: NodeReport,
    pub map: Option<ClusterMap>,
}

/// The caller's database has come this far.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NoteProgress {
    pub disk: DiskId,
    pub progress: Progress,
    /// The note of an earlier run, which the caller has seen and found true.
    pub replaces: Option<Progress>,
}

/// What a node knows the caller's database to have held.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Noted {
    pub before: Option<Progress>,
    /// The term and index of a committed entry in each group that the node leads.
    pub acknowledged: Vec<(GroupId, (u64, u64))>,
}

/// Each block with the highest generation to drop. With none, it asks for a sweep.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DropCopies {
    pub disk: DiskId,
    pub blocks: Vec<(BlockId, u64)>,
}

/// The reply is false if the order has been cancelled.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DatedDrop {
    pub order: DropCopies,
    /// The shard's last generation at a time when all these copies were garbage.
    pub issued: u64,
}

/// Once this is answered, no [`DatedDrop`] that was issued before the generation deletes anything.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CancelDrops {
    pub disk: DiskId,
    pub shard: ShardId,
    pub before: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckCopies {
    pub disk: DiskId,
    pub blocks: Vec<BlockId>,
    pub deep: bool,
}

/// A file that is missing or damaged has an empty label, as do the blocks of mounts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadLabels {
    pub disk: DiskId,
    pub blocks: Vec<BlockId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SendCopies {
    pub from: DiskId,
    pub to: DiskId,
    pub generation: u64,
    pub blocks: Vec<BlockId>,
    /// A baseline to compare with.
    pub connection_per_block: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sent {
    Stored,
    SourceDamaged,
    Failed,
}

/// Without `whole`, only of the blocks that have a copy to make or to drop.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TakeCensus {
    pub whole: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Census {
    pub map_version: u64,
    pub classes: Vec<Class>,
    /// In a whole census.
    pub stripes: Vec<StripeClass>,
    /// The voters and learners of the shard's group.
    pub members: Vec<DiskId>,
    /// In a whole census: some block has a copy too many.
    pub has_surplus: bool,
    /// In a whole census: the disks that are up and have copies to drop.
    pub littered: Vec<DiskId>,
    /// In a whole census: the disks with what is left of blocks that have no sound copy.
    pub remnants: Vec<DiskId>,
    /// In a whole census: the group needs none of the nodes that are to rest, and no copy is being made.
    pub can_rest: bool,
    /// Blocks whose only sound copies are on sleepers.
    pub stranded: u64,
    /// Its heat interval has run out.
    pub is_interval_due: bool,
}

/// The reply is the number of copies made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Quotas(pub Vec<Quota>);

/// So many blocks of each class lose their copies on these disks. The reply is how many did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reductions(pub Vec<(Class, Vec<DiskId>)>);

/// So many blocks of the class are to be copied, and then dropped from `drop`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Quota {
    pub class: Class,
    pub from: DiskId,
    pub to: DiskId,
    pub drop: Option<DiskId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GoToSleep {
    pub map_version: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KnowsTransaction(pub TransactionId);

/// These files are on the disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindStrays {
    pub disk: DiskId,
    pub blocks: Vec<BlockId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplaceDisk {
    pub old: DiskId,
    pub new: DiskId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepare {
    pub id: TransactionId,
    pub floor: u64,
    /// The mount that asked for the operation.
    pub mount: MountId,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finish {
    pub id: TransactionId,
    pub commit: bool,
    pub made: Option<Ino>,
}

/// Reads past a reservation. `None` for a directory that has been removed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetParent {
    pub directory: Ino,
}

/// A shard has logged this level, and the map has been recovered from a time before that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FollowLevel(pub Level);

/// Deletes every snapshot up to `through` that is not wanted. No id is used twice, so a late order
/// does no harm. The reply is the highest id that the shard still has.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct KeepSnapshots {
    pub through: SnapshotId,
    pub wanted: Vec<SnapshotId>,
}

/// Grants no claims for a moment, and recalls those that there are. Says whether all came back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Quiesce;

/// Starts no change for so long. `None` if those under way did not end in that time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HoldChanges(pub Duration);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Holding {
    /// Names this hold. A repeated request may start another, after changes have got through.
    pub token: u64,
    /// The last in the leader's map.
    pub last_shard: ShardId,
}

/// Extends the hold with this token to other shards' transactions. False if it has ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SealHold(pub u64);

/// Ends the hold with a snapshot. False if it had ended already.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TakeSnapshot {
    pub id: SnapshotId,
    pub token: u64,
}

/// Ends any hold, and grants claims again. Both would happen soon anyway.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resume;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetOldestTrash;
