//! For groups that have lost their voters for good: one survivor takes over alone.

use std::time::SystemTime;

use rdfs_common::ids::{DiskId, GroupId};

use super::floor::Floor;
use super::log::Log;
use super::records::{self, Entry, LogId, Membership, Payload, Vote};
use crate::policy::history::least_after_recovery;
use crate::storage::database::store::{Batch, Change, Family};
use crate::storage::database::{Database, DatabaseError};
use crate::storage::keys;

/// More elections than the lost voters can have held since, so that none of their terms recurs.
const TERM_LEAP: u64 = 1 << 24;

/// The term and index of the end of a group's log here.
pub fn log_end(database: &Database, group: GroupId) -> Result<Option<(u64, u64)>, DatabaseError> {
    Ok(Log::unmeasured(database, group)
        .last()?
        .map(|last| (last.term, last.index)))
}

/// The term and index of the last entry that a group's replica here has ever held: in its log, in
/// its table, or before it was retired.
pub fn log_reach(database: &Database, group: GroupId) -> Result<Option<(u64, u64)>, DatabaseError> {
    // Read in the order in which an entry moves between them, so that none is missed.
    let log = Log::unmeasured(database, group);
    let ends = [log.last()?, log.applied()?, Floor::read(database, group)?.0];
    Ok(ends
        .into_iter()
        .flatten()
        .max()
        .map(|last| (last.term, last.index)))
}

/// Logs that `me` is the only voter, and then `command`. Whatever the lost voters committed
/// beyond this log is given up. The replica must not be open. It blocks, and syncs with the next
/// write that does.
pub fn force_recover<C: serde::Serialize>(
    database: &Database,
    group: GroupId,
    me: DiskId,
    command: &C,
) -> Result<(), DatabaseError> {
    let Some(last) = Log::unmeasured(database, group).last()? else {
        return Ok(());
    };
    let mut batch = Batch::default();
    add_force_recovery(&mut batch, database, group, me, last, [command])?;
    database.write_blocking(batch)
}

/// Adds to `batch` the entries that follow `last`, and the vote of their term.
pub(super) fn add_force_recovery<C: serde::Serialize>(
    batch: &mut Batch,
    database: &Database,
    group: GroupId,
    me: DiskId,
    last: LogId,
    commands: impl IntoIterator<Item = C>,
) -> Result<(), DatabaseError> {
    let voted = Log::unmeasured(database, group).vote()?;
    let term = last.term.max(voted.map_or(0, |vote| vote.term)) + TERM_LEAP;
    let term = term.max(least_after_recovery(SystemTime::now(), TERM_LEAP));
    let mut payloads = vec![Payload::Membership(Membership::alone(me))];
    for command in commands {
        let bytes = postcard::to_stdvec(&command)
            .map_err(|error| DatabaseError::Failed(error.to_string()))?;
        payloads.push(Payload::Command(bytes.into()));
    }
    for (index, payload) in (last.index + 1..).zip(payloads) {
        let entry = Entry {
            id: LogId { term, index },
            payload,
        };
        let row = Change::Put(keys::entry(group, index), records::encode(&entry)?);
        batch.add(Family::Log, row);
    }
    let vote = Vote {
        term,
        candidate: me,
        won: false,
    };
    batch.put(keys::vote(group), records::encode(&vote)?);
    Ok(())
}
