//! Requests about the trash. A removed name is kept in the shard of the inode that it led to.

use serde::{Deserialize, Serialize};

use crate::ids::Ino;
use crate::inode::{Attr, Name, Timestamp};

pub const MAX_TRASH_PER_REQUEST: usize = 512;

/// Names a removed name within its shard. The oldest sorts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TrashId {
    pub deleted: Timestamp,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trashed {
    pub id: TrashId,
    /// As programs saw it, and so never a part.
    pub directory: Ino,
    pub name: Name,
    pub ino: Ino,
}

/// The next few names, the oldest first, each with its inode. None at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListTrash {
    pub after: Option<TrashId>,
}

pub type TrashPage = Vec<(Trashed, Attr)>;

/// Lets these files in the trash be linked to a name again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReviveFiles(pub Vec<Ino>);

/// Forgets these names. A file that then has no name, in the trash or out of it, is deleted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PurgeTrash(pub Vec<TrashId>);
