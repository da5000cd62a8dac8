//! The Fat-Btree of a spread directory.
//!
//! Each shard that holds leaves of the directory has a *part*: a nameless directory inode with
//! the entries of those leaves. The directory's own inode is its first part. Operations, leases
//! and transactions name the part where they would name the directory, and a part refuses a name
//! outside its leaves as [`Misplaced`](crate::wire::FsError::Misplaced).

mod atlas;
mod check;
mod search;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

pub use self::atlas::Atlas;
pub use self::check::is_sound;
pub use self::search::Search;
use crate::ids::Ino;
use crate::inode::Name;

pub const DEFAULT_FAN_OUT: u16 = 128;
/// Below this a tree need not stay shallow. Above it, a path of pages may not fit in a frame.
pub const FAN_OUTS: RangeInclusive<u16> = 3..=256;

/// The names from `low` on, and below `high`. The default is all names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Span {
    pub low: Name,
    pub high: Option<Name>,
}

/// Within a tree, a page is known by its level and its span.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// 0 for a leaf.
    pub level: u8,
    pub span: Span,
    /// In a leaf, how many entries lie in its span.
    pub entries: u64,
    /// For an index page, in order. Each child's span ends where the next one's begins.
    pub children: Vec<Child>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Child {
    pub low: Name,
    /// The parts that hold it. A leaf has one.
    pub holders: BTreeSet<Ino>,
}

impl Span {
    pub fn covers(&self, name: &[u8]) -> bool {
        *self.low <= *name && self.high.as_deref().is_none_or(|high| name < high)
    }

    pub fn is_everything(&self) -> bool {
        self.low.is_empty() && self.high.is_none()
    }
}

impl Page {
    /// A part holds an index page exactly when it holds a leaf below it.
    pub fn holders(&self) -> BTreeSet<Ino> {
        self.children
            .iter()
            .flat_map(|child| &child.holders)
            .copied()
            .collect()
    }

    pub fn is_root(&self) -> bool {
        self.level > 0 && self.span.is_everything()
    }

    pub fn child_index(&self, name: &[u8]) -> Option<usize> {
        self.children
            .partition_point(|child| *child.low <= *name)
            .checked_sub(1)
    }

    pub fn child_span(&self, index: usize) -> Option<Span> {
        let next = self.children.get(index + 1).map(|next| next.low.clone());
        Some(Span {
            low: self.children.get(index)?.low.clone(),
            high: next.or(self.span.high.clone()),
        })
    }

    /// A part that holds the next page down towards `name`. Where several do, the name's hash picks
    /// one, to spread the load.
    pub fn guide(&self, name: &[u8]) -> Option<Ino> {
        let holders = &self.children.get(self.child_index(name)?)?.holders;
        let choice = (crc32c::crc32c(name) as usize).checked_rem(holders.len())?;
        holders.iter().nth(choice).copied()
    }
}
