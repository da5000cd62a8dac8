//! A drive's stand-in for RocksDB.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;

use rdfs_node::storage::DatabaseError;
use rdfs_node::storage::database::Pressure;
use rdfs_node::storage::database::store::{
    Batch, Caching, Family, Opening, Reader, Row, Rows, Store,
};
use rdfs_node::storage::disk::{Disk, USUAL_MODE};

use super::files::Handle;
use super::image::Inode;
use super::table::{Scan, Snapshot, Table, TableDamage};
use super::{Drive, TABLE_FILE};

const READS_PER_DAMAGED_READ: u32 = 200;
const WRITES_PER_STALL: u32 = 500;
/// RocksDB needs room for a new log and manifest.
const OPENING_BYTES: u64 = 64 << 10;

pub struct SimulatedStore(Handle);

fn damaged() -> DatabaseError {
    DatabaseError::DamagedFile("Corruption: block checksum mismatch".into())
}

/// Makes a directory with a synced table in it.
fn create(drive: &Drive, path: &Path, mut table: Table) -> io::Result<()> {
    drive.create_directory(path, USUAL_MODE)?;
    let mut state = drive.change(OPENING_BYTES)?;
    let (place, _) = state.image.place(&path.join(TABLE_FILE))?;
    let directory = place.0;
    table.sync();
    state.image.create(place, Inode::Table(table));
    state.image.sync(directory)
}

impl SimulatedStore {
    pub fn open(drive: &Drive, path: &Path, how: Opening) -> Result<Self, DatabaseError> {
        if how == Opening::New {
            create(drive, path, Table::default())?;
        }
        let found = drive.state.lock().image.find(&path.join(TABLE_FILE));
        let number = found.map_err(|_| DatabaseError::Missing(path.to_owned()))?;
        let store = Self(drive.handle(number));
        if store.with_table(|table| table.damage)? == Some(TableDamage::InManifest) {
            return Err(damaged());
        }
        if !matches!(how, Opening::Trial(_)) {
            store.0.take_lock()?;
            store.0.change(OPENING_BYTES)?.sync(number)?;
        }
        Ok(store)
    }

    fn with_table<T>(&self, work: impl FnOnce(&mut Table) -> T) -> io::Result<T> {
        match self.0.state()?.image.inode_mut(self.0.number)? {
            Inode::Table(table) => Ok(work(table)),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }

    fn one_in(&self, times: u32) -> bool {
        self.0
            .state()
            .is_ok_and(|mut state| state.rng.u32(..times) == 0)
    }

    fn read(&self) -> Result<Snapshot, DatabaseError> {
        let (rows, damage) = self.with_table(|table| (table.rows.clone(), table.damage))?;
        match damage == Some(TableDamage::InOneFile) && self.one_in(READS_PER_DAMAGED_READ) {
            true => Err(damaged()),
            false => Ok(rows),
        }
    }
}

impl Reader for SimulatedStore {
    fn get(&self, family: Family, key: &[u8]) -> Result<Option<Vec<u8>>, DatabaseError> {
        self.read()?.get(family, key)
    }

    fn rows(&self, family: Family, keys: Range<Vec<u8>>, _: Caching) -> Box<dyn Rows + '_> {
        Box::new(
            self.read()
                .map_or_else(Scan::failed, |rows| rows.scan(family, keys)),
        )
    }
}

/// A snapshot of a store that may have met its damage.
struct Attempted(Result<Snapshot, DatabaseError>);

impl Reader for Attempted {
    fn get(&self, family: Family, key: &[u8]) -> Result<Option<Vec<u8>>, DatabaseError> {
        self.0.as_ref().map_err(Clone::clone)?.get(family, key)
    }

    fn rows(&self, family: Family, keys: Range<Vec<u8>>, _: Caching) -> Box<dyn Rows + '_> {
        Box::new(
            self.0
                .clone()
                .map_or_else(Scan::failed, |rows| rows.scan(family, keys)),
        )
    }
}

impl Store for SimulatedStore {
    fn snapshot(&self) -> Box<dyn Reader + '_> {
        Box::new(Attempted(self.read()))
    }

    fn last(&self, family: Family, keys: Range<Vec<u8>>) -> Result<Option<Row>, DatabaseError> {
        let rows = self.read()?;
        let last = rows.range(family, &keys).next_back();
        Ok(last.map(|(key, value)| (key.to_vec(), value.to_vec())))
    }

    fn write(&self, batch: &Batch) -> Result<(), DatabaseError> {
        drop(self.0.change(batch.bytes() as u64)?);
        Ok(self.with_table(|table| table.write(batch))?)
    }

    fn write_unless_stalled(&self, batch: &Batch) -> Result<bool, DatabaseError> {
        match self.one_in(WRITES_PER_STALL) {
            true => Ok(false),
            false => self.write(batch).map(|()| true),
        }
    }

    fn sync(&self) -> Result<(), DatabaseError> {
        Ok(self.0.change(0)?.sync(self.0.number)?)
    }

    fn writes(&self) -> u64 {
        self.with_table(|table| table.writes).unwrap_or(0)
    }

    fn verify(&self) -> Result<(), DatabaseError> {
        self.sync()?;
        match self.with_table(|table| table.damage)? {
            Some(TableDamage::InOneFile) => Err(damaged()),
            _ => Ok(()),
        }
    }

    fn copy_to(&self, path: &Path) -> Result<(), DatabaseError> {
        Ok(create(
            self.0.drive,
            path,
            self.with_table(|table| table.clone())?,
        )?)
    }

    fn bytes(&self, family: Family) -> Result<u64, DatabaseError> {
        Ok(self.with_table(|table| table.bytes_of(family))?)
    }

    /// It has no housekeeping to bound.
    fn fit_to(&self, _: u64) -> Result<(), DatabaseError> {
        Ok(())
    }

    /// A deleted row is freed at once, so only the flush is left.
    fn shrink(&self, _: Pressure) -> Result<(), DatabaseError> {
        self.sync()
    }

    /// It has no cache.
    fn shed_memory(&self) -> Result<(), DatabaseError> {
        Ok(())
    }
}
