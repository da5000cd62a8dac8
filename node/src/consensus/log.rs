//! A group's log and vote in the database.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use rdfs_common::ids::GroupId;
use rdfs_common::limits::KIB;

use super::campaign::Postponement;
use super::records::{self, Applied, Entry, LogId, Vote};
use super::retention::Retention;
use super::types::{RaftEntry, RaftLogId, RaftVote, Types};
use crate::fault;
use crate::storage::database::store::{Batch, Caching, Change, Family};
use crate::storage::database::{Database, DatabaseError};
use crate::storage::keys;

/// A read for sending or applying ends with the entry that takes it past this.
pub const READ_BYTES: usize = 512 * KIB;
const WHOLE_LOG: Range<u64> = 0..u64::MAX;

#[derive(Clone)]
pub struct Log {
    database: Database,
    group: GroupId,
    pub retention: Arc<Retention>,
    pub postponement: Arc<Postponement>,
}

impl Log {
    /// Skips measuring the log, so it suits only a look at the log's ends.
    pub fn unmeasured(database: &Database, group: GroupId) -> Self {
        Self {
            database: database.clone(),
            group,
            retention: Arc::default(),
            postponement: Arc::default(),
        }
    }

    /// Reads the whole log, to learn its size. It blocks.
    pub fn open(database: &Database, group: GroupId) -> Result<Self, DatabaseError> {
        let log = Self::unmeasured(database, group);
        // If Raft were the first to read this, its error would not tell a newer format from damage.
        log.purged()?;
        let mut next = 0;
        loop {
            let entries = log.read(next..WHOLE_LOG.end, READ_BYTES)?;
            let Some(last) = entries.last() else { break };
            next = last.id.index.saturating_add(1);
            for entry in &entries {
                log.retention.appended(entry.id.index, entry.weight_bytes());
            }
        }
        Ok(log)
    }

    pub fn vote(&self) -> Result<Option<Vote>, DatabaseError> {
        records::read(&self.database, &keys::vote(self.group))
    }

    /// Gives the election that is under way as long as this disk's syncs call for.
    pub fn postpone_campaign(&self) {
        self.postponement.renew(self.database.sync_time());
    }

    pub fn last(&self) -> Result<Option<LogId>, DatabaseError> {
        let store = self.database.store();
        match store.last(Family::Log, self.keys(&WHOLE_LOG))? {
            Some((key, value)) => Ok(Some(records::decode::<Entry>(&key, &value)?.id)),
            None => self.purged(),
        }
    }

    /// The last entry that the group's table reflects.
    pub fn applied(&self) -> Result<Option<LogId>, DatabaseError> {
        let applied: Option<Applied> = records::read(&self.database, &keys::applied(self.group))?;
        Ok(applied.and_then(|applied| applied.position.last))
    }

    /// Adds the deletion of every entry to `batch`. The vote stays.
    pub fn erase(&self, batch: &mut Batch) {
        batch.delete(keys::purged(self.group));
        self.remove(batch, WHOLE_LOG);
    }

    fn purged(&self) -> Result<Option<LogId>, DatabaseError> {
        records::read(&self.database, &keys::purged(self.group))
    }

    fn keys(&self, indexes: &Range<u64>) -> Range<Vec<u8>> {
        keys::entry(self.group, indexes.start)..keys::entry(self.group, indexes.end)
    }

    fn read(&self, indexes: Range<u64>, enough_bytes: usize) -> Result<Vec<Entry>, DatabaseError> {
        let mut entries: Vec<Entry> = Vec::new();
        if indexes.is_empty() {
            return Ok(entries);
        }
        // The usual case for a lone writer, and an iterator costs several times as much.
        if indexes.end - indexes.start == 1 {
            let key = keys::entry(self.group, indexes.start);
            let value = self.database.store().get(Family::Log, &key)?;
            return value
                .iter()
                .map(|value| decode_entry(&key, value))
                .collect();
        }
        let mut bytes = 0;
        let mut rows =
            (self.database.store()).rows(Family::Log, self.keys(&indexes), Caching::Skip);
        while let Some((key, value)) = rows.item() {
            entries.push(decode_entry(key, value)?);
            bytes += value.len();
            if bytes >= enough_bytes {
                break;
            }
            rows.next();
        }
        rows.status()?;
        Ok(entries)
    }

