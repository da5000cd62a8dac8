//! The file system as programs see it, with no need of a kernel.
//!
//! Permissions are the caller's to check. Every call may be abandoned at any point.

mod appends;
mod attributes;
pub mod clones;
mod directories;
mod file;
mod handles;
mod locations;
mod locks;
mod names;
mod read;
mod scan;
mod segments;
pub mod snapshots;
mod spread;
mod sqlite;
mod sync;
mod write;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rdfs_common::clock::Instant;
use rdfs_common::ids::{Ino, MountId, ShardId};
use rdfs_common::inode::Attr;
use rdfs_common::limits::{MAX_BLOCK_BYTES, MIB};
use rdfs_common::router::Router;
use rdfs_common::wire::{Operation, Usage};
use tokio::sync::{Notify, Semaphore};

pub use self::directories::DirectoryEntry;
use self::directories::OpenDirectory;
use self::file::OpenFile;
use self::handles::Handle;
pub use self::handles::{Access, HandleId, Opened};
pub use self::names::RenameMode;
pub use self::read::Seek;
use self::segments::Segments;
use self::sqlite::IndexNames;
pub(crate) use self::write::MAX_WRITE_BYTES;
use crate::error::{Error, Result};
use crate::remote::Remote;

pub const DEFAULT_CACHE_BYTES: usize = 192 * MIB;

pub struct Fs {
    pub(crate) remote: Arc<Remote>,
    files: Mutex<HashMap<Ino, Weak<OpenFile>>>,
    handles: Mutex<HashMap<HandleId, Arc<Handle>>>,
    directories: Mutex<HashMap<HandleId, Arc<OpenDirectory>>>,
    last_handle: AtomicU64,
    /// A permit for each byte that may be dirty.
    write_budget: Arc<Semaphore>,
    segments: Segments,
    usage: Mutex<Option<(Instant, Usage)>>,
    /// Wakes the upkeep task, which sleeps while no file is open.
    opened: Arc<Notify>,
    sync_close: bool,
    /// The last file whose extent map had to be fetched.
    last_unread: Mutex<Ino>,
    /// When a listing last had to be fetched.
    last_unlisted: Mutex<Option<Instant>>,
    index_names: Mutex<IndexNames>,
}

impl Fs {
    /// `cache_bytes` is shared between metadata, dirty data and data read ahead. With a router
    /// [for a snapshot](Router::at), it is that snapshot's files, which cannot be changed.
    pub fn new(router: Router, cache_bytes: usize, sync_close: bool) -> Arc<Self> {
        let quarter = (cache_bytes / 4).clamp(2 * MAX_BLOCK_BYTES, u32::MAX as usize);
        let fs = Arc::new_cyclic(|fs: &Weak<Self>| {
            let fs = fs.clone();
            let on_fenced =
                move |shard: ShardId| fs.upgrade().into_iter().for_each(|fs| fs.lose_files(shard));
            Self {
                remote: Remote::new(router, 2 * quarter, Box::new(on_fenced)),
                files: Mutex::default(),
                handles: Mutex::default(),
                directories: Mutex::default(),
                last_handle: AtomicU64::new(0),
                write_budget: Arc::new(Semaphore::new(quarter)),
                segments: Segments::new(quarter),
                usage: Mutex::default(),
                opened: Arc::default(),
                sync_close,
                last_unread: Mutex::default(),
                last_unlisted: Mutex::default(),
                index_names: Mutex::default(),
            }
        });
        tokio::spawn(Self::upkeep(Arc::downgrade(&fs), fs.opened.clone()));
        fs
    }

    pub fn router(&self) -> &Router {
        &self.remote.router
    }

    pub(crate) fn is_snapshot(&self) -> bool {
        self.router().snapshot().is_some()
    }

    async fn submit(&self, operation: Operation) -> Result<Vec<Attr>> {
        if self.is_snapshot() {
            return Err(Error::ReadOnly);
        }
        let (shard, subjects) = (operation.shard(), operation.subjects());
        let link = self.remote.link(shard);
        let session = link.session().await.id;
        let reparents = matches!(&operation, Operation::Rename(rename) if rename.reparents());
        if reparents || subjects.iter().any(|ino| ino.shard() != shard) {
            // A transaction reads each of its shards for itself.
            for shard in subjects
                .iter()
                .map(|ino| ino.shard())
                .collect::<BTreeSet<_>>()
            {
                self.remote.link(shard).release_and_wait().await?;
            }
        }
        self.check_naming(&operation)?;
        // A file that has yet to get a name has no links either.
        let unlinks = matches!(operation, Operation::Remove { .. } | Operation::Rename(_));
        let changed = link.perform(session, operation).await?;
        for removed in changed.iter().filter(|attr| unlinks && attr.nlink == 0) {
            self.remote.cache.lock().losses.forget_writes(removed.ino);
        }
        Ok(changed)
    }

    /// What the shards know this mount by.
    pub fn mount_id(&self) -> MountId {
        self.remote.mount
    }

    /// Leaves the cluster. Call [`Self::sync_all`] first.
    pub async fn close(&self) {
        self.remote.close().await;
    }
}

impl Drop for Fs {
    /// The upkeep task ends when it next wakes.
    fn drop(&mut self) {
        self.opened.notify_one();
    }
}
