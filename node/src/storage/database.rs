//! The one RocksDB that holds every group's log and state.
//!
//! All writes go to one write-ahead log, in order, and a crash keeps a prefix of them. So one sync
//! serves every group, and a write that can be made again from earlier ones needs none.

mod engine;
mod error;
mod progress;
pub(super) mod rocks;
mod shrinking;
pub mod store;
mod syncer;
#[cfg(test)]
mod tests;
mod watermark;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rdfs_common::environment::unblock;
use rdfs_common::ids::{DiskId, GroupId};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use self::engine::Engine;
pub use self::error::DatabaseError;
pub use self::progress::Outdated;
pub use self::shrinking::Pressure;
use self::store::{Batch, Caching, Family, Store};
use self::syncer::{OnSynced, Syncer};
use super::data_dir::DataDir;
use super::keys;
use crate::table::decode_whole;

#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    engine: Arc<Engine>,
    syncer: Syncer,
}

impl Database {
    pub fn open(directory: &DataDir) -> Result<Self, DatabaseError> {
        let engine = Arc::new(Engine::open(&directory.database_path(), directory.disk())?);
        let syncer = Syncer::start(&engine)?;
        Ok(Self(Arc::new(Shared { engine, syncer })))
    }

    pub(super) fn create(path: &Path, disk: DiskId) -> Result<(), DatabaseError> {
        Engine::create(path, disk)
    }

    pub fn get_local(&self, key: &str) -> Result<Option<Vec<u8>>, DatabaseError> {
        self.store().get(Family::State, &keys::local(key))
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
        let mut batch = Batch::default();
        batch.put(keys::local(key), value);
        self.write_blocking(batch)
    }

    /// The removal is synced only with some later write.
    pub fn delete_local_unsynced(&self, key: &str) -> Result<(), DatabaseError> {
        let mut batch = Batch::default();
        batch.delete(keys::local(key));
        self.write_blocking(batch)
    }

    /// The groups that have been opened here, and not retired since.
    pub fn groups(&self) -> Result<Vec<GroupId>, DatabaseError> {
        let replicas = keys::FIRST_REPLICA.into()..keys::PAST_REPLICAS.into();
        let mut rows = self.store().rows(Family::State, replicas, Caching::Keep);
        let mut groups = Vec::new();
        while let Some((key, _)) = rows.item() {
            groups.push(keys::group_of_replica(key).ok_or_else(|| DatabaseError::record(key))?);
            rows.next();
        }
        rows.status()?;
        Ok(groups)
    }

    /// Reads every row from its file and checks its checksum. It blocks for as long as that takes.
    pub fn verify(&self) -> Result<(), DatabaseError> {
        self.store().verify()
    }

    /// Grows with each write.
    pub fn writes(&self) -> u64 {
        self.store().writes()
    }

    /// How long a sync takes at present. One slow sync alone does not raise it.
    pub fn sync_time(&self) -> Duration {
        self.0.engine.sync_time()
    }

    /// Frees what a burst of writes has left in memory, if that is much. It blocks.
    pub fn shed_memory(&self) -> Result<(), DatabaseError> {
        self.store().shed_memory()
    }

    /// Returns once a write or a sync has failed. All later ones fail too, until it is opened again.
    pub(crate) async fn failure(&self) -> DatabaseError {
        self.0.engine.failure().await
    }

    /// For reading.
    pub(crate) fn store(&self) -> &dyn Store {
        self.0.engine.store()
    }

    /// Writes without syncing. That takes microseconds and is done in place, unless RocksDB is
    /// holding writers back: that wait must not take a thread from the heartbeats.
    pub(crate) async fn write(&self, batch: Batch) -> Result<(), DatabaseError> {
        if self.0.engine.write_unless_stalled(&batch)? {
            return Ok(());
        }
        self.unblock(move |this| this.write_blocking(batch)).await
    }

    pub(crate) fn write_blocking(&self, batch: Batch) -> Result<(), DatabaseError> {
        self.0.engine.write(&batch)
    }

    /// Calls `on_synced` once everything written so far is on the disk, or cannot be.
    pub(crate) async fn after_sync(&self, on_synced: OnSynced) {
        self.0.syncer.after_sync(on_synced).await;
    }

    pub(crate) async fn write_synced(&self, batch: Batch) -> Result<(), DatabaseError> {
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
        let done = unblock(move || work(&this)).await;
        done.unwrap_or(Err(DatabaseError::Closed))
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Database")
            .field(&self.0.engine.path())
            .finish()
    }
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>, DatabaseError> {
    postcard::to_stdvec(value).map_err(|error| DatabaseError::Failed(error.to_string()))
}
