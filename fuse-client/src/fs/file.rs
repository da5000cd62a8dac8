//! What all of this mount's handles on one file share, and the upkeep of open files.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use rdfs_common::clock::Instant;
use rdfs_common::environment::unblock;
use rdfs_common::ids::{Ino, ShardId};
use tokio::sync::{Notify, OwnedSemaphorePermit, watch};
use tokio::time::{sleep, timeout};

use super::appends::OpenAppend;
use super::attributes::Pin;
use super::locks::LockQueue;
use super::sqlite::Guard;
use super::{Fs, HandleId};
use crate::cache::dirty::Dirty;
use crate::error::{Error, Result};

const UPKEEP_INTERVAL: Duration = Duration::from_millis(250);
/// Unsynced data is sent after this long at the latest.
const WRITE_DELAY: Duration = Duration::from_millis(750);
const REVALIDATIONS_AT_ONCE: usize = 64;

pub struct OpenFile {
    pub ino: Ino,
    pub state: Mutex<FileState>,
    /// How many of the sealed chunks have been committed or lost.
    pub retired: watch::Sender<u64>,
    revalidating: tokio::sync::Mutex<()>,
    fs: Weak<Fs>,
    _pin: Pin,
}

#[derive(Default)]
pub struct FileState {
    pub dirty: Dirty,
    /// When the open chunk was begun, and the memory that it may use.
    pub open_chunk: Option<(Instant, OwnedSemaphorePermit)>,
    pub append: OpenAppend,
    pub sealed: u64,
    /// Chunks up to this number were waiting behind one that failed. They are dropped, so that
    /// the file does not get later bytes with a gap before them.
    pub failed_through: u64,
    /// How many background writes have failed, and the last reason.
    pub failures: Option<(u64, Error)>,
    /// Owners that may hold locks, and the handles through which each took them.
    pub lock_owners: HashMap<u64, Vec<HandleId>>,
    pub lock_queue: LockQueue,
    pub guard: Option<Guard>,
    /// Handles that go through the kernel's page cache.
    pub cached_handles: usize,
    /// The first open has told the kernel to drop its pages, and it may not have done so yet.
    pub is_dropping_pages: bool,
    /// A fence took its locks or its writes. Its handles are of no more use.
    pub lost: bool,
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Some(fs) = self.fs.upgrade() {
            let mut files = fs.files.lock();
            if files
                .get(&self.ino)
                .is_some_and(|file| file.strong_count() == 0)
            {
                files.remove(&self.ino);
            }
        }
    }
}

impl OpenFile {
    pub fn ensure_not_fenced(&self) -> Result<()> {
        if self.state.lock().lost {
            Err(Error::Fenced)
        } else {
            Ok(())
        }
    }
}

impl Fs {
    pub(super) fn open_file(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.files.lock().get(&ino)?.upgrade()
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.files.lock().contains_key(&ino)
    }

    pub(super) fn open_files(&self) -> Vec<Arc<OpenFile>> {
        self.files
            .lock()
            .values()
            .filter_map(Weak::upgrade)
            .collect()
    }

    /// Also says whether the file was open already.
    pub(super) fn share_file(self: &Arc<Self>, pin: Pin) -> (Arc<OpenFile>, bool) {
        let mut files = self.files.lock();
        if let Some(file) = files.get(&pin.ino).and_then(Weak::upgrade) {
            return (file, true);
        }
        let (state, retired, revalidating) = Default::default();
        let file = Arc::new(OpenFile {
            ino: pin.ino,
            state,
            retired,
            revalidating,
            fs: Arc::downgrade(self),
            _pin: pin,
        });
        files.insert(file.ino, Arc::downgrade(&file));
        self.opened.notify_one();
        (file, false)
    }

