use std::io;
use std::path::PathBuf;

use rocksdb::ErrorKind;
use thiserror::Error;

use super::Outdated;
use crate::table::{NEWER_FORMAT, TableError};

#[derive(Clone, Debug, Error)]
pub enum DatabaseError {
    #[error("the database {0} is missing")]
    Missing(PathBuf),
    #[error("the database {0} was not made for this data directory")]
    Misplaced(PathBuf),
    #[error("the database has lost synced writes: it had {synced} and now has {recovered}")]
    LostWrites { synced: u64, recovered: u64 },
    #[error("the database's record at key {0:02x?} is damaged")]
    DamagedRecord(Vec<u8>),
    #[error("the database's record at key {0:02x?} {NEWER_FORMAT}")]
    NewerRecord(Vec<u8>),
    #[error("the database is damaged: {0}")]
    DamagedFile(String),
    #[error("the database {0}")]
    Outdated(Outdated),
    #[error("the database failed: {0}")]
    Failed(String),
    #[error("the database is closed")]
    Closed,
}

impl DatabaseError {
    /// Whether what is stored is wrong, so that trying again cannot help.
    pub fn is_corruption(&self) -> bool {
        !matches!(self, Self::Failed(_) | Self::Closed | Self::NewerRecord(_))
    }

    /// RocksDB has no error code for this, only a message.
    pub fn is_out_of_space(&self) -> bool {
        matches!(self, Self::Failed(cause) if cause.contains("No space left") || cause.contains("quota exceeded"))
    }

    pub(crate) fn record(key: &[u8]) -> Self {
        Self::DamagedRecord(key.to_vec())
    }
}

impl From<rocksdb::Error> for DatabaseError {
    fn from(error: rocksdb::Error) -> Self {
        // RocksDB has no error code for these losses, only a message.
        let lost_a_file = ["No such file or directory", "Column family not found"]
            .iter()
            .any(|words| error.as_ref().contains(words));
        if lost_a_file || error.kind() == ErrorKind::Corruption || is_unreadable(error.as_ref()) {
            Self::DamagedFile(error.into_string())
        } else {
            Self::Failed(error.into_string())
        }
    }
}

/// Whether the disk could not give back what it was given. A write that fails is no such case:
/// what was stored before it is still sound.
fn is_unreadable(message: &str) -> bool {
    const CAUSES: [&str; 3] = [
        "Input/output error",
        "Bad message",
        "Structure needs cleaning",
    ];
    const READS: [&str; 6] = [
        "while pread",
        "while reading",
        "while opening a file for sequentially reading",
        "while open a file for random read",
        "while prefetching",
        "while stat a file",
    ];
    let lowered = message.to_lowercase();
    CAUSES.iter().any(|words| message.contains(words))
        && READS.iter().any(|words| lowered.contains(words))
}

impl From<io::Error> for DatabaseError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<DatabaseError> for io::Error {
    fn from(error: DatabaseError) -> Self {
        Self::other(error)
    }
}

impl From<DatabaseError> for TableError {
    fn from(error: DatabaseError) -> Self {
        match error {
            DatabaseError::DamagedRecord(key) => Self::Damaged(key),
            DatabaseError::NewerRecord(key) => Self::Newer(key),
            DatabaseError::Failed(cause) | DatabaseError::DamagedFile(cause) => {
                Self::Database(cause)
            }
            other => Self::Database(other.to_string()),
        }
    }
}