    fn remove(&self, batch: &mut Batch, indexes: Range<u64>) {
        batch.add(Family::Log, Change::DeleteRange(self.keys(&indexes)));
        self.retention.removed(indexes);
    }
}

fn decode_entry(key: &[u8], value: &[u8]) -> Result<Entry, DatabaseError> {
    Some(records::decode::<Entry>(key, value)?)
        .filter(|entry| key.ends_with(&entry.id.index.to_be_bytes()))
        .ok_or_else(|| DatabaseError::record(key))
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => WHOLE_LOG.start,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => WHOLE_LOG.end,
    };
    start..end
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<RaftEntry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let entries = self.read(half_open(range), usize::MAX)?;
        Ok(entries.into_iter().map(Into::into).collect())
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<RaftEntry>> {
        let entries = self.read(start..end, READ_BYTES)?.into_iter();
        // If a purge has taken the start, the rest must not be sent in its place.
        let unbroken = entries
            .zip(start..end)
            .take_while(|(entry, index)| entry.id.index == *index);
        Ok(unbroken.map(|(entry, _)| entry.into()).collect())
    }

    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<RaftEntry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let log = &*self;
        let runs = stream::try_unfold(half_open(range), move |rest| async move {
            let entries = log.read(rest.clone(), READ_BYTES)?;
            let next = entries.last().map(|last| last.id.index.saturating_add(1));
            let run = stream::iter(entries.into_iter().map(|entry| Ok(entry.into())));
            io::Result::Ok(next.map(|next| (run, next..rest.end)))
        });
        runs.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<RaftVote>> {
        Ok(self.vote()?.map(Into::into))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(LogState {
            last_purged_log_id: self.purged()?.map(Into::into),
            last_log_id: self.last()?.map(Into::into),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &RaftVote) -> io::Result<()> {
        let mut batch = Batch::default();
        batch.put(keys::vote(self.group), records::encode(&Vote::from(*vote))?);
        self.database.write_synced(batch).await?;
        self.postpone_campaign();
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
        I::IntoIter: Send,
    {
        let mut batch = Batch::default();
        for entry in entries.into_iter().map(Entry::from) {
            let key = keys::entry(self.group, entry.id.index);
            batch.add(Family::Log, Change::Put(key, records::encode(&entry)?));
            self.retention
                .appended(entry.id.index, entry.weight_bytes());
        }
        self.database.write(batch).await?;
        let on_synced = |synced: Result<(), DatabaseError>| {
            flushed.io_completed(synced.map_err(Into::into));
        };
        self.database.after_sync(Box::new(on_synced)).await;
        Ok(())
    }

    /// Needs no sync: nothing is acknowledged until a later append is synced, and this with it.
    async fn truncate_after(&mut self, last: Option<RaftLogId>) -> io::Result<()> {
        let start = last.map_or(WHOLE_LOG.start, |last| last.index.saturating_add(1));
        if let Some(applied) = self.applied()?
            && !fault::is_on(fault::OLD_DISK_REJOINS)
            && !self
                .read(start..applied.index.saturating_add(1), 1)?
                .is_empty()
        {
            return Err(io::Error::other(format!(
                "its log was to be cut at entry {start}, and entry {} has been applied",
                applied.index
            )));
        }
        let mut batch = Batch::default();
        self.remove(&mut batch, start..WHOLE_LOG.end);
        Ok(self.database.write(batch).await?)
    }

    /// Needs no sync: the state that replaces these entries was written first, so no crash keeps
    /// the purge and loses the state.
    async fn purge(&mut self, last: RaftLogId) -> io::Result<()> {
        let start = self.purged()?.map_or(WHOLE_LOG.start, |id| id.index);
        let mut batch = Batch::default();
        self.remove(
            &mut batch,
            start.min(last.index)..last.index.saturating_add(1),
        );
        batch.put(
            keys::purged(self.group),
            records::encode(&LogId::from(last))?,
        );
        Ok(self.database.write(batch).await?)
    }
}
