//! The rows of a key-value store, and which of its writes a power failure could undo.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use rdfs_node::storage::DatabaseError;
use rdfs_node::storage::database::store::{Batch, Caching, Change, Family, Reader, Rows};

type Map = Arc<BTreeMap<Bytes, Bytes>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableDamage {
    /// Now and then a read meets it, and a check of everything always does.
    InOneFile,
    /// A running store does not notice, but it cannot be opened again.
    InManifest,
}

/// The rows at one moment. A copy costs nothing until the original is written.
#[derive(Clone, Default)]
pub struct Snapshot([Map; 2]);

#[derive(Clone)]
struct Undo {
    writes: u64,
    rows: Vec<(Family, Bytes, Option<Bytes>)>,
}

#[derive(Clone, Default)]
pub struct Table {
    pub rows: Snapshot,
    pub writes: u64,
    pub damage: Option<TableDamage>,
    bytes: [u64; 2],
    /// One for each batch, oldest first.
    unsynced: Vec<Undo>,
}

impl Table {
    pub fn write(&mut self, batch: &Batch) {
        let mut rows = Vec::new();
        for (family, change) in batch.changes() {
            let changed = match change {
                Change::Put(key, value) => vec![(key.clone().into(), Some(value.clone().into()))],
                Change::Delete(key) => vec![(key.clone().into(), None)],
                Change::DeleteRange(keys) => {
                    let found = self.rows.range(*family, keys);
                    found.map(|(key, _)| (key.clone(), None)).collect()
                }
            };
            for (key, value) in changed {
                rows.push((*family, Bytes::clone(&key), self.set(*family, key, value)));
            }
        }
        let writes = self.writes;
        self.unsynced.push(Undo { writes, rows });
        self.writes += batch.changes().len() as u64;
    }

    /// Returns the value that it had.
    fn set(&mut self, family: Family, key: Bytes, value: Option<Bytes>) -> Option<Bytes> {
        let key_bytes = key.len();
        let size = |value: &Option<Bytes>| value.as_ref().map_or(0, |it| key_bytes + it.len());
        let (map, added) = (
            Arc::make_mut(&mut self.rows.0[family as usize]),
            size(&value),
        );
        let old = match value {
            Some(value) => map.insert(key, value),
            None => map.remove(&key),
        };
        self.bytes[family as usize] += added as u64;
        self.bytes[family as usize] -= size(&old) as u64;
        old
    }

    pub fn sync(&mut self) {
        self.unsynced.clear();
    }

    pub fn lose_power(&mut self, rng: &mut Rng) {
        let kept = if rng.bool() {
            0
        } else {
            rng.usize(..=self.unsynced.len())
        };
        for undo in self.unsynced.split_off(kept).into_iter().rev() {
            self.writes = undo.writes;
            for (family, key, value) in undo.rows.into_iter().rev() {
                self.set(family, key, value);
            }
        }
        self.sync();
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.iter().sum()
    }

    pub fn bytes_of(&self, family: Family) -> u64 {
        self.bytes[family as usize]
    }
}

impl Snapshot {
    pub fn range(
        &self,
        family: Family,
        keys: &Range<Vec<u8>>,
    ) -> impl DoubleEndedIterator<Item = (&Bytes, &Bytes)> {
        let end = keys.end.as_slice().max(&keys.start);
        self.0[family as usize]
            .range::<[u8], _>((Bound::Included(&*keys.start), Bound::Excluded(end)))
    }

    pub fn scan(&self, family: Family, keys: Range<Vec<u8>>) -> Scan {
        let first = self.range(family, &keys).next();
        Scan {
            item: first.map(|(key, value)| (key.clone(), value.clone())),
            map: self.0[family as usize].clone(),
            end: keys.end,
            failure: None,
        }
    }
}

impl Reader for Snapshot {
    fn get(&self, family: Family, key: &[u8]) -> Result<Option<Vec<u8>>, DatabaseError> {
        Ok(self.0[family as usize].get(key).map(|value| value.to_vec()))
    }

    fn rows(&self, family: Family, keys: Range<Vec<u8>>, _: Caching) -> Box<dyn Rows + '_> {
        Box::new(self.scan(family, keys))
    }
}

#[derive(Default)]
pub struct Scan {
    map: Map,
    item: Option<(Bytes, Bytes)>,
    end: Vec<u8>,
    failure: Option<DatabaseError>,
}

impl Scan {
    pub fn failed(failure: DatabaseError) -> Self {
        Self {
            failure: Some(failure),
            ..Self::default()
        }
    }
}

impl Rows for Scan {
    fn item(&self) -> Option<(&[u8], &[u8])> {
        self.item
            .as_ref()
            .map(|(key, value)| (&key[..], &value[..]))
    }

    fn next(&mut self) {
        let (key, _) = self
            .item
            .take()
            .expect("RocksDB must not be asked past the end");
        let rest = (Bound::Excluded(&key[..]), Bound::Excluded(&self.end[..]));
        let next = self.map.range::<[u8], _>(rest).next();
        self.item = next.map(|(key, value)| (key.clone(), value.clone()));
    }

    fn status(&self) -> Result<(), DatabaseError> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}
