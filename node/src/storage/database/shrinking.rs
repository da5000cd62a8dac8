//! The database on a disk that is nearly full. A deleted row frees its space only once it is
//! compacted, which RocksDB does only as more is written, and a full disk takes no more writes.

use super::store::Family;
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
    /// It blocks.
    pub fn pressure(&self) -> Result<Pressure, DatabaseError> {
        let path = self.0.engine.path();
        let (_, free_bytes) = space::measure(path)?;
        Ok(Pressure::of(
            free_bytes,
            space::reserve(path)?,
            self.store().bytes(Family::Log)?,
            self.store().bytes(Family::State)?,
        ))
    }

    /// Frees the space of purged entries and of deleted rows. It blocks for as long as that takes.
    pub fn shrink(&self, pressure: Pressure) -> Result<(), DatabaseError> {
        self.store().shrink(pressure)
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
