//! Reading a group's table.

use rdfs_common::ids::GroupId;

use super::records::{self, Applied};
use crate::storage::database::DatabaseError;
use crate::storage::database::store::{Caching, Family, Reader, Rows};
use crate::storage::keys;
use crate::table::{TableError, View, Visit};

/// The applied state at one moment, between two commands. The database keeps old rows for as long
/// as a view lives.
pub struct StateView<'a> {
    snapshot: Box<dyn Reader + 'a>,
    group: GroupId,
    generation: Option<u64>,
}

impl<'a> StateView<'a> {
    pub(super) fn new(
        snapshot: Box<dyn Reader + 'a>,
        group: GroupId,
        generation: Option<u64>,
    ) -> Self {
        Self {
            snapshot,
            group,
            generation,
        }
    }

    /// The rows in `start..end`, from the first.
    pub(super) fn rows(
        &self,
        start: &[u8],
        end: &[u8],
    ) -> Result<Box<dyn Rows + '_>, DatabaseError> {
        let keys = self.key(start)?..self.key(end)?;
        Ok(self.snapshot.rows(Family::State, keys, Caching::Keep))
    }

    /// Every row, and the record that describes them.
    pub(super) fn everything(&self) -> Result<(Applied, Box<dyn Rows + '_>), DatabaseError> {
        let key = keys::applied(self.group);
        let record = self
            .snapshot
            .get(Family::State, &key)?
            .ok_or(DatabaseError::Closed)?;
        let applied: Applied = records::decode(&key, &record)?;
        let key = |generation| keys::row(self.group, generation, &[]);
        let keys = key(applied.generation)..key(applied.generation.saturating_add(1));
        let rows = self.snapshot.rows(Family::State, keys, Caching::Skip);
        Ok((applied, rows))
    }

    pub(super) fn key(&self, key: &[u8]) -> Result<Vec<u8>, DatabaseError> {
        let generation = self.generation.ok_or(DatabaseError::Closed)?;
        Ok(keys::row(self.group, generation, key))
    }
}

impl View for StateView<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, TableError> {
        Ok(self.snapshot.get(Family::State, &self.key(key)?)?)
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
        Ok(rows.status()?)
    }
}
