//! Requests about snapshots, and about the blocks that they and clones share.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use thiserror::Error;

use super::Flaw;
use crate::ids::{Ino, ShardId, SnapshotId};
use crate::inode::{Attr, Entry, Name, Timestamp};
use crate::limits::{MAX_NAME_BYTES, MAX_SNAPSHOTS};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub name: Name,
    pub created: Timestamp,
    /// Set if the schedule took it, and will delete it.
    pub period: Option<Period>,
    /// Later shards were added after it was taken.
    pub last_shard: ShardId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
}

impl Period {
    pub const ALL: [Self; 3] = [Self::Hourly, Self::Daily, Self::Weekly];

    pub fn word(self) -> &'static str {
        match self {
            Self::Hourly => "hourly",
            Self::Daily => "daily",
            Self::Weekly => "weekly",
        }
    }
}

/// For the root's shard, which names the snapshots. So are the next three.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListSnapshots;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    /// The oldest first.
    pub snapshots: Vec<Snapshot>,
    pub has_had_snapshots: bool,
}

impl Catalog {
    pub fn named(&self, name: &[u8]) -> Option<&Snapshot> {
        self.snapshots.iter().find(|it| it.name == name)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CreateSnapshot {
    pub name: Name,
    /// Drawn at random, so that a retry finds the snapshot that it made.
    pub request: u64,
}

/// Why no snapshot was taken. Nothing is left of the attempt.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq, Serialize, Deserialize)]
pub enum NotTaken {
    #[error("a name has 1 to {MAX_NAME_BYTES} bytes and no `/`, and is not `.` or `..`")]
    BadName,
    #[error("a snapshot of that name exists")]
    NameInUse,
    #[error("there are {MAX_SNAPSHOTS} snapshots, which is the limit")]
    TooMany,
    #[error("shard {0} does not answer")]
    ShardSilent(ShardId),
    #[error("a mount has changes for shard {0} that it has not stored")]
    MountSilent(ShardId),
    #[error("shard {0} did not come to rest in time")]
    ShardBusy(ShardId),
}

/// One that is gone already is passed over.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeleteSnapshot(pub SnapshotId);

/// Deletes any other snapshot of that name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RenameSnapshot {
    pub id: SnapshotId,
    pub name: Name,
}

/// The snapshots that have this inode.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindInSnapshots(pub Ino);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetSnapshotSpace;

/// The data that a shard keeps for snapshots, in bytes of files and not of copies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotSpace {
    /// Each snapshot that the shard has, with what deleting it alone would free.
    pub alone: Vec<(SnapshotId, u64)>,
    /// What deleting all of them would free.
    pub total_bytes: u64,
}

/// The next few differences in a shard between a snapshot and a later one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadChanges {
    pub from: SnapshotId,
    pub to: SnapshotId,
    pub after: Option<ChangeCursor>,
}

/// Deleting a snapshot can void it. The request then fails as changed, and must start again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangeCursor {
    pub key: Bytes,
    pub deletions: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changes {
    pub changes: Vec<Change>,
    pub next: Option<ChangeCursor>,
}

/// Only of inodes that the earlier snapshot has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "most are of the large kind")]
pub enum Change {
    /// Both snapshots have it.
    Inode {
        before: Attr,
        after: Attr,
    },
    Xattrs(Ino),
    Entry {
        /// As programs see it, and so never a part.
        directory: Ino,
        name: Name,
        before: Option<Entry>,
        after: Option<Entry>,
    },
}

pub const MAX_INODES_TO_FIND: usize = 4096;

/// Searches the next few entries of a shard for those that lead to these inodes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindNames {
    /// `None` for the live entries.
    pub snapshot: Option<SnapshotId>,
    pub inodes: Vec<Ino>,
    /// `None` to search every directory.
    pub part: Option<Ino>,
    pub after: Option<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FoundNames {
    /// The inode, its directory and its name there.
    pub names: Vec<(Ino, Ino, Name)>,
    pub next: Option<Bytes>,
}

/// Checks the next few records of shared blocks, and of the rows that snapshots have saved.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AuditSharing {
    pub after: Option<Bytes>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AuditedSharing {
    pub flaws: Vec<SharingFlaw>,
    pub next: Option<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SharingFlaw {
    pub ino: Ino,
    /// The snapshots whose version of the file has it. None if a record is wrong.
    pub snapshots: Vec<SnapshotId>,
    pub flaw: Flaw,
}
