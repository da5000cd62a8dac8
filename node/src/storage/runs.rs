//! What a node stores about its own runs, and about how far the other nodes' databases have come.

use std::time::{SystemTime, UNIX_EPOCH};

use rdfs_common::ids::DiskId;
use serde::{Deserialize, Serialize};

use crate::storage::database::Outdated;
use crate::storage::history::{Progress, Runs};
use crate::storage::{Database, DatabaseError};

const OWN: &str = "runs";
const OUTDATED: &str = "outdated";
/// More runs than any other image of the database can have had.
const RUN_LEAP: u64 = 1 << 20;

#[derive(Default, Serialize, Deserialize)]
pub struct Own {
    pub runs: Runs,
    /// The operator has said to use this database, however old it is.
    pub is_kept: bool,
}

/// It blocks until the new run is synced.
pub fn begin_run(database: &Database) -> Result<Own, DatabaseError> {
    let mut own: Own = database.get_record(OWN)?.unwrap_or_default();
    own.runs.begin(database.synced_writes(), fastrand::u64(..));
    let stored = Own {
        runs: own.runs.clone(),
        is_kept: false,
    };
    database.put_record(OWN, &stored)?;
    Ok(own)
}

pub fn outdated(database: &Database) -> Result<Option<Outdated>, DatabaseError> {
    Ok(database.get_record::<Option<Outdated>>(OUTDATED)?.flatten())
}

/// So that the database does not serve at the next start, when nobody may be there to object.
pub fn mark_outdated(database: &Database, how: Outdated) -> Result<(), DatabaseError> {
    database.put_record(OUTDATED, &Some(how))
}

/// Lets an outdated database serve again.
pub fn keep(database: &Database) -> Result<(), DatabaseError> {
    let own: Own = database.get_record(OWN)?.unwrap_or_default();
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    let number = own.runs.latest().number.saturating_add(RUN_LEAP);
    let kept = Own {
        runs: Runs::starting_at(number.max(now.unwrap_or_default().as_micros() as u64)),
        is_kept: true,
    };
    database.put_record(OWN, &kept)?;
    database.put_record(OUTDATED, &None::<Outdated>)
}

/// Notes another disk's progress, and returns what was noted before. A note of another run is
/// replaced only by a caller that has seen it. It blocks.
pub fn witness(
    database: &Database,
    disk: DiskId,
    now: Progress,
    replaces: Option<Progress>,
) -> Result<Option<Progress>, DatabaseError> {
    let key = format!("progress of {disk}");
    let noted: Option<Progress> = database.get_record(&key)?;
    match noted {
        // Were this synced, it would be progress of our own to tell of, and so on for ever.
        Some(noted) if noted.run == now.run && noted.synced_writes < now.synced_writes => {
            database.put_record_unsynced(&key, &now)?
        }
        Some(noted) if noted.run == now.run || Some(noted) != replaces => {}
        _ => database.put_record(&key, &now)?,
    }
    Ok(noted)
}
