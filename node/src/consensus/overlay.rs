//! The table that commands are applied to: changes in memory over the stored rows.

use std::collections::BTreeMap;
use std::ops::Bound;

use rocksdb::WriteBatch;

use super::view::StateView;
use crate::storage::database::DatabaseError;
use crate::storage::keys;
use crate::table::{Row, Table, TableError, View};

pub struct Overlay<'a> {
    stored: StateView<'a>,
    /// `None` is a deletion.
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    written_bytes: usize,
}

impl<'a> Overlay<'a> {
    pub fn new(stored: StateView<'a>) -> Self {
        Self {
            stored,
            changes: BTreeMap::new(),
            written_bytes: 0,
        }
    }

    pub fn written_bytes(&self) -> usize {
        self.written_bytes
    }

    pub fn into_batch(self) -> Result<WriteBatch, DatabaseError> {
        let mut batch = WriteBatch::default();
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
        match self.changes.get(key) {
            Some(change) => Ok(change.clone()),
            None => self.stored.get(key),
        }
    }

    fn scan(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Vec<Row>, TableError> {
        let mut found = Vec::new();
        if start >= end || limit == 0 {
            return Ok(found);
        }
        let bounds = (Bound::Included(start), Bound::Excluded(end));
        let mut changes = self.changes.range::<[u8], _>(bounds).peekable();
        let mut rows = self.stored.rows(start, end)?;
        while found.len() < limit {
            let stored = rows
                .item()
                .map(|(key, value)| (keys::key_of_row(key), value));
            let change = changes
                .next_if(|(changed, _)| stored.is_none_or(|(key, _)| changed.as_slice() <= key));
            let used_stored = match (change, stored) {
                (Some((changed, value)), _) => {
                    found.extend(value.clone().map(|value| (changed.clone(), value)));
                    stored.is_some_and(|(key, _)| key == changed)
                }
                (None, Some((key, value))) => {
                    found.push((key.to_vec(), value.to_vec()));
                    true
                }
                (None, None) => break,
            };
            if used_stored && found.len() < limit {
                rows.next();
            }
        }
        rows.status().map_err(DatabaseError::from)?;
        Ok(found)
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
