//! Readies the data directory of a stopped node for a restore.

use std::path::Path;

use super::{DataDir, DataDirError, Owner};
use crate::storage::database::{Database, DatabaseError};

const AWAITS_RESTORE: &str = "awaits-restore";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The database has never held a replica.
    Blank,
    /// Or missing.
    Damaged,
    Sound,
}

pub struct Salvage {
    directory: DataDir,
    pub condition: Condition,
}

impl Salvage {
    /// Reads the whole database.
    pub fn examine(path: &Path, owner: &Owner) -> Result<Self, DataDirError> {
        let directory = DataDir::open_salvaged(path, owner)?;
        let groups = Database::open(&directory)
            .and_then(|database| database.verify().and_then(|()| database.groups()));
        let condition = match groups {
            Ok(groups) if groups.is_empty() => Condition::Blank,
            Ok(_) => Condition::Sound,
            Err(error) if error.is_corruption() => Condition::Damaged,
            Err(error) => return Err(error.into()),
        };
        Ok(Self {
            directory,
            condition,
        })
    }

    /// Sets the database aside, unless it is blank: that would displace one set aside before.
    pub fn prepare(mut self) -> Result<(), DataDirError> {
        if self.condition != Condition::Blank {
            self.directory.start_over()?;
        }
        Ok(Database::open(&self.directory)?.put_local(AWAITS_RESTORE, &[])?)
    }
}

/// Whether the operator has said that this node is not one of a new cluster.
pub fn awaits_restore(database: &Database) -> Result<bool, DatabaseError> {
    Ok(database.get_local(AWAITS_RESTORE)?.is_some())
}
