//! The one RocksDB that holds every group's log and state.
//!
//! All writes go to one write-ahead log, in order, and a crash keeps a prefix of them. So one sync
//! serves every group, and a write that can be made again from earlier ones needs none.

mod engine;
mod error;
mod options;
mod progress;
mod shrinking;
#[cfg(test)]
mod tests;
mod watermark;

use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, mem};

use rdfs_common::ids::{DiskId, GroupId};
use rocksdb::{ColumnFamily, DB, ReadOptions, WriteBatch};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};

use self::engine::Engine;
pub use self::error::DatabaseError;
pub use self::progress::Outdated;
pub use self::shrinking::Pressure;
use super::data_dir::DataDir;
use super::keys;
use crate::table::decode_whole;

/// Writers wait once this many are queued for a sync.
const MAX_WAITING_SYNCS: usize = 4096;

/// Runs on the syncing thread, so it must be quick and must not own a [`Database`].
type OnSynced = Box<dyn FnOnce(Result<(), DatabaseError>) + Send>;

#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    engine: Arc<Engine>,
    // Fields drop in order: closing the queue ends the thread, which is then joined.
    syncs: mpsc::Sender<OnSynced>,
    _syncer: JoinOnDrop,
}

struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            // A panic there has been printed already.
            let _ = thread.join();
        }
    }
}

impl Database {
    pub fn open(directory: &DataDir) -> Result<Self, DatabaseError> {
        let engine = Arc::new(Engine::open(&directory.database_path(), directory.disk())?);
        let (syncs, queue) = mpsc::channel(MAX_WAITING_SYNCS);
        let syncer = thread::Builder::new().name("rdfs-sync".into()).spawn({
            let engine = engine.clone();
            move || sync_in_groups(&engine, queue)
        })?;
        let this = Self(Arc::new(Shared {
            engine,
            syncs,
            _syncer: JoinOnDrop(Some(syncer)),
        }));
        this.fit_to_disk()?;
        Ok(this)
    }

    pub(super) fn create(path: &Path, disk: DiskId) -> Result<(), DatabaseError> {
        Engine::create(path, disk)
    }

    pub fn get_local(&self, key: &str) -> Result<Option<Vec<u8>>, DatabaseError> {
        Ok(self.rocks().get(keys::local(key))?)
    }

    /// A record of this node's own that [`Self::put_record`] stored.
    pub(crate) fn get_record<T: DeserializeOwned>(
        &self,
        key: &str,
    ) -> Result<Option<T>, DatabaseError> {
        // An empty value marks a record as removed.
        let bytes = self.get_local(key)?.filter(|bytes| !bytes.is_empty());
        let newer = || DatabaseError::NewerRecord(key.into());
        (bytes.map(|bytes| decode_whole(&bytes).ok_or_else(newer))).transpose()
    }

    /// Encodes a record for [`Self::put_local`].
    pub(crate) fn put_record(
        &self,
        key: &str,
        value: &impl Serialize,
    ) -> Result<(), DatabaseError> {
        self.put_local(key, &encode(value)?)
    }

    pub(crate) fn put_record_unsynced(
        &self,
        key: &str,
        value: &impl Serialize,
    ) -> Result<(), DatabaseError> {
        self.put_local_unsynced(key, &encode(value)?)
    }

    /// Stores a record of this node's own, and blocks until it is synced.
    pub fn put_local(&self, key: &str, value: &[u8]) -> Result<(), DatabaseError> {
        self.put_local_unsynced(key, value)?;
        self.0.engine.sync()
    }

    /// Like [`Self::put_local`], but it is synced only with some later write.
    pub fn put_local_unsynced(&self, key: &str, value: &[u8]) -> Result<(), DatabaseError> {
        let mut batch = WriteBatch::default();
        batch.put(keys::local(key), value);
        self.write_blocking(batch)
    }

