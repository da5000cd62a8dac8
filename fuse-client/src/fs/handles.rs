//! Opening and closing files.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Attr;
use rdfs_common::limits::MAX_INLINE_BYTES;

use super::Fs;
use super::file::{FileState, OpenFile};
use crate::cache::read_ahead::ReadAhead;
use crate::error::{Error, Result};

pub type HandleId = u64;

/// A handle that goes on reading counts as one more access in each such interval.
const ACCESS_COUNT_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Bypasses the kernel's page cache, which would put an append where *this* mount thinks the
    /// file ends, and cut it at page borders.
    Append,
}

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: HandleId,
    /// Whether the pages that the kernel has of this file are still right.
    pub keep_pages: bool,
}

pub struct Handle {
    pub file: Arc<OpenFile>,
    pub access: Access,
    pub read_ahead: Mutex<ReadAhead>,
    /// The file's failures that `fsync` has reported through this handle. A `close` reports but
    /// does not count, since it may be a child process's, whose parent has yet to hear.
    synced_failures: AtomicU64,
    written_failures: AtomicU64,
    /// When it last counted as an access to its file.
    counted: Mutex<Option<Instant>>,
}

impl Handle {
    fn failure_since(&self, seen: u64) -> Option<(u64, Error)> {
        self.file
            .state
            .lock()
            .failures
            .filter(|(count, _)| *count > seen)
    }

    fn report(&self, seen: &AtomicU64) -> Result<()> {
        let Some((count, error)) = self.failure_since(seen.load(Ordering::Relaxed)) else {
            return Ok(());
        };
        seen.fetch_max(count, Ordering::Relaxed);
        self.written_failures.fetch_max(count, Ordering::Relaxed);
        Err(error)
    }

    /// Tells a writer early, so that it does not fill a full cluster for ever.
    pub fn report_to_writer(&self) -> Result<()> {
        self.report(&self.written_failures)
    }

    /// Whether [`Self::report_to_writer`] would fail. `state` is its file's.
    pub fn has_unreported_failure(&self, state: &FileState) -> bool {
        let seen = self.written_failures.load(Ordering::Relaxed);
        state.failures.is_some_and(|(count, _)| count > seen)
    }

    pub fn report_to_sync(&self) -> Result<()> {
        self.report(&self.synced_failures)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.file.state.lock().cached_handles -= usize::from(self.access != Access::Append);
    }
}

impl Fs {
    pub(super) fn next_handle(&self) -> HandleId {
        self.last_handle.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// Unlike [`Self::handle`], also returns a handle whose file was lost to a fence.
    pub(super) fn any_handle(&self, id: HandleId) -> Result<Arc<Handle>> {
        let handle = self.handles.lock().get(&id).cloned();
        handle.ok_or(Error::BadHandle)
    }

    pub(super) fn handle(&self, id: HandleId) -> Result<Arc<Handle>> {
        let handle = self.any_handle(id)?;
        handle.file.ensure_not_fenced()?;
        Ok(handle)
    }

    /// A file that is kept with its inode has no tier, so its reads are not worth reporting.
    pub(super) fn note_access(self: &Arc<Self>, handle: &Handle, file_size: u64) {
        let mut counted = handle.counted.lock();
        if file_size > MAX_INLINE_BYTES as u64
            && counted.is_none_or(|when| when.elapsed() >= ACCESS_COUNT_INTERVAL)
        {
            *counted = Some(Instant::now());
            self.remote
                .link(handle.file.ino.shard())
                .note_access(handle.file.ino);
        }
    }

    pub fn ensure_usable(&self, id: HandleId) -> Result<()> {
        self.handle(id).map(drop)
    }

    pub(crate) fn bypasses_pages(&self, id: HandleId) -> bool {
        (self.handle(id)).is_ok_and(|handle| handle.access == Access::Append)
    }

    /// The handle's file, if it is open for writing.
    pub fn written_file(&self, id: HandleId) -> Result<Option<Ino>> {
        let handle = self.handle(id)?;
        Ok((handle.access != Access::Read).then_some(handle.file.ino))
    }

    pub async fn open(self: &Arc<Self>, ino: Ino, access: Access) -> Result<Opened> {
        if access != Access::Read && self.is_snapshot() {
            return Err(Error::ReadOnly);
        }
        let pin = self.pin(ino).await?;
        let Attr {
            data_version, size, ..
        } = self.stored_attr(ino).await?;
        let (file, shared) = self.share_file(pin);
        let mut keep_pages = true;
        if !shared {
            let mut state = file.state.lock();
            let mut cache = self.remote.cache.lock();
            keep_pages = cache.pages(ino) == Some(data_version);
            state.is_dropping_pages = !keep_pages;
            cache.set_pages(ino, Some(data_version));
        } else if access != Access::Append {
            self.await_appended_writes(&file).await;
            let is_dropping = file.state.lock().is_dropping_pages;
            self.revalidate(&file, is_dropping).await?;
            file.state.lock().is_dropping_pages &= !is_dropping;
        }
        let failures = {
            let mut state = file.state.lock();
            state.cached_handles += usize::from(access != Access::Append);
            state.failures.map_or(0, |(count, _)| count)
        };
        let (synced_failures, written_failures) = (failures.into(), failures.into());
        let handle = Handle {
            file,
            access,
            read_ahead: Mutex::default(),
            synced_failures,
            written_failures,
            counted: Mutex::default(),
        };
        // The kernel serves the pages that it has without a word to us.
        if keep_pages && access == Access::Read {
            self.note_access(&handle, size);
        }
        let id = self.next_handle();
        self.handles.lock().insert(id, Arc::new(handle));
        Ok(Opened {
            handle: id,
            keep_pages,
        })
    }

    /// For each `close`: publishes the writes, and frees the locks of the process that closes.
    pub async fn flush(self: &Arc<Self>, id: HandleId, owner: u64) -> Result<()> {
        let handle = self.handle(id)?;
        self.unlock_owner(&handle.file, owner).await?;
        if handle.access == Access::Read {
            return Ok(());
        }
        self.await_writes(&handle.file).await;
        if self.sync_close {
            self.remote
                .link(handle.file.ino.shard())
                .catch_up(handle.file.ino)
                .await;
        }
        self.report_fence(handle.file.ino, id)?;
        handle.file.ensure_not_fenced()?;
        let synced = handle.synced_failures.load(Ordering::Relaxed);
        (handle.failure_since(synced)).map_or(Ok(()), |(_, error)| Err(error))
    }

    /// For the last reference to a handle. Writes through a mapping may have come since `flush`.
    pub fn release(self: &Arc<Self>, id: HandleId) {
        let Some(handle) = self.handles.lock().remove(&id) else {
            return;
        };
        if handle.access != Access::Read {
            let mut state = handle.file.state.lock();
            state.append.end_for(id);
            self.seal(&handle.file, &mut state);
        }
        self.unlock_handle(&handle.file, id);
    }
}
