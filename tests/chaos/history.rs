//! What programs asked of the mounts, and what they were told.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

/// Since the history began.
pub type Time = Duration;

#[derive(Clone, Debug, Default)]
pub struct History {
    pub events: Vec<Event>,
    pub outages: Vec<Outage>,
    pub replacements: Vec<Replacement>,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub mount: usize,
    pub during: Range<Time>,
    pub call: Call,
    /// A change that failed may have happened, may yet happen, or may never.
    pub error: Option<Errno>,
}

/// A few system calls with one meaning. Those that change anything end by syncing it, unless they
/// say otherwise.
#[derive(Clone, Debug)]
pub enum Call {
    /// Changes of names happen all at once, or not at all.
    Change(Vec<Fact>),
    /// Opens a file anew and reads it.
    Look(Vec<Fact>),
    Append {
        log: u64,
        record: u64,
    },
    Scan {
        log: u64,
        records: Vec<Value>,
    },
    /// Reads the counter and writes its successor, under a lock.
    Increment {
        seen: Value,
    },
    /// Replaces a file again and again under an exclusive lease, syncing nothing, or reads one.
    Draft {
        seen: Value,
    },
    /// Lists the directory that only this mount changes, and changes its names, syncing nothing.
    /// If the call failed, it did so in the last of the changes.
    Rearrange {
        seen: Option<Names>,
        changes: Vec<NameChange>,
    },
    /// Lists the directory that only the mount `owner` changes, between two of its calls.
    List {
        owner: usize,
        seen: Names,
    },
    /// Reads a file that has been open since `opened`, and has lost its name.
    Reread {
        opened: Time,
        written: u64,
        seen: Value,
    },
}

pub type Names = BTreeSet<String>;

#[derive(Clone, Debug)]
pub enum NameChange {
    Make(String),
    Remove(String),
    Rename { from: String, to: String },
}

impl NameChange {
    /// `None` if the name that it needs is not there.
    pub fn applied_to(&self, names: &Names) -> Option<Names> {
        let mut names = names.clone();
        if let Self::Remove(old) | Self::Rename { from: old, .. } = self {
            names.take(old)?;
        }
        if let Self::Make(new) | Self::Rename { to: new, .. } = self {
            names.insert(new.clone());
        }
        Some(names)
    }
}

pub type Fact = (Place, Value);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    /// The whole file of this name.
    Name(Arc<str>),
    /// A part of a file that is overwritten as one.
    Cell(Arc<str>, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Absent,
    /// Exactly the bytes that were made from this number.
    Content(u64),
    Garbled,
}

pub fn overlap(one: &Range<Time>, other: &Range<Time>) -> bool {
    one.start < other.end && other.start < one.end
}

/// While the command ran that gave a mount point to a new daemon.
#[derive(Clone, Debug)]
pub struct Replacement {
    pub mount: usize,
    pub during: Range<Time>,
}

/// From when a mount was struck until it was seen to work again.
#[derive(Clone, Debug)]
pub struct Outage {
    pub mount: usize,
    pub during: Range<Time>,
    pub fate: Fate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Killed,
    Fenced,
}