    /// The removal is synced only with some later write.
    pub fn delete_local_unsynced(&self, key: &str) -> Result<(), DatabaseError> {
        let mut batch = WriteBatch::default();
        batch.delete(keys::local(key));
        self.write_blocking(batch)
    }

    /// The groups that have been opened here, and not retired since.
    pub fn groups(&self) -> Result<Vec<GroupId>, DatabaseError> {
        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound(keys::PAST_REPLICAS);
        let mut rows = self.rocks().raw_iterator_opt(options);
        let mut groups = Vec::new();
        rows.seek(keys::FIRST_REPLICA);
        while let Some(key) = rows.key() {
            groups.push(keys::group_of_replica(key).ok_or_else(|| DatabaseError::record(key))?);
            rows.next();
        }
        rows.status()?;
        Ok(groups)
    }

    /// Reads every row from its file and checks its checksum. It blocks for as long as that takes.
    pub fn verify(&self) -> Result<(), DatabaseError> {
        self.0.engine.verify()
    }

    /// Grows with each write.
    pub fn writes(&self) -> u64 {
        self.rocks().latest_sequence_number()
    }

    /// How long a sync takes at present. One slow sync alone does not raise it.
    pub fn sync_time(&self) -> Duration {
        self.0.engine.sync_time()
    }

    /// Frees what a burst of writes has left in memory, if that is much. It blocks.
    pub fn shed_memory(&self) -> Result<(), DatabaseError> {
        self.0.engine.shed_memory()
    }

    /// For reading. Its default column family holds everything but log entries.
    pub(crate) fn rocks(&self) -> &DB {
        self.0.engine.rocks()
    }

    pub(crate) fn log_family(&self) -> Result<&ColumnFamily, DatabaseError> {
        self.0.engine.family(options::LOG_FAMILY)
    }

    /// Writes without syncing. That takes microseconds and is done in place, unless RocksDB is
    /// holding writers back: that wait must not take a thread from the heartbeats.
    pub(crate) async fn write(&self, batch: WriteBatch) -> Result<(), DatabaseError> {
        let Some(batch) = self.0.engine.write_unless_stalled(batch)? else {
            return Ok(());
        };
        self.unblock(move |this| this.write_blocking(batch)).await
    }

    pub(crate) fn write_blocking(&self, batch: WriteBatch) -> Result<(), DatabaseError> {
        self.0.engine.write(batch)
    }

    /// Calls `on_synced` once everything written so far is on the disk, or cannot be.
    pub(crate) async fn after_sync(&self, on_synced: OnSynced) {
        if let Err(refused) = self.0.syncs.send(on_synced).await {
            refused.0(Err(DatabaseError::Closed));
        }
    }

    pub(crate) async fn write_synced(&self, batch: WriteBatch) -> Result<(), DatabaseError> {
        self.write(batch).await?;
        let (sender, synced) = oneshot::channel();
        self.after_sync(Box::new(|result| drop(sender.send(result))))
            .await;
        synced.await.unwrap_or(Err(DatabaseError::Closed))
    }

    /// Runs slow work on a thread that may block.
    pub(crate) async fn unblock<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, DatabaseError> + Send + 'static,
    ) -> Result<T, DatabaseError> {
        let this = self.clone();
        let done = tokio::task::spawn_blocking(move || work(&this)).await;
        done.unwrap_or(Err(DatabaseError::Closed))
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Database")
            .field(&self.rocks().path())
            .finish()
    }
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>, DatabaseError> {
    postcard::to_stdvec(value).map_err(|error| DatabaseError::Failed(error.to_string()))
}

fn sync_in_groups(engine: &Engine, mut queue: mpsc::Receiver<OnSynced>) {
    let mut waiting = Vec::new();
    while queue.blocking_recv_many(&mut waiting, MAX_WAITING_SYNCS) > 0 {
        let result = engine.sync();
        for on_synced in mem::take(&mut waiting) {
            on_synced(result.clone());
        }
    }
}
