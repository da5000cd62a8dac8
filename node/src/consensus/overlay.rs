//! The table that commands are applied to: changes in memory over the stored rows.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;

use super::view::StateView;
use crate::storage::database::DatabaseError;
use crate::storage::database::store::Batch;
use crate::storage::keys;
use crate::table::{Table, TableError, View, Visit};

const MAX_REMEMBERED_ROWS: usize = 4096;
const MAX_REMEMBERED_ROW_BYTES: usize = 512;

pub struct Overlay<'a> {
    stored: StateView<'a>,
    /// `None` is a deletion.
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// Operations read the same few rows again and again, and `stored` never changes.
    remembered: RefCell<HashMap<Vec<u8>, Option<Vec<u8>>>>,
    written_bytes: usize,
}

impl<'a> Overlay<'a> {
    pub fn new(stored: StateView<'a>) -> Self {
        Self {
            stored,
            changes: BTreeMap::new(),
            remembered: RefCell::default(),
            written_bytes: 0,
        }
    }

    pub fn written_bytes(&self) -> usize {
        self.written_bytes
    }

    pub fn into_batch(self) -> Result<Batch, DatabaseError> {
        let mut batch = Batch::default();
        for (key, change) in self.changes {
            let key = self.stored.key(&key)?;
            match change {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        Ok(batch)
    }
}

impl View for Overlay<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, TableError> {
        let mut remembered = self.remembered.borrow_mut();
        if let Some(known) = self.changes.get(key).or_else(|| remembered.get(key)) {
            return Ok(known.clone());
        }
        let value = self.stored.get(key)?;
        if key.len() + value.as_ref().map_or(0, Vec::len) <= MAX_REMEMBERED_ROW_BYTES {
            if remembered.len() == MAX_REMEMBERED_ROWS {
                remembered.clear();
            }
            remembered.insert(key.to_vec(), value.clone());
        }
        Ok(value)
    }

    fn walk(&self, start: &[u8], end: &[u8], limit: usize, visit: Visit) -> Result<(), TableError> {
        if start >= end || limit == 0 {
            return Ok(());
        }
        let bounds = (Bound::Included(start), Bound::Excluded(end));
        let mut changes = self.changes.range::<[u8], _>(bounds).peekable();
        let mut rows = self.stored.rows(start, end)?;
        let mut left = limit;
        while left > 0 {
            let stored = rows
                .item()
                .map(|(key, value)| (keys::key_of_row(key), value));
            let change = changes
                .next_if(|(changed, _)| stored.is_none_or(|(key, _)| changed.as_slice() <= key));
            let (row, used_stored) = match (change, stored) {
                (Some((changed, value)), _) => (
                    value.as_deref().map(|value| (changed.as_slice(), value)),
                    stored.is_some_and(|(key, _)| key == changed),
                ),
                (None, Some(row)) => (Some(row), true),
                (None, None) => break,
            };
            if let Some((key, value)) = row {
                visit(key, value)?;
                left -= 1;
            }
            if used_stored && left > 0 {
                rows.next();
            }
        }
        Ok(rows.status()?)
    }
}

impl Table for Overlay<'_> {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.written_bytes += key.len() + value.len();
        self.changes.insert(key, Some(value));
    }

    fn delete(&mut self, key: Vec<u8>) {
        self.written_bytes += key.len();
        self.changes.insert(key, None);
    }
}
