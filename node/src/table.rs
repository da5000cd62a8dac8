//! The ordered key-value table that a Raft group's state machine lives in. Pure modules see
//! storage only through these traits.

use std::collections::BTreeMap;
use std::ops::Bound;

use serde::Deserialize;
use thiserror::Error;

/// Ends the message about anything stored that this build cannot decode.
pub const NEWER_FORMAT: &str = "was written by a newer version of rdfs: upgrade this node";

/// The stored state cannot be read. A replica that meets this while applying must stop.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum TableError {
    #[error("the database failed: {0}")]
    Database(String),
    #[error("the record at key {0:02x?} is damaged")]
    Damaged(Vec<u8>),
    #[error("the record at key {0:02x?} {NEWER_FORMAT}")]
    Newer(Vec<u8>),
}

/// Decodes a stored record or a logged command.
///
/// The database and the network check their checksums first, so these bytes are what some build
/// wrote. `None` therefore means a newer format, never damage. Bytes left over count too: ignoring
/// them would drop a field that a newer build has added.
pub fn decode_whole<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

/// [`decode_whole`] for the row at `key`.
pub fn decode<'a, T: Deserialize<'a>>(key: &[u8], value: &'a [u8]) -> Result<T, TableError> {
    decode_whole(value).ok_or_else(|| TableError::Newer(key.to_vec()))
}

pub type Row = (Vec<u8>, Vec<u8>);
/// Takes a key and its value.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<(), TableError>;

pub trait View {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, TableError>;

    /// Shows the first `limit` rows with keys in `start..end`, in order.
    fn walk(&self, start: &[u8], end: &[u8], limit: usize, visit: Visit) -> Result<(), TableError>;

    /// Copies of the rows that [`Self::walk`] shows.
    fn scan(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Row>, TableError> {
        let mut rows = Vec::new();
        self.walk(start, end, limit, &mut |key, value| {
            rows.push((key.to_vec(), value.to_vec()));
            Ok(())
        })?;
        Ok(rows)
    }
}

/// A view that also takes writes, and reads them back.
pub trait Table: View {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>);
    fn delete(&mut self, key: Vec<u8>);
}

/// A deterministic state machine over a table.
pub trait Machine: Send + Sync + 'static {
    type Command: serde::Serialize + serde::de::DeserializeOwned + Send;
    type Outcome: Send + Sync + 'static;

    fn apply(table: &mut dyn Table, command: Self::Command) -> Result<Self::Outcome, TableError>;
}

/// A table in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemoryTable(pub BTreeMap<Vec<u8>, Vec<u8>>);

impl View for MemoryTable {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, TableError> {
        Ok(self.0.get(key).cloned())
    }

    fn walk(&self, start: &[u8], end: &[u8], limit: usize, visit: Visit) -> Result<(), TableError> {
        self.0
            .range::<[u8], _>((Bound::Included(start), Bound::Unbounded))
            .take_while(|(key, _)| key.as_slice() < end)
            .take(limit)
            .try_for_each(|(key, value)| visit(key, value))
    }
}

impl Table for MemoryTable {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.0.insert(key, value);
    }

    fn delete(&mut self, key: Vec<u8>) {
        self.0.remove(&key);
    }
}
