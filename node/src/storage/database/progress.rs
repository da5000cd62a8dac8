//! How far a database has come, and the ways in which it can have gone back.

use std::path::Path;

use serde::{Deserialize, Serialize};
use thiserror::Error;

use super::{Database, DatabaseError};

/// Why a database that is not damaged must still not be used.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outdated {
    #[error("is from before a recovery or a restore that it had no part in")]
    MissedRecovery,
    #[error("is an older copy of the one that the other nodes have known")]
    RolledBack,
}

impl Database {
    /// Grows with each sync of new writes, and no crash lowers it.
    pub fn synced_writes(&self) -> u64 {
        self.0.engine.synced_writes()
    }

    /// Makes a new directory with the database as it is now, mostly of hard links. It blocks.
    pub fn copy_to(&self, path: &Path) -> Result<(), DatabaseError> {
        self.store().copy_to(path)
    }
}
