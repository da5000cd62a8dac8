//! What a shard's log holds. These types are stored: add variants only at the end.

use rdfs_common::ids::{BlockId, DiskId, Ino, MountId, SessionId, ShardId, SnapshotId};
use rdfs_common::inode::{Attr, Block, Extent, Timestamp};
use rdfs_common::level::Level;
use rdfs_common::wire::{
    BatchOutcome, Caller, Done, FsError, Offload, Operation, Placing, PolicyChange, Session,
    TrashId,
};
use serde::{Deserialize, Serialize};

use super::fat_btree::Reshape;
use super::owners::Owner;
use super::snapshots::catalog::CatalogEdit;
use super::{CopyId, Cut, HeatChange, Misfit, Scrub, Step, TransactionId};

/// A command with the leader's clock reading, so that every replica stamps the same times.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Logged {
    pub now: Timestamp,
    pub command: Command,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Tells an empty shard which one it is. Comes before any other command.
    Found {
        shard: ShardId,
    },
    OpenSession {
        mount: MountId,
    },
    /// Closes or fences a session.
    EndSession {
        session: SessionId,
    },
    /// Operations that stay within this shard.
    Batch {
        caller: Caller,
        number: u64,
        operations: Vec<Planned>,
    },
    /// A batch of one operation that spans shards: logs the intent and reserves our own inodes.
    Begin {
        caller: Caller,
        number: u64,
        operation: Planned,
    },
    /// In a participant. The coordinator has forgotten all its transactions below `floor`.
    Prepare {
        id: TransactionId,
        floor: u64,
        steps: Vec<Step>,
    },
    /// In the coordinator: the point at which the operation has happened, or never will.
    Decide {
        id: TransactionId,
        verdict: Verdict,
    },
    /// In a participant, once the coordinator has decided.
    Finish {
        id: TransactionId,
        commit: bool,
        made: Option<Ino>,
    },
    /// In the coordinator, once every participant has finished.
    Forget {
        id: TransactionId,
    },
    SetPlacing {
        directory: Ino,
        placing: Placing,
    },
    /// Deletes inodes that have no name and that no mount holds.
    Reclaim {
        inodes: Vec<Ino>,
    },
    /// These copies are off their disks.
    Dropped {
        garbage: Vec<CopyId>,
    },
    /// The mover is about to make these copies.
    IntendCopies {
        copies: Vec<(BlockId, DiskId)>,
    },
    /// Each with whether it worked.
    SettleCopies {
        attempts: Vec<(CopyId, bool)>,
    },
    Trim {
        cuts: Vec<Cut>,
    },
    /// Each with whether it is damaged.
    MarkCopies {
        marks: Vec<(CopyId, bool)>,
    },
    SettleStrays {
        disk: DiskId,
        adopt: Vec<BlockId>,
        drop: Vec<BlockId>,
    },
    /// `block` holds the bytes of the `old` extents.
    Rewrite {
        ino: Ino,
        old: Vec<Extent>,
        block: Block,
        offloads: Vec<Offload>,
    },
    Compacted {
        ino: Ino,
        data_version: u64,
    },
    /// With `from`, only if the scrub still stands there.
    SetScrub {
        from: Option<Scrub>,
        to: Scrub,
    },
    /// These records of the gear log will never be paid.
    ForgiveOffloads {
        records: Vec<(BlockId, DiskId)>,
    },
    /// The log goes on from a survivor's, and whatever came after that is lost.
    Recovered,
    /// An operator has seen what the recovery lost.
    Reconciled,
    SetPolicy {
        inodes: Vec<Ino>,
        change: PolicyChange,
    },
    /// Part of the end of this heat interval.
    Temper {
        interval: u64,
        changes: Vec<(Ino, HeatChange)>,
    },
    /// Gives the blocks the count of copies that their files now want, and then takes these files
    /// off the queue of misfits.
    Refit {
        blocks: Vec<BlockId>,
        done: Vec<Misfit>,
    },
    ReserveNumbers,
    /// Changes a spread directory's tree, by a transaction if other shards hold any of the pages.
    Reshape(Reshape),
    /// From here on, the commands need level 2. This one starts a level in the shard.
    RaiseLevel(Level),
    /// Says whose a session is, unless that is known.
    SetOwner {
        session: SessionId,
        owner: Owner,
    },
    /// Frees some of the locks that ended sessions have left.
    FreeLocks,
    /// Counts some more of the small files that were written before level 2.
    CountSmallFiles,
    /// A batch of one truncation, hole or write that removes more extents than a command may.
    BeginEdit {
        caller: Caller,
        number: u64,
        operation: Planned,
    },
    ContinueEdit(TransactionId),
    /// Logged while every shard holds its changes back.
    TakeSnapshot(SnapshotId),
    /// Deletes the snapshots with these ids.
    DeleteSnapshots(Vec<SnapshotId>),
    /// Passes on, or deletes, some of the rows that deleted snapshots have saved.
    MergeSnapshots,
    EditCatalog(CatalogEdit),
    /// Brings these blocks' records in line with what the file now wants of them.
    Reconsider {
        ino: Ino,
        blocks: Vec<BlockId>,
    },
    /// `block` holds all the bytes of the block `old`, and takes its place for every holder.
    Recode {
        old: BlockId,
        block: Block,
        offloads: Vec<Offload>,
    },
    /// Takes these shared blocks off the queue of those to code.
    Rested(Vec<BlockId>),
    /// Whether removed names go to the trash from now on.
    SetTrash(bool),
    Revive(Vec<Ino>),
    Purge(Vec<TrashId>),
}

