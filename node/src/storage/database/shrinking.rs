//! The database on a disk that is nearly full. A deleted row frees its space only once it is
//! compacted, which RocksDB does only as more is written, and a full disk takes no more writes.

use rocksdb::properties::{CUR_SIZE_ALL_MEM_TABLES, TOTAL_SST_FILES_SIZE};

use super::options::{self, LOG_FAMILY, STATE_FAMILY};
use super::{Database, DatabaseError};
use crate::storage::blocks::space;

/// Less than this is not worth a flush.
const MIN_GAIN_BYTES: u64 = 1 << 20;

/// Which parts of the database are worth shrinking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pressure {
    pub on_logs: bool,
    pub on_state: bool,
}

impl Pressure {
    /// `free_bytes` are those beyond the reserve.
    fn of(free_bytes: u64, reserve_bytes: u64, log_bytes: u64, state_bytes: u64) -> Self {
        let matters = |bytes: u64| bytes >= MIN_GAIN_BYTES && free_bytes / 8 < bytes;
        Self {
            on_logs: matters(log_bytes),
            on_state: matters(state_bytes) && free_bytes / 4 < reserve_bytes,
        }
    }
}

impl Database {
    /// Sizes RocksDB's files so that a flush or a compaction fits in the disk's reserve, and lets
    /// compactions start.
    pub(super) fn fit_to_disk(&self) -> Result<(), DatabaseError> {
        let reserve_bytes = space::reserve(self.rocks().path())?;
        let sizes = options::sizes(reserve_bytes).map(|(name, bytes)| (name, bytes.to_string()));
        let mut settings = Vec::from_iter(sizes.iter().map(|(name, bytes)| (*name, &bytes[..])));
        settings.push(("disable_auto_compactions", "false"));
        for name in [STATE_FAMILY, LOG_FAMILY] {
            let family = self.0.engine.family(name)?;
            self.rocks().set_options_cf(family, &settings)?;
        }
        Ok(())
    }

    /// It blocks.
    pub fn pressure(&self) -> Result<Pressure, DatabaseError> {
        let path = self.rocks().path();
        let (_, free_bytes) = space::measure(path)?;
        Ok(Pressure::of(
            free_bytes,
            space::reserve(path)?,
            self.family_bytes(LOG_FAMILY)?,
            self.family_bytes(STATE_FAMILY)?,
        ))
    }

    /// Frees the space of purged entries and of deleted rows. It blocks for as long as that takes.
    pub fn shrink(&self, pressure: Pressure) -> Result<(), DatabaseError> {
        let (rocks, engine) = (self.rocks(), &self.0.engine);
        let everything = None::<&[u8]>;
        // The write-ahead log goes only once both families are flushed.
        for name in [LOG_FAMILY, STATE_FAMILY] {
            rocks.flush_cf(engine.family(name)?)?;
        }
        if pressure.on_logs {
            rocks.compact_range_cf(engine.family(LOG_FAMILY)?, everything, everything);
        }
        let mut files = rocks.live_files()?.into_iter();
        if pressure.on_state
            && files.any(|file| file.column_family_name == STATE_FAMILY && file.num_deletions > 0)
        {
            rocks.compact_range_cf(engine.family(STATE_FAMILY)?, everything, everything);
        }
        Ok(())
    }

    fn family_bytes(&self, name: &str) -> Result<u64, DatabaseError> {
        let (family, mut bytes) = (self.0.engine.family(name)?, 0);
        for property in [TOTAL_SST_FILES_SIZE, CUR_SIZE_ALL_MEM_TABLES] {
            let value = self.rocks().property_int_value_cf(family, property)?;
            bytes += value.unwrap_or(0);
        }
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_large_beside_the_free_space_is_shrunk() {
        for (mib, on_logs, on_state) in [
            ([0, 26, 40, 30], true, true),
            ([0, 26, 0, 0], false, false),
            // A large database is not compacted over and over while its disk has room.
            ([90_000, 16_000, 48, 90_000], false, false),
            ([20_000, 16_000, 48, 90_000], false, true),
        ] {
            let [free, reserve, log, state] = mib.map(|mib: u64| mib << 20);
            let expected = Pressure { on_logs, on_state };
            assert_eq!(Pressure::of(free, reserve, log, state), expected);
        }
    }
}
