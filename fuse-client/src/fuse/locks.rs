//! `fcntl` and `flock` locks. The shards know one kind of lock, so the two conflict with each other.

use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, LockOwner};
use rdfs_common::inode::{LockMode, LockRange};
use rdfs_common::limits::MAX_FILE_BYTES;
use tokio::time::timeout;

use super::convert::lock_mode;
use super::waiter::Waiter;
use crate::caller::Thread;
use crate::error::Error;
use crate::fs::{Fs, HandleId};

/// How long a refused whole-file lock waits for a holder that has just closed the file.
const RELEASE_DELAY: Duration = Duration::from_millis(100);

/// The range of a `flock`. Mounts of every release must agree on it.
pub fn whole_file(owner: LockOwner, pid: u32) -> LockRange {
    LockRange {
        owner: owner.0,
        pid,
        start: 0,
        end: MAX_FILE_BYTES,
    }
}

/// Takes, converts or frees a lock, as `lock_type` says.
pub async fn set(
    fs: Arc<Fs>,
    waiter: Waiter,
    id: HandleId,
    range: LockRange,
    lock_type: i32,
    wait: bool,
) -> Result<(), Errno> {
    match lock_mode(lock_type)? {
        Some(mode) => lock(&fs, &waiter, id, range, mode, wait).await,
        None => waiter.wait(unlock(&fs, waiter.thread, id, range)).await,
    }
}

/// The wait between attempts yields to every signal, since no lock can be granted during it.
async fn lock(
    fs: &Arc<Fs>,
    waiter: &Waiter,
    id: HandleId,
    range: LockRange,
    mode: LockMode,
    wait: bool,
) -> Result<(), Errno> {
    loop {
        match waiter.wait(fs.lock(id, range, mode)).await {
            Err(errno) if wait && errno == Errno::EAGAIN => {}
            Err(errno) if errno == Errno::EAGAIN && is_soon_free(fs, id, range, mode).await => {
                return waiter.wait(fs.lock(id, range, mode)).await;
            }
            result => return result,
        }
        let blocking_lock = || waiter.wait_for_lock(fs.test_lock(id, range, mode, true));
        while blocking_lock().await?.is_some() {}
    }
}

/// What was written through a mapping is still in the kernel, which writes back the pages that it
/// is told to forget. That costs too much for the byte locks of a database's shared memory.
async fn unlock(fs: &Arc<Fs>, thread: Thread, id: HandleId, range: LockRange) -> Result<(), Error> {
    if let Some(ino) = fs.written_file(id)?.filter(|_| range.is_whole_file()) {
        let mapped = tokio::task::spawn_blocking(move || thread.maps_for_writing(ino));
        if mapped.await.unwrap_or(false) {
            fs.forget_pages(ino, 0).await;
        }
    }
    fs.unlock(id, range).await
}

/// The kernel lets `close` return before it tells the holder's mount to free a `flock`. So a
/// whole-file lock that is refused gets a moment for that to arrive.
async fn is_soon_free(fs: &Fs, id: HandleId, range: LockRange, mode: LockMode) -> bool {
    range.is_whole_file()
        && matches!(
            timeout(RELEASE_DELAY, fs.test_lock(id, range, mode, true)).await,
            Ok(Ok(None))
        )
}
