//! Opening, writing and syncing the store.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::ids::DiskId;
use rustix::io::Errno;
use tokio::sync::SetOnce;

use super::DatabaseError;
use super::store::{BadRecord, Batch, Family, Opening, Store};
use super::watermark::{self, Watermark};
use crate::fault;
use crate::storage::blocks::space;
use crate::storage::disk::disk;
use crate::storage::keys;

pub struct Engine {
    store: Box<dyn Store>,
    path: PathBuf,
    /// Held across a sync: the kernel reports a failure to only one of two that overlap.
    watermark: Mutex<Watermark>,
    /// A copy of the watermark that can be read during a sync.
    synced_writes: AtomicU64,
    /// How long the last two syncs of new writes took.
    sync_times: Mutex<[Duration; 2]>,
    /// After a failed sync the kernel may drop the pages and let the next sync succeed, so the
    /// first failure stands until the database is opened again.
    failure: SetOnce<DatabaseError>,
}

impl Engine {
    pub fn create(path: &Path, id: DiskId) -> Result<(), DatabaseError> {
        let store = disk().open_store(path, Opening::New)?;
        let mut batch = Batch::default();
        batch.put(keys::DISK, id.0.to_be_bytes());
        store.write(&batch)?;
        store.sync()?;
        Watermark::open(path, store.writes())?;
        Ok(())
    }

    pub fn open(path: &Path, id: DiskId) -> Result<Self, DatabaseError> {
        let synced = Watermark::read(path).or_else(|error| without_watermark(path, error))?;
        let bad_record = match synced {
            Some(_) => BadRecord::EndsTheLog,
            // With nothing to check against, any bad checksum has to count as damage.
            None => BadRecord::IsDamage,
        };

        // Opening for writing discards what follows the damage, which may be someone's last copy.
        let trial = disk().open_store(path, Opening::Trial(bad_record))?;
        require_writes(&*trial, synced)?;
        if trial.get(Family::State, keys::DISK)?.as_deref() != Some(&id.0.to_be_bytes()) {
            return Err(DatabaseError::Misplaced(path.to_owned()));
        }
        drop(trial);

        let store = disk().open_store(path, Opening::Existing(bad_record))?;
        require_writes(&*store, synced)?;
        let watermark = Watermark::open(path, store.writes())?;
        store.fit_to(space::reserve(path)?)?;
        Ok(Self {
            synced_writes: store.writes().into(),
            sync_times: Mutex::default(),
            store,
            path: path.to_owned(),
            watermark: Mutex::new(watermark),
            failure: SetOnce::new(),
        })
    }

    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn write(&self, batch: &Batch) -> Result<(), DatabaseError> {
        self.unless_failed(|| self.store.write(batch))
    }

    /// False if writing would have to wait for a flush or a compaction.
    pub fn write_unless_stalled(&self, batch: &Batch) -> Result<bool, DatabaseError> {
        self.unless_failed(|| self.store.write_unless_stalled(batch))
    }

    pub fn sync(&self) -> Result<(), DatabaseError> {
        if fault::is_on(fault::NO_SYNC) || fault::is_on(fault::NO_WAL_SYNC) {
            return Ok(());
        }
        let mut watermark = self.watermark.lock();
        self.unless_failed(|| {
            let written = self.store.writes();
            let start = Instant::now();
            self.store.sync()?;
            if self.synced_writes.swap(written, Ordering::Release) < written {
                let mut times = self.sync_times.lock();
                *times = [times[1], start.elapsed()];
            }
            Ok(watermark.set(written)?)
        })
    }

    pub fn synced_writes(&self) -> u64 {
        self.synced_writes.load(Ordering::Acquire)
    }

    pub fn sync_time(&self) -> Duration {
        let [earlier, later] = *self.sync_times.lock();
        earlier.min(later)
    }

    pub async fn failure(&self) -> DatabaseError {
        self.failure.wait().await.clone()
    }

    fn unless_failed<T>(
        &self,
        work: impl FnOnce() -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => work().inspect_err(|error| drop(self.failure.set(error.clone()))),
        }
    }
}

/// A watermark that the disk cannot read counts as lost. It is removed, as writing a part of its
/// page would need to read the rest.
fn without_watermark(path: &Path, error: io::Error) -> io::Result<Option<u64>> {
    match Errno::from_io_error(&error) {
        Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN) => disk()
            .remove_file(&path.join(watermark::FILE))
            .map(|()| None),
        _ => Err(error),
    }
}

fn require_writes(store: &dyn Store, synced: Option<u64>) -> Result<(), DatabaseError> {
    let recovered = store.writes();
    match synced {
        Some(synced) if recovered < synced => Err(DatabaseError::LostWrites { synced, recovered }),
        _ => Ok(()),
    }
}
