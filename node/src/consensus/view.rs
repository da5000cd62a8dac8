//! Reading a group's table.

use rdfs_common::ids::GroupId;
use rocksdb::{DBRawIterator, ReadOptions, Snapshot};

use super::records::{self, Applied};
use crate::storage::database::DatabaseError;
use crate::storage::keys;
use crate::table::{TableError, View, Visit};

/// The applied state at one moment, between two commands. The database keeps old rows for as long
/// as a view lives.
pub struct StateView<'a> {
    snapshot: Snapshot<'a>,
    group: GroupId,
    generation: Option<u64>,
}

impl<'a> StateView<'a> {
    pub(super) fn new(snapshot: Snapshot<'a>, group: GroupId, generation: Option<u64>) -> Self {
        Self {
            snapshot,
            group,
            generation,
        }
    }

    /// The rows in `start..end`, from the first. The bound lets RocksDB stop at `end` rather than
    /// walk the deleted rows beyond it in search of a live one.
    pub(super) fn rows(
        &self,
        start: &[u8],
        end: &[u8],
    ) -> Result<DBRawIterator<'_>, DatabaseError> {
        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound(self.key(end)?);
        let mut rows = self.snapshot.raw_iterator_opt(options);
        rows.seek(self.key(start)?);
        Ok(rows)
    }

    /// Every row, and the record that describes them.
    pub(super) fn everything(&self) -> Result<(Applied, DBRawIterator<'_>), DatabaseError> {
        let key = keys::applied(self.group);
        let record = self.snapshot.get(key)?.ok_or(DatabaseError::Closed)?;
        let applied: Applied = records::decode(&key, &record)?;
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let next_generation = applied.generation.saturating_add(1);
        options.set_iterate_upper_bound(keys::row(self.group, next_generation, &[]));
        let mut rows = self.snapshot.raw_iterator_opt(options);
        rows.seek(keys::row(self.group, applied.generation, &[]));
        Ok((applied, rows))
    }

    pub(super) fn key(&self, key: &[u8]) -> Result<Vec<u8>, DatabaseError> {
        let generation = self.generation.ok_or(DatabaseError::Closed)?;
        Ok(keys::row(self.group, generation, key))
    }
}

impl View for StateView<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, TableError> {
        let value = self.snapshot.get(self.key(key)?);
        Ok(value.map_err(DatabaseError::from)?)
    }

    fn walk(&self, start: &[u8], end: &[u8], limit: usize, visit: Visit) -> Result<(), TableError> {
        if start >= end || limit == 0 {
            return Ok(());
        }
        let (mut rows, mut left) = (self.rows(start, end)?, limit);
        while let Some((key, value)) = rows.item() {
            visit(keys::key_of_row(key), value)?;
            left -= 1;
            if left == 0 {
                break;
            }
            rows.next();
        }
        Ok(rows.status().map_err(DatabaseError::from)?)
    }
}
