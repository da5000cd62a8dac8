//! RocksDB as the database's [`Store`].

mod error;
pub(super) mod options;

use std::ops::Range;
use std::path::Path;

use rocksdb::checkpoint::Checkpoint;
use rocksdb::properties::{
    CUR_SIZE_ACTIVE_MEM_TABLE, CUR_SIZE_ALL_MEM_TABLES, TOTAL_SST_FILES_SIZE,
};
use rocksdb::{
    Cache, ColumnFamily, DB, DBRawIterator, DBRecoveryMode, ErrorKind, ReadOptions, Snapshot,
    WriteBatch, WriteOptions,
};

use super::store::{BadRecord, Batch, Caching, Change, Family, Opening, Reader, Row, Rows, Store};
use super::{DatabaseError, Pressure};

/// RocksDB's framing of a batch, and at most of each change in it.
const FRAMING_BYTES: usize = 16;

pub struct Rocks {
    db: DB,
    cache: Cache,
}

impl Rocks {
    pub fn open(path: &Path, how: Opening) -> Result<Self, DatabaseError> {
        #[allow(clippy::disallowed_methods, reason = "RocksDB is on the real disk")]
        if how != Opening::New && !path.join("CURRENT").try_exists()? {
            return Err(DatabaseError::Missing(path.to_owned()));
        }
        let mut options = options::database(match how {
            Opening::New => DBRecoveryMode::AbsoluteConsistency,
            Opening::Trial(bad_record) | Opening::Existing(bad_record) => match bad_record {
                BadRecord::EndsTheLog => DBRecoveryMode::PointInTime,
                BadRecord::IsDamage => DBRecoveryMode::TolerateCorruptedTailRecords,
            },
        });
        options.create_if_missing(how == Opening::New);
        options.create_missing_column_families(how == Opening::New);
        let cache = Cache::new_lru_cache(options::CACHE_BYTES);
        let families = options::families(&cache);
        let db = match how {
            Opening::Trial(_) => DB::open_cf_descriptors_read_only(&options, path, families, false),
            _ => DB::open_cf_descriptors(&options, path, families),
        };
        Ok(Self { db: db?, cache })
    }

    fn family(&self, family: Family) -> Result<&ColumnFamily, DatabaseError> {
        (self.db.cf_handle(options::name(family))).ok_or(DatabaseError::Closed)
    }

    fn encode(&self, batch: &Batch) -> Result<WriteBatch, DatabaseError> {
        let framing = FRAMING_BYTES * (batch.changes().len() + 1);
        let mut encoded = WriteBatch::with_capacity_bytes(batch.bytes() + framing);
        let (state, log) = (self.family(Family::State)?, self.family(Family::Log)?);
        for (family, change) in batch.changes() {
            let family = if *family == Family::Log { log } else { state };
            match change {
                Change::Put(key, value) => encoded.put_cf(family, key, value),
                Change::Delete(key) => encoded.delete_cf(family, key),
                Change::DeleteRange(keys) => {
                    encoded.delete_range_cf(family, &keys.start, &keys.end)
                }
            }
        }
        Ok(encoded)
    }

    /// The upper bound lets RocksDB stop there, rather than walk the deleted rows beyond it in
    /// search of a live one.
    fn scan(
        &self,
        family: Family,
        keys: Range<Vec<u8>>,
        caching: Caching,
        mut options: ReadOptions,
    ) -> Box<dyn Rows + '_> {
        options.set_iterate_upper_bound(keys.end);
        options.fill_cache(caching == Caching::Keep);
        Box::new(self.family(family).map(|family| {
            let mut rows = self.db.raw_iterator_cf_opt(family, options);
            rows.seek(keys.start);
            rows
        }))
    }

    fn empty_cache(&self) {
        let mut cache = self.cache.clone();
        cache.set_capacity(0);
        cache.set_capacity(options::CACHE_BYTES);
    }
}

impl Reader for Rocks {
    fn get(&self, family: Family, key: &[u8]) -> Result<Option<Vec<u8>>, DatabaseError> {
        match family {
            Family::State => Ok(self.db.get(key)?),
            Family::Log => Ok(self.db.get_cf(self.family(family)?, key)?),
        }
    }

    fn rows(&self, family: Family, keys: Range<Vec<u8>>, caching: Caching) -> Box<dyn Rows + '_> {
        self.scan(family, keys, caching, ReadOptions::default())
    }
}

struct Frozen<'a> {
    rocks: &'a Rocks,
    snapshot: Snapshot<'a>,
}

impl Reader for Frozen<'_> {
    fn get(&self, family: Family, key: &[u8]) -> Result<Option<Vec<u8>>, DatabaseError> {
        match family {
            Family::State => Ok(self.snapshot.get(key)?),
            Family::Log => Ok(self.snapshot.get_cf(self.rocks.family(family)?, key)?),
        }
    }

    fn rows(&self, family: Family, keys: Range<Vec<u8>>, caching: Caching) -> Box<dyn Rows + '_> {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.snapshot);
        self.rocks.scan(family, keys, caching, options)
    }
}