impl Command {
    /// The lowest level at which it may be logged. Every new command must be named here.
    pub fn level(&self) -> Level {
        match self {
            Self::Batch { operations, .. } => {
                let levels = operations.iter().map(|planned| planned.operation.level());
                levels.fold(Level::ONE, Level::max)
            }
            Self::Begin { operation, .. } => operation.operation.level(),
            Self::Prepare { steps, .. } => Step::level(steps),
            Self::Found { .. }
            | Self::OpenSession { .. }
            | Self::EndSession { .. }
            | Self::Decide { .. }
            | Self::Finish { .. }
            | Self::Forget { .. }
            | Self::SetPlacing { .. }
            | Self::Reclaim { .. }
            | Self::Dropped { .. }
            | Self::IntendCopies { .. }
            | Self::SettleCopies { .. }
            | Self::Trim { .. }
            | Self::MarkCopies { .. }
            | Self::SettleStrays { .. }
            | Self::Rewrite { .. }
            | Self::Compacted { .. }
            | Self::SetScrub { .. }
            | Self::ForgiveOffloads { .. }
            | Self::Recovered
            | Self::Reconciled
            | Self::SetPolicy { .. }
            | Self::Temper { .. }
            | Self::Refit { .. }
            | Self::ReserveNumbers
            | Self::Reshape(_) => Level::ONE,
            Self::RaiseLevel(level) => Level::TWO.max(*level),
            Self::SetOwner { .. }
            | Self::FreeLocks
            | Self::CountSmallFiles
            | Self::BeginEdit { .. }
            | Self::ContinueEdit(_)
            | Self::TakeSnapshot(_)
            | Self::DeleteSnapshots(_)
            | Self::MergeSnapshots
            | Self::EditCatalog(_)
            | Self::Reconsider { .. }
            | Self::Recode { .. }
            | Self::Rested(_)
            | Self::SetTrash(_)
            | Self::Revive(_)
            | Self::Purge(_) => Level::TWO,
        }
    }

    /// Whether it starts a change that programs can see. The others only finish one, if that.
    pub fn starts_change(&self) -> bool {
        matches!(
            self,
            Self::Batch { .. }
                | Self::Begin { .. }
                | Self::BeginEdit { .. }
                | Self::SetPlacing { .. }
                | Self::Reshape(_)
        )
    }

    /// Whether a shard at one level, in a cluster at another, may log it.
    pub fn is_allowed(&self, shard: Level, cluster: Level) -> bool {
        self.level()
            <= if matches!(self, Self::RaiseLevel(_)) {
                cluster
            } else {
                shard
            }
    }
}

/// An operation with the leader's choices made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Planned {
    pub operation: Operation,
    pub birthplace: Birthplace,
    /// The leader's reason not to run it. Even a refusal is logged, so that a retry gets the same.
    pub refusal: Option<FsError>,
    /// For a write in low gear, its records in the gear log.
    pub offloads: Vec<Offload>,
    pub done: Option<Done>,
}

impl Planned {
    /// For an operation in this shard that leaves the leader nothing to choose.
    pub fn plain(shard: ShardId, operation: Operation) -> Self {
        Self {
            operation,
            birthplace: Birthplace {
                shard,
                placing: Placing::Here,
            },
            refusal: None,
            offloads: Vec::new(),
            done: None,
        }
    }
}

/// Where an inode goes if the operation makes one, and where it will put its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Birthplace {
    pub shard: ShardId,
    pub placing: Placing,
}

/// Yes, with the inode that was made if there is one, or why not.
pub type Verdict = Result<Option<Attr>, FsError>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Applied {
    Done,
    /// `None` when the shard has all the sessions it can take.
    Session(Option<Session>),
    Answer(Answer),
    Verdict(Verdict),
    Generation(u64),
    /// Empty once the shard has used up its inode numbers.
    Numbers(std::ops::Range<u64>),
}

/// Lets a caller name the kind of result that it expects. Any other kind comes back as the error.
macro_rules! applied_as {
    ($($variant:ident => $result:ty,)*) => {$(
        impl TryFrom<Applied> for $result {
            type Error = Applied;

            fn try_from(applied: Applied) -> Result<Self, Applied> {
                match applied {
                    Applied::$variant(result) => Ok(result),
                    other => Err(other),
                }
            }
        }
    )*};
}

applied_as! {
    Session => Option<Session>,
    Answer => Answer,
    Verdict => Verdict,
    Generation => u64,
    Numbers => std::ops::Range<u64>,
}

/// How a numbered batch stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Ready(BatchOutcome),
    Pending(TransactionId),
    Fenced,
    /// A stray retry: the session has moved on to a later batch.
    Outdated,
}
