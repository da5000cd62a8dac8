//! The names of a mirror's snapshots, which hold all that is known of its directory:
//! `mirror-KEY-RECOVERIES-STATE`.

use rdfs_common::inode::Name;
use rdfs_common::wire::{Catalog, Snapshot};

/// How the directory stands to a snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// They were equal when the directory had this stamp.
    Finished(u32),
    /// The same, but for files that could not be read.
    Damaged,
    /// It is on its way there.
    Unfinished,
    /// The same, and its files may be wrong in spite of their sizes and times.
    Unverified,
}

pub struct Marks {
    prefix: String,
    recoveries: u64,
}

/// The snapshots of one mirror, the oldest first.
#[derive(Default)]
pub struct Found {
    pub finished: Vec<Snapshot>,
    pub unfinished: Option<Snapshot>,
    pub from_before_a_recovery: Vec<Snapshot>,
}

impl Marks {
    /// `key` stands for the directory, and for the path that it mirrors.
    pub fn new(key: u32, recoveries: u64) -> Self {
        let prefix = format!("mirror-{key:08x}-");
        Self { prefix, recoveries }
    }

    fn stem(&self) -> String {
        format!("{}{}-", self.prefix, self.recoveries)
    }

    pub fn name(&self, state: State) -> Name {
        let word = match state {
            State::Finished(stamp) => &format!("{stamp:08x}"),
            State::Damaged => "damaged",
            State::Unfinished => "unfinished",
            State::Unverified => "unverified",
        };
        (self.stem() + word).into()
    }

    pub fn says(&self, snapshot: &Snapshot, state: State) -> bool {
        snapshot.name == self.name(state)
    }

    pub fn find(&self, catalog: Catalog) -> Found {
        let mut found = Found::default();
        for snapshot in catalog.snapshots {
            if self.says(&snapshot, State::Unfinished) || self.says(&snapshot, State::Unverified) {
                found.unfinished = Some(snapshot);
            } else if snapshot.name.starts_with(self.stem().as_bytes()) {
                found.finished.push(snapshot);
            } else if snapshot.name.starts_with(self.prefix.as_bytes()) {
                found.from_before_a_recovery.push(snapshot);
            }
        }
        found
    }
}
