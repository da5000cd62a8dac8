//! For groups of which no replica is left: one node begins again from a saved table.
//!
//! The rows are first *staged*, apart from any replica, so an upload that is given up changes
//! nothing. They become the table while the node starts, when no replica is open.

use bytes::Bytes;
use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::limits::MIB;
use rdfs_common::wire::admin::{Digest, SavedShard};
use serde::Serialize;

use super::force_recovery::add_force_recovery;
use super::log::Log;
use super::records::{self, Applied, LogId, Membership, Position};
use crate::storage::database::store::{Batch, Caching, Family, Rows};
use crate::storage::database::{Database, DatabaseError};
use crate::storage::keys;

const BYTES_PER_WRITE: usize = MIB;

/// Only one at a time may be under way.
pub struct Staging<'a> {
    database: &'a Database,
    saved: SavedShard,
    digest: Digest,
}

impl<'a> Staging<'a> {
    pub async fn begin(database: &'a Database, saved: SavedShard) -> Result<Self, DatabaseError> {
        let (group, mut batch) = (GroupId::Shard(saved.shard), Batch::default());
        batch.delete(keys::staged(group));
        batch.delete_range(keys::staged_row(group, &[]), keys::past_staged_rows(group));
        database.write(batch).await?;
        let digest = Digest::default();
        Ok(Self {
            database,
            saved,
            digest,
        })
    }

    pub async fn add(&mut self, rows: &[(Bytes, Bytes)]) -> Result<(), DatabaseError> {
        let mut batch = Batch::default();
        for (key, value) in rows {
            self.digest.add(key, value);
            batch.put(
                keys::staged_row(GroupId::Shard(self.saved.shard), key),
                &value[..],
            );
        }
        self.database.write(batch).await
    }

    /// False if the rows are not those that were announced.
    pub async fn finish(self) -> Result<bool, DatabaseError> {
        let (term, index) = self.saved.end;
        if self.digest != self.saved.digest || !(LogId { term, index }).is_valid() {
            return Ok(false);
        }
        let mut batch = Batch::default();
        let key = keys::staged(GroupId::Shard(self.saved.shard));
        batch.put(key, records::encode(&self.saved)?);
        self.database.write_synced(batch).await.map(|()| true)
    }
}

pub fn is_staged(database: &Database, saved: &SavedShard) -> Result<bool, DatabaseError> {
    let key = keys::staged(GroupId::Shard(saved.shard));
    Ok(records::read(database, &key)? == Some(*saved))
}

/// Makes the staged table the shard's, with `me` as its only voter and `commands` logged. Once
/// that is done, it does nothing. The replica must not be open. It blocks, and syncs with the next
/// write that does.
pub fn restore<C: Serialize>(
    database: &Database,
    saved: &SavedShard,
    me: DiskId,
    commands: impl IntoIterator<Item = C>,
) -> Result<(), DatabaseError> {
    if !is_staged(database, saved)? {
        return Ok(());
    }
    let (group, generation) = (GroupId::Shard(saved.shard), new_generation());
    let start = keys::staged_row(group, &[]);
    let mut rows = rows(database, &start, &keys::past_staged_rows(group));
    let mut batch = Batch::default();
    while let Some((key, value)) = rows.item() {
        let key = key.get(start.len()..).unwrap_or_default();
        batch.put(keys::row(group, generation, key), value);
        if batch.bytes() >= BYTES_PER_WRITE {
            database.write_blocking(std::mem::take(&mut batch))?;
        }
        rows.next();
    }
    rows.status()?;
    batch.delete(keys::staged(group));
    begin_at(
        database,
        batch,
        group,
        me,
        (generation, saved.end),
        commands,
    )
}

/// The same from an empty table, for a group whose whole state one command sets.
pub fn restart<C: Serialize>(
    database: &Database,
    group: GroupId,
    me: DiskId,
    command: &C,
) -> Result<(), DatabaseError> {
    let table = (new_generation(), (0, 0));
    begin_at(database, Batch::default(), group, me, table, [command])
}

/// Deletes whatever is staged. It blocks.
pub fn clear_staged(database: &Database) -> Result<(), DatabaseError> {
    if rows(database, keys::FIRST_STAGED, keys::PAST_STAGED)
        .item()
        .is_none()
    {
        return Ok(());
    }
    let mut batch = Batch::default();
    batch.delete_range(keys::FIRST_STAGED, keys::PAST_STAGED);
    database.write_blocking(batch)
}

fn new_generation() -> u64 {
    fastrand::u64(1..u64::MAX)
}

fn rows<'a>(database: &'a Database, start: &[u8], end: &[u8]) -> Box<dyn Rows + 'a> {
    (database.store()).rows(Family::State, start.into()..end.into(), Caching::Skip)
}

/// One write does it all, so no crash leaves the old table serving without `commands`. The log
/// counts as purged up to the table, so every other replica is sent the table whole.
fn begin_at<C: Serialize>(
    database: &Database,
    mut batch: Batch,
    group: GroupId,
    me: DiskId,
    (generation, (term, index)): (u64, (u64, u64)),
    commands: impl IntoIterator<Item = C>,
) -> Result<(), DatabaseError> {
    // The first entry of any log is at (0, 0), and a replica may still have that one.
    let last = LogId { term, index }.max(LogId { term: 1, index: 1 });
    let position = Position {
        last: Some(last),
        membership_id: Some(last),
        membership: Membership::alone(me),
    };
    Log::unmeasured(database, group).erase(&mut batch);
    batch.put(keys::purged(group), records::encode(&last)?);
    batch.put(
        keys::applied(group),
        records::encode(&Applied {
            generation,
            position,
        })?,
    );
    batch.put(keys::replica(group), []);
    add_force_recovery(&mut batch, database, group, me, last, commands)?;
    database.write_blocking(batch)
}
