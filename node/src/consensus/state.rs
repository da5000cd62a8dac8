//! Where a group's table is in the database.
//!
//! The rows live under a *generation*. A snapshot is written under a new one, unseen, and a single
//! write makes it current; rows of any other generation are left over, and are deleted.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use rdfs_common::ids::GroupId;

use super::comparison::DigestRequests;
use super::records::{self, Applied, Position};
use super::view::StateView;
use crate::storage::database::store::{Batch, Caching, Family};
use crate::storage::database::{Database, DatabaseError};
use crate::storage::keys;

const ALL_GENERATIONS: Range<u64> = 0..u64::MAX;

pub struct State {
    pub database: Database,
    pub group: GroupId,
    pub digest_requests: DigestRequests,
    /// The generation that views show, or `None` once the replica is retired. It changes before
    /// the rows that it named are deleted.
    shown: RwLock<Option<u64>>,
}

impl State {
    /// Clears away what a crash left of a snapshot, and notes that the group is here. It blocks.
    pub fn open(database: &Database, group: GroupId) -> Result<Arc<Self>, DatabaseError> {
        let state = Self {
            database: database.clone(),
            group,
            digest_requests: DigestRequests::default(),
            shown: RwLock::default(),
        };
        let current = state.applied()?.generation;
        *state.shown.write() = Some(current);
        let mut batch = Batch::default();
        let later = current.saturating_add(1)..ALL_GENERATIONS.end;
        for left_over in [ALL_GENERATIONS.start..current, later] {
            if state.has_rows(left_over.clone())? {
                state.remove(&mut batch, left_over);
            }
        }
        batch.put(keys::replica(group), []);
        database.write_blocking(batch)?;
        Ok(Arc::new(state))
    }

    pub fn applied(&self) -> Result<Applied, DatabaseError> {
        Ok(records::read(&self.database, &keys::applied(self.group))?.unwrap_or_default())
    }

    pub fn view(&self) -> StateView<'_> {
        let shown = self.shown.read();
        StateView::new(self.database.store().snapshot(), self.group, *shown)
    }

    /// Makes views fail, and adds the deletion of the whole table to `batch`.
    pub fn erase(&self, batch: &mut Batch) {
        *self.shown.write() = None;
        self.remove(batch, ALL_GENERATIONS);
        batch.delete(keys::applied(self.group));
        batch.delete(keys::replica(self.group));
    }

    fn has_rows(&self, generations: Range<u64>) -> Result<bool, DatabaseError> {
        let key = |generation| keys::row(self.group, generation, &[]);
        let keys = key(generations.start)..key(generations.end);
        let rows = (self.database.store()).rows(Family::State, keys, Caching::Keep);
        rows.status()?;
        Ok(rows.item().is_some())
    }

    fn remove(&self, batch: &mut Batch, generations: Range<u64>) {
        batch.delete_range(
            keys::row(self.group, generations.start, &[]),
            keys::row(self.group, generations.end, &[]),
        );
    }

    fn removal_of(&self, generation: u64) -> Batch {
        let mut batch = Batch::default();
        self.remove(&mut batch, generation..generation.saturating_add(1));
        batch
    }
}

/// A table being received. Its rows are deleted unless it is made current.
pub struct Staged {
    state: Arc<State>,
    generation: u64,
    needs_removal: bool,
}

impl Staged {
    pub fn new(state: &Arc<State>) -> Self {
        Self {
            state: state.clone(),
            generation: fastrand::u64(1..ALL_GENERATIONS.end),
            needs_removal: false,
        }
    }

    pub async fn put<T: AsRef<[u8]>>(&mut self, rows: &[(T, T)]) -> Result<(), DatabaseError> {
        self.needs_removal = true;
        let mut batch = Batch::default();
        for (key, value) in rows {
            batch.put(
                keys::row(self.state.group, self.generation, key.as_ref()),
                value.as_ref(),
            );
        }
        self.state.database.write(batch).await
    }

    pub async fn make_current(mut self, position: Position) -> Result<Applied, DatabaseError> {
        // Even a write that reports failure may reach the disk, and then these rows are the table.
        self.needs_removal = false;
        let state = &self.state;
        let old = state.applied()?.generation;
        let applied = Applied {
            generation: self.generation,
            position,
        };
        let mut batch = Batch::default();
        batch.put(keys::applied(state.group), records::encode(&applied)?);
        state.database.write_synced(batch).await?;
        *state.shown.write() = Some(self.generation);
        state.database.write(state.removal_of(old)).await?;
        Ok(applied)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if self.needs_removal {
            let removal = self.state.removal_of(self.generation);
            // If this fails, the next start clears the rows away.
            let _ = self.state.database.write_blocking(removal);
        }
    }
}
