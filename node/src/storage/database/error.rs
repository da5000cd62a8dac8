use std::io;
use std::path::PathBuf;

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