    /// Files with no locks and no unstored writes carry on in the next session. The others can be opened anew.
    pub(super) fn lose_files(self: &Arc<Self>, shard: ShardId) {
        let mut files = self.open_files();
        files.retain(|file| file.ino.shard() == shard);
        for file in files {
            let state = file.state.lock();
            let is_lost = (self.remote.cache.lock().losses).has_unreported_fence(file.ino)
                || !state.dirty.is_empty()
                || !state.lock_owners.is_empty();
            let guarded = state.guard.clone().map(|guard| guard.files);
            drop(state);
            if is_lost {
                self.lose_file(&file);
            }
            // Another mount may be writing that database by now.
            for ino in guarded.into_iter().flatten() {
                self.open_file(ino).inspect(|file| self.lose_file(file));
            }
        }
    }

    fn lose_file(self: &Arc<Self>, file: &Arc<OpenFile>) {
        let mut state = file.state.lock();
        if std::mem::replace(&mut state.lost, true) {
            return;
        }
        if !state.dirty.is_empty() {
            (self.remote.cache.lock().losses).lose_writes(file.ino, Error::Fenced);
        }
        state.append.end();
        self.seal(file, &mut state);
        drop(state);
        self.files.lock().remove(&file.ino);
        let (fs, ino) = (self.clone(), file.ino);
        tokio::spawn(async move { fs.forget_pages(ino, 0).await });
    }

    pub async fn forget_pages(&self, ino: Ino, from: u64) {
        if let Some(kernel) = self.remote.kernel.get().cloned() {
            // Fails only while the runtime shuts down.
            let _ = unblock(move || kernel.forget_pages(ino, from)).await;
        }
    }

    /// Makes the kernel drop the file's pages if another mount may have changed it, or if `force`.
    pub(super) async fn revalidate(&self, file: &OpenFile, force: bool) -> Result<()> {
        let _one_at_a_time = file.revalidating.lock().await;
        if force {
            self.remote.cache.lock().set_pages(file.ino, None);
        }
        let data_version = self.stored_attr(file.ino).await?.data_version;
        if self
            .remote
            .cache
            .lock()
            .pages(file.ino)
            .is_none_or(|pages| pages < data_version)
        {
            self.forget_pages(file.ino, 0).await;
            self.remote
                .cache
                .lock()
                .set_pages(file.ino, Some(data_version));
        }
        Ok(())
    }

    /// The kernel serves cached pages without asking, so a reader that has the file open sees
    /// another mount's writes only because of this.
    pub(super) async fn upkeep(fs: Weak<Self>, opened: Arc<Notify>) {
        loop {
            sleep(UPKEEP_INTERVAL).await;
            let Some(fs) = fs.upgrade() else { return };
            let mut files = fs.open_files();
            if files.is_empty() {
                drop(fs);
                opened.notified().await;
                continue;
            }
            files.retain(|file| fs.upkeep_file(file));
            // A shard that is down must not starve the same files of other shards every time.
            fastrand::shuffle(&mut files);
            let revalidate = |file: Arc<OpenFile>| {
                let fs = fs.clone();
                // A file that cannot be checked now is tried again in the next round.
                async move {
                    drop(
                        tokio::spawn(async move {
                            timeout(UPKEEP_INTERVAL * 20, fs.revalidate(&file, false)).await
                        })
                        .await,
                    )
                }
            };
            let round = futures_util::stream::iter(files)
                .for_each_concurrent(REVALIDATIONS_AT_ONCE, revalidate);
            let _ = timeout(UPKEEP_INTERVAL, round).await;
        }
    }

    /// Sends data that has waited long enough, and says whether the kernel's pages may be stale.
    fn upkeep_file(self: &Arc<Self>, file: &Arc<OpenFile>) -> bool {
        let mut state = file.state.lock();
        if state
            .open_chunk
            .as_ref()
            .is_some_and(|(begun, _)| begun.elapsed() >= WRITE_DELAY)
        {
            self.seal(file, &mut state);
        }
        let has_pages = state.cached_handles > 0;
        drop(state);
        let mut cache = self.remote.cache.lock();
        let current = cache
            .attr(file.ino, Instant::now())
            .is_some_and(|attr| Some(attr.data_version) == cache.pages(file.ino));
        has_pages && !current && file.revalidating.try_lock().is_ok()
    }
}