impl Rows for Result<DBRawIterator<'_>, DatabaseError> {
    fn item(&self) -> Option<(&[u8], &[u8])> {
        self.as_ref().ok()?.item()
    }

    fn next(&mut self) {
        if let Ok(rows) = self {
            rows.next();
        }
    }

    fn status(&self) -> Result<(), DatabaseError> {
        Ok(self.as_ref().map_err(Clone::clone)?.status()?)
    }
}

impl Store for Rocks {
    fn snapshot(&self) -> Box<dyn Reader + '_> {
        Box::new(Frozen {
            rocks: self,
            snapshot: self.db.snapshot(),
        })
    }

    fn last(&self, family: Family, keys: Range<Vec<u8>>) -> Result<Option<Row>, DatabaseError> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(keys.start);
        options.set_iterate_upper_bound(keys.end);
        options.fill_cache(false);
        let mut rows = self.db.raw_iterator_cf_opt(self.family(family)?, options);
        rows.seek_to_last();
        rows.status()?;
        Ok(rows.item().map(|(key, value)| (key.into(), value.into())))
    }

    fn write(&self, batch: &Batch) -> Result<(), DatabaseError> {
        Ok(self.db.write(self.encode(batch)?)?)
    }

    fn write_unless_stalled(&self, batch: &Batch) -> Result<bool, DatabaseError> {
        let mut options = WriteOptions::default();
        options.set_no_slowdown(true);
        match self.db.write_opt(self.encode(batch)?, &options) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == ErrorKind::Incomplete => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn sync(&self) -> Result<(), DatabaseError> {
        Ok(self.db.flush_wal(true)?)
    }

    fn writes(&self) -> u64 {
        self.db.latest_sequence_number()
    }

    fn verify(&self) -> Result<(), DatabaseError> {
        for family in Family::ALL {
            let family = self.family(family)?;
            // The WAL cannot be checked while it is open, but a flush makes it needless.
            self.db.flush_cf(family)?;
            // A cached block would hide damage to its file.
            self.empty_cache();
            let mut options = ReadOptions::default();
            options.fill_cache(false);
            // Deleted ranges would be skipped, and a compaction fails on damage in them too.
            #[allow(deprecated, reason = "nothing else reads every block of a file")]
            options.set_ignore_range_deletions(true);
            let mut rows = self.db.raw_iterator_cf_opt(family, options);
            rows.seek_to_first();
            while rows.valid() {
                rows.next();
            }
            rows.status()?;
        }
        Ok(())
    }

    fn copy_to(&self, path: &Path) -> Result<(), DatabaseError> {
        Ok(Checkpoint::new(&self.db)?.create_checkpoint(path)?)
    }

    fn bytes(&self, family: Family) -> Result<u64, DatabaseError> {
        let (family, mut bytes) = (self.family(family)?, 0);
        for property in [TOTAL_SST_FILES_SIZE, CUR_SIZE_ALL_MEM_TABLES] {
            let value = self.db.property_int_value_cf(family, property)?;
            bytes += value.unwrap_or(0);
        }
        Ok(bytes)
    }

    fn fit_to(&self, reserve_bytes: u64) -> Result<(), DatabaseError> {
        let sizes = options::sizes(reserve_bytes).map(|(name, bytes)| (name, bytes.to_string()));
        let mut settings = Vec::from_iter(sizes.iter().map(|(name, bytes)| (*name, &bytes[..])));
        settings.push(("disable_auto_compactions", "false"));
        for family in Family::ALL {
            self.db.set_options_cf(self.family(family)?, &settings)?;
        }
        Ok(())
    }

    fn shrink(&self, pressure: Pressure) -> Result<(), DatabaseError> {
        let (state, log) = (self.family(Family::State)?, self.family(Family::Log)?);
        let everything = None::<&[u8]>;
        // The write-ahead log goes only once both families are flushed.
        self.db.flush_cf(log)?;
        self.db.flush_cf(state)?;
        if pressure.on_logs {
            self.db.compact_range_cf(log, everything, everything);
        }
        let (mut files, name) = (self.db.live_files()?.into_iter(), options::STATE_FAMILY);
        if pressure.on_state
            && files.any(|file| file.column_family_name == name && file.num_deletions > 0)
        {
            self.db.compact_range_cf(state, everything, everything);
        }
        Ok(())
    }

    fn shed_memory(&self) -> Result<(), DatabaseError> {
        for family in Family::ALL {
            let family = self.family(family)?;
            let held = (self.db).property_int_value_cf(family, CUR_SIZE_ACTIVE_MEM_TABLE)?;
            if held.is_some_and(|bytes| bytes > options::RESTING_MEMTABLE_BYTES as u64) {
                self.db.flush_cf(family)?;
            }
        }
        if self.cache.get_usage() > options::RESTING_CACHE_BYTES {
            self.empty_cache();
        }
        Ok(())
    }
}
