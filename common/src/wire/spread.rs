//! Requests about spread directories. An ordinary directory answers as if it were one leaf.

use serde::{Deserialize, Serialize};

use super::{Caller, Held, Listed};
use crate::ids::Ino;
use crate::inode::Name;

/// The index pages over a name that the part holds, lowest first. None if the part is gone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadPath {
    pub part: Ino,
    pub name: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadPart {
    pub caller: Option<Caller>,
    pub part: Ino,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartReport {
    pub inode: Held,
    pub entries: u64,
    pub last_cookie: u64,
    /// The directory's other parts.
    pub others: Vec<Ino>,
}

/// Lists entries by name, as far as this part's leaves follow each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadRange {
    pub caller: Option<Caller>,
    pub part: Ino,
    pub from: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stretch {
    pub part: Held,
    /// Each with the part that it was made in, and the cookie that it got there.
    pub entries: Vec<(Ino, Listed)>,
    /// Where to go on; `None` at the end of the directory.
    pub next: Option<Name>,
}

/// Takes an empty spread directory back to one leaf. The directory's removal shows if it worked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FoldTree {
    pub directory: Ino,
}

/// The part's next few pages, after the one with this level and upper bound.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadPages {
    pub part: Ino,
    pub after: Option<(u8, Option<Name>)>,
}

/// The shard's next few directories that an operator has spread.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListSpread {
    pub after: Ino,
}
