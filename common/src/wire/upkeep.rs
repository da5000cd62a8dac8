//! Requests that check what is stored.

use serde::{Deserialize, Serialize};

use crate::ids::{BlockId, DiskId, Ino};
use crate::inode::Attr;

/// A reader could not get a block from this disk. The shard has the copy checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DoubtCopy {
    pub block: BlockId,
    pub disk: DiskId,
}

/// Has the copies of the next few blocks checked, and marks the damaged ones for repair.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckBlocks {
    pub after: Option<BlockId>,
    /// Read every byte, rather than see that the file is there.
    pub deep: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checked {
    /// `None` at the end.
    pub last: Option<BlockId>,
    pub copies: u64,
    pub bytes: u64,
    pub damaged: u64,
    /// Copies on nodes that did not answer.
    pub skipped: u64,
}

/// Makes the shard's background scrub due now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StartScrub;

/// Has a node read its whole database. If that is damaged, the node rebuilds it from its peers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckDatabase {
    /// Without this, the reply comes at once and says nothing.
    pub wait: bool,
}

/// Has a node ask the shards about the block files that it has gained since it last did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sweep;

/// The next few inodes, each with what is wrong with its own records. None at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Audit {
    pub after: Ino,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Audited {
    pub attr: Attr,
    pub flaws: Vec<Flaw>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Flaw {
    LostData,
    /// Its only sound copies are on nodes that are down.
    UnreachableData,
    FewCopies,
    Extents,
    Entries,
    OrphanList,
}
