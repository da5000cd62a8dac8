//! Readies the data directory of a stopped node for a restore.

use std::path::Path;

use super::{DataDir, DataDirError, Owner};
use crate::storage::database::{Database, DatabaseError, Outdated};
use crate::storage::runs;

const AWAITS_RESTORE: &str = "awaits-restore";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The database has never held a replica.
    Blank,
    /// The database is damaged or missing.
    Damaged,
    Sound,
    Outdated(Outdated),
}

impl Condition {
    /// The condition of a database that failed to open with this error.
    pub(crate) fn after(error: &DatabaseError) -> Self {
        match error {
            DatabaseError::Outdated(how) => Self::Outdated(*how),
            _ => Self::Damaged,
        }
    }
}

pub struct Salvage {
    directory: DataDir,
    pub condition: Condition,
}

impl Salvage {
    /// Reads the whole database.
    pub fn examine(path: &Path, owner: &Owner) -> Result<Self, DataDirError> {
        let directory = DataDir::open_salvaged(path, owner)?;
        let contents = Database::open(&directory).and_then(|database| {
            database.verify()?;
            Ok((runs::outdated(&database)?, database.groups()?))
        });
        let condition = match contents {
            Ok((Some(how), _)) => Condition::Outdated(how),
            Ok((None, groups)) if groups.is_empty() => Condition::Blank,
            Ok(_) => Condition::Sound,
            Err(error) if error.is_corruption() => Condition::Damaged,
            Err(error) => return Err(error.into()),
        };
        Ok(Self {
            directory,
            condition,
        })
    }

    /// Sets the database aside, unless it is blank.
    pub fn prepare(mut self) -> Result<(), DataDirError> {
        if self.condition != Condition::Blank {
            set_aside(&mut self.directory, self.condition)?;
        }
        Ok(forbid_founding(&self.directory)?)
    }

    /// Lets an outdated database serve as it is.
    pub fn keep(self) -> Result<(), DataDirError> {
        Ok(runs::keep(&Database::open(&self.directory)?)?)
    }
}

/// Makes way for a new database.
pub(crate) fn set_aside(directory: &mut DataDir, condition: Condition) -> Result<(), DataDirError> {
    if condition == Condition::Outdated(Outdated::MissedRecovery) {
        directory.keep_blocks()?;
    }
    directory.start_over()
}

/// The database must not be open.
pub fn forbid_founding(directory: &DataDir) -> Result<(), DatabaseError> {
    Database::open(directory)?.put_local(AWAITS_RESTORE, &[])
}

/// Whether this node is known not to be one of a new cluster.
pub fn awaits_restore(database: &Database) -> Result<bool, DatabaseError> {
    Ok(database.get_local(AWAITS_RESTORE)?.is_some())
}
