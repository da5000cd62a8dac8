//! Opening, writing and syncing RocksDB.

use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::Mutex;
use rdfs_common::ids::DiskId;
use rocksdb::properties::CUR_SIZE_ACTIVE_MEM_TABLE;
use rocksdb::{
    Cache, ColumnFamily, DB, DBRecoveryMode, ErrorKind, ReadOptions, WriteBatch, WriteOptions,
};
use rustix::io::Errno;

use super::watermark::{self, Watermark};
use super::{DatabaseError, options};
use crate::fault;
use crate::storage::keys;

pub struct Engine {
    rocks: DB,
    cache: Cache,
    /// Held across a sync: the kernel reports a failure to only one of two that overlap.
    watermark: Mutex<Watermark>,
    /// A copy of the watermark that can be read during a sync.
    synced_writes: AtomicU64,
    /// How long the last two syncs of new writes took.
    sync_times: Mutex<[Duration; 2]>,
    /// After a failed sync the kernel may drop the pages and let the next sync succeed, so the
    /// first failure stands until the database is opened again.
    failure: OnceLock<DatabaseError>,
}

impl Engine {
    pub fn create(path: &Path, disk: DiskId) -> Result<(), DatabaseError> {
        let mut options = options::database(DBRecoveryMode::AbsoluteConsistency);
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        let cache = Cache::new_lru_cache(options::CACHE_BYTES);
        let rocks = DB::open_cf_descriptors(&options, path, options::families(&cache))?;
        rocks.put(keys::DISK, disk.0.to_be_bytes())?;
        rocks.flush_wal(true)?;
        Watermark::open(path, rocks.latest_sequence_number())?;
        Ok(())
    }

    pub fn open(path: &Path, disk: DiskId) -> Result<Self, DatabaseError> {
        if !path.join("CURRENT").try_exists()? {
            return Err(DatabaseError::Missing(path.to_owned()));
        }
        let synced = Watermark::read(path).or_else(|error| without_watermark(path, error))?;
        let options = options::database(match synced {
            Some(_) => DBRecoveryMode::PointInTime,
            // With nothing to check against, any bad checksum has to count as damage.
            None => DBRecoveryMode::TolerateCorruptedTailRecords,
        });
        let cache = Cache::new_lru_cache(options::CACHE_BYTES);
        let families = || options::families(&cache);

        // Opening for writing discards what follows the damage, which may be someone's last copy.
        let trial = DB::open_cf_descriptors_read_only(&options, path, families(), false)?;
        require_writes(&trial, synced)?;
        if trial.get(keys::DISK)?.as_deref() != Some(&disk.0.to_be_bytes()) {
            return Err(DatabaseError::Misplaced(path.to_owned()));
        }
        drop(trial);

        let rocks = DB::open_cf_descriptors(&options, path, families())?;
        require_writes(&rocks, synced)?;
        // Recovery has flushed what it found, so all of that is synced.
        let watermark = Watermark::open(path, rocks.latest_sequence_number())?;
        Ok(Self {
            synced_writes: rocks.latest_sequence_number().into(),
            sync_times: Mutex::default(),
            rocks,
            cache,
            watermark: Mutex::new(watermark),
            failure: OnceLock::new(),
        })
    }

    pub fn rocks(&self) -> &DB {
        &self.rocks
    }

    pub fn family(&self, name: &str) -> Result<&ColumnFamily, DatabaseError> {
        self.rocks.cf_handle(name).ok_or(DatabaseError::Closed)
    }

    pub fn write(&self, batch: WriteBatch) -> Result<(), DatabaseError> {
        self.unless_failed(|| Ok(self.rocks.write(batch)?))
    }

    /// Hands the batch back if writing it would have to wait for a flush or a compaction.
    pub fn write_unless_stalled(
        &self,
        batch: WriteBatch,
    ) -> Result<Option<WriteBatch>, DatabaseError> {
        let spare = batch.data().to_vec();
        let mut options = WriteOptions::default();
        options.set_no_slowdown(true);
        self.unless_failed(|| match self.rocks.write_opt(batch, &options) {
            Ok(()) => Ok(None),
            Err(error) if error.kind() == ErrorKind::Incomplete => {
                Ok(Some(WriteBatch::from_data(&spare)))
            }
            Err(error) => Err(error.into()),
        })
    }

    pub fn sync(&self) -> Result<(), DatabaseError> {
        if fault::is_on(fault::NO_SYNC) {
            return Ok(());
        }
        let mut watermark = self.watermark.lock();
        self.unless_failed(|| {
            let written = self.rocks.latest_sequence_number();
            let start = Instant::now();
            self.rocks.flush_wal(true)?;
            if self.synced_writes.swap(written, Ordering::Release) < written {
                let mut times = self.sync_times.lock();
                *times = [times[1], start.elapsed()];
            }
            Ok(watermark.set(written)?)
        })
    }

    pub fn synced_writes(&self) -> u64 {
        self.synced_writes.load(Ordering::Acquire)
    }

    pub fn sync_time(&self) -> Duration {
        let [earlier, later] = *self.sync_times.lock();
        earlier.min(later)
    }

    pub fn verify(&self) -> Result<(), DatabaseError> {
        for name in [options::STATE_FAMILY, options::LOG_FAMILY] {
            let family = self.family(name)?;
            // The WAL cannot be checked while it is open, but a flush makes it needless.
            self.rocks.flush_cf(family)?;
            // A cached block would hide damage to its file.
            self.empty_cache();

            let mut options = ReadOptions::default();
            options.fill_cache(false);
            // Deleted ranges would be skipped, and a compaction fails on damage in them too.
            #[allow(deprecated, reason = "nothing else reads every block of a file")]
            options.set_ignore_range_deletions(true);
            let mut rows = self.rocks.raw_iterator_cf_opt(family, options);
            rows.seek_to_first();
            while rows.valid() {
                rows.next();
            }
            rows.status()?;
        }
        Ok(())
    }

    pub fn shed_memory(&self) -> Result<(), DatabaseError> {
        for name in [options::STATE_FAMILY, options::LOG_FAMILY] {
            let family = self.family(name)?;
            let held = self
                .rocks
                .property_int_value_cf(family, CUR_SIZE_ACTIVE_MEM_TABLE)?;
            if held.is_some_and(|bytes| bytes > options::RESTING_MEMTABLE_BYTES as u64) {
                self.rocks.flush_cf(family)?;
            }
        }
        if self.cache.get_usage() > options::RESTING_CACHE_BYTES {
            self.empty_cache();
        }
        Ok(())
    }

    fn empty_cache(&self) {
        let mut cache = self.cache.clone();
        cache.set_capacity(0);
        cache.set_capacity(options::CACHE_BYTES);
    }

    fn unless_failed<T>(
        &self,
        work: impl FnOnce() -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => work().map_err(|error| self.failure.get_or_init(|| error).clone()),
        }
    }
}

/// A watermark that the disk cannot read counts as lost. It is removed, as writing a part of its
/// page would need to read the rest.
fn without_watermark(path: &Path, error: io::Error) -> io::Result<Option<u64>> {
    match Errno::from_io_error(&error) {
        Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN) => {
            fs::remove_file(path.join(watermark::FILE)).map(|()| None)
        }
        _ => Err(error),
    }
}

fn require_writes(rocks: &DB, synced: Option<u64>) -> Result<(), DatabaseError> {
    let recovered = rocks.latest_sequence_number();
    match synced {
        Some(synced) if recovered < synced => Err(DatabaseError::LostWrites { synced, recovered }),
        _ => Ok(()),
    }
}
