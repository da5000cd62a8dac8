//! A shard's share in the Fat-Btrees of spread directories.
//!
//! Leaves are split and merged in the background. The leaf's part holds the whole way to the root,
//! so it plans the change alone. Each part that holds a changed page is reserved by the
//! transaction, so a part that is not reserved has only current pages, and they need no versions.

mod apply;
mod plan;
pub mod query;

use rdfs_common::fat_btree::{Page, Span};
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Entry, Name};
use rdfs_common::tier::Policy;
use rdfs_common::wire::Placing;
use serde::{Deserialize, Serialize};

pub use self::plan::{Split, plan, split_of};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reshape {
    /// Does what the leaf with this name needs. A leaf that splits off goes to `heir`: a part, or
    /// an unused inode number in a shard that has none.
    Leaf { part: Ino, name: Name, heir: Ino },
    /// Takes an empty directory back to one leaf in its own inode.
    Fold { directory: Ino },
}

/// One part's share of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Surgery {
    Graft(Box<Graft>),
    Fold,
    /// For `fsck`, as is the next.
    Uproot,
    Discard,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Graft {
    /// For a part that does not exist yet.
    pub seed: Option<Seed>,
    /// By level and span.
    pub dropped: Vec<(u8, Span)>,
    pub added: Vec<Page>,
    /// A leaf that takes over an empty neighbour: its span before and after.
    pub widened: Option<(Span, Span)>,
    pub leaving: Vec<Name>,
    /// Each with the part that it was made in and its cookie there.
    pub arriving: Vec<(Name, Entry, (Ino, u64))>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seed {
    pub directory: Ino,
    pub placing: Placing,
    pub policy: Policy,
}

impl Surgery {
    pub fn seed(&self) -> Option<Seed> {
        match self {
            Self::Graft(graft) => graft.seed,
            _ => None,
        }
    }
}
