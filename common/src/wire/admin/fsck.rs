//! Comparing replicas, and the fixes that `fsck` orders.

use serde::{Deserialize, Serialize};

use crate::ids::{GroupId, Ino, NodeId, ShardId};
use crate::inode::{Entry, Name};

/// Has a node compare the replicas of those of these groups that it leads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CompareReplicas(pub Vec<GroupId>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ComparedGroup {
    pub group: GroupId,
    pub replicas: u32,
    /// Where the replica differed from the majority's, and is being fetched afresh.
    pub differing: Vec<NodeId>,
    /// The replicas differ, and no majority agrees.
    pub is_undecided: bool,
}

/// For a shard's leader: one half of an operation on names, whose other half a restore has undone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MendShard(pub Mend);

/// Each is refused if what it expects has changed, so asking twice does it once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mend {
    /// A directory that only root can enter.
    MakeDirectory {
        directory: Ino,
        name: Name,
    },
    AddEntry {
        directory: Ino,
        name: Name,
        entry: Entry,
    },
    RemoveEntry {
        directory: Ino,
        name: Name,
        entry: Entry,
    },
    SetParent {
        entry: Entry,
        version: u64,
        parent: Ino,
    },
    RaiseLinks {
        entry: Entry,
        version: u64,
    },
    LowerLinks {
        entry: Entry,
        version: u64,
    },
    /// Deletes a part's pages. A spread directory's own inode becomes an ordinary directory.
    Uproot {
        part: Ino,
    },
    /// Deletes a part that has no pages, with its entries. Their inodes stay.
    Discard {
        part: Ino,
        version: u64,
    },
}

impl Mend {
    pub fn shard(&self) -> ShardId {
        match self {
            Self::MakeDirectory { directory, .. }
            | Self::AddEntry { directory, .. }
            | Self::RemoveEntry { directory, .. } => directory.shard(),
            Self::Uproot { part, .. } | Self::Discard { part, .. } => part.shard(),
            Self::SetParent { entry, .. }
            | Self::RaiseLinks { entry, .. }
            | Self::LowerLinks { entry, .. } => entry.ino.shard(),
        }
    }
}
