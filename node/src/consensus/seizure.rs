//! For groups that have lost their voters for good: one survivor takes over alone.

use rdfs_common::ids::{DiskId, GroupId};
use rocksdb::WriteBatch;

use super::log::Log;
use super::records::{self, Entry, LogId, Membership, Payload, Vote};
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

/// Logs that `me` is the only voter, and then `command`. Whatever the lost voters committed
/// beyond this log is given up. The replica must not be open. It blocks, and syncs with the next
/// write that does.
pub fn seize<C: serde::Serialize>(
    database: &Database,
    group: GroupId,
    me: DiskId,
    command: &C,
) -> Result<(), DatabaseError> {
    let log = Log::unmeasured(database, group);
    let Some(last) = log.last()? else {
        return Ok(());
    };
    let term = last.term.max(log.vote()?.map_or(0, |vote| vote.term)) + TERM_LEAP;
    let command =
        postcard::to_stdvec(command).map_err(|error| DatabaseError::Failed(error.to_string()))?;
    let mut batch = WriteBatch::default();
    for (index, payload) in (last.index + 1..).zip([
        Payload::Membership(Membership::alone(me)),
        Payload::Command(command.into()),
    ]) {
        let entry = Entry {
            id: LogId { term, index },
            payload,
        };
        batch.put_cf(
            database.log_family()?,
            keys::entry(group, index),
            records::encode(&entry)?,
        );
    }
    batch.put(
        keys::vote(group),
        records::encode(&Vote {
            term,
            candidate: me,
            won: false,
        })?,
    );
    database.write_blocking(batch)
}
