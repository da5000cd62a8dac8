//! What the database needs of a key-value store. RocksDB is the real one; a simulation has another.

use std::ops::Range;
use std::path::Path;

use super::{DatabaseError, Pressure};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Everything but log entries.
    State,
    /// Log entries are kept apart, so that purging them does not slow down reads of the state.
    Log,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::State, Self::Log];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opening {
    New,
    /// For reading only, so that the files stay as they are.
    Trial(BadRecord),
    /// All that it finds is synced.
    Existing(BadRecord),
}

/// What a bad record in the write-ahead log means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadRecord {
    /// The log ends there. The caller checks that nothing synced is missing.
    EndsTheLog,
    /// Unless the file was merely cut short.
    IsDamage,
}

/// Whether what a scan reads is worth keeping in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    Keep,
    Skip,
}

pub trait Reader: Send + Sync {
    fn get(&self, family: Family, key: &[u8]) -> Result<Option<Vec<u8>>, DatabaseError>;

    /// Starts at the first row in `keys`. Later writes do not show in it.
    fn rows(&self, family: Family, keys: Range<Vec<u8>>, caching: Caching) -> Box<dyn Rows + '_>;
}

pub trait Rows: Send {
    /// The key and the value. `None` at the end, or after a failure that [`Self::status`] gives.
    fn item(&self) -> Option<(&[u8], &[u8])>;

    /// Only while there is an item.
    fn next(&mut self);

    fn status(&self) -> Result<(), DatabaseError>;
}

/// A batch is written whole or not at all. A crash keeps a prefix of the batches, with all that were
/// synced.
pub trait Store: Reader {
    /// The rows as they are now.
    fn snapshot(&self) -> Box<dyn Reader + '_>;

    fn last(&self, family: Family, keys: Range<Vec<u8>>) -> Result<Option<Row>, DatabaseError>;

    fn write(&self, batch: &Batch) -> Result<(), DatabaseError>;

    /// False, with nothing written, if that would have to wait for a flush or a compaction.
    fn write_unless_stalled(&self, batch: &Batch) -> Result<bool, DatabaseError>;

    fn sync(&self) -> Result<(), DatabaseError>;

    /// The number of changes that were ever written.
    fn writes(&self) -> u64;

    /// Reads every row from its file and checks its checksum.
    fn verify(&self) -> Result<(), DatabaseError>;

    /// Makes a new directory with the store as it is now.
    fn copy_to(&self, path: &Path) -> Result<(), DatabaseError>;

    /// On the disk and in memory.
    fn bytes(&self, family: Family) -> Result<u64, DatabaseError>;

    /// Keeps what its housekeeping writes within this many bytes, and lets that start.
    fn fit_to(&self, reserve_bytes: u64) -> Result<(), DatabaseError>;

    /// Frees the space of deleted rows.
    fn shrink(&self, pressure: Pressure) -> Result<(), DatabaseError>;

    fn shed_memory(&self) -> Result<(), DatabaseError>;
}

pub type Row = (Vec<u8>, Vec<u8>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    DeleteRange(Range<Vec<u8>>),
}

/// Changes that are made together, in order. They are to [`Family::State`] unless it is named.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    changes: Vec<(Family, Change)>,
    bytes: usize,
}

impl Batch {
    pub fn put(&mut self, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) {
        self.add(Family::State, Change::Put(key.into(), value.into()));
    }

    pub fn delete(&mut self, key: impl Into<Vec<u8>>) {
        self.add(Family::State, Change::Delete(key.into()));
    }

    pub fn delete_range(&mut self, start: impl Into<Vec<u8>>, end: impl Into<Vec<u8>>) {
        self.add(Family::State, Change::DeleteRange(start.into()..end.into()));
    }

    pub fn add(&mut self, family: Family, change: Change) {
        self.bytes += match &change {
            Change::Put(key, value) => key.len() + value.len(),
            Change::Delete(key) => key.len(),
            Change::DeleteRange(keys) => keys.start.len() + keys.end.len(),
        };
        self.changes.push((family, change));
    }

    pub fn changes(&self) -> &[(Family, Change)] {
        &self.changes
    }

    /// Of its keys and values.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
