//! The file system as programs see it, with no need of a kernel.
//!
//! Permissions are the caller's to check. Every call may be abandoned at any point.

mod attributes;
mod directories;
mod file;
mod handles;
mod locks;
mod names;
mod read;
mod segments;
mod write;

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use rdfs_common::ids::{Ino, ShardId};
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
use crate::error::Result;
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
}

impl Fs {
    /// `cache_bytes` is shared between metadata, dirty data and data read ahead.
    pub fn new(router: Router, cache_bytes: usize) -> Arc<Self> {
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
            }
        });
        tokio::spawn(Self::upkeep(Arc::downgrade(&fs), fs.opened.clone()));
        fs
    }

    async fn submit(&self, operation: Operation) -> Result<Vec<Attr>> {
        let link = self.remote.link(operation.shard());
        link.submit(link.session().await.id, operation).await
    }

    /// Leaves the cluster. Call [`Self::sync_all`] first.
    pub async fn close(&self) {
        self.remote.close().await;
    }
}
