//! The snapshots that a mount reads beside the live files. Each is a file system of its own.

use std::sync::Arc;

use parking_lot::Mutex;
use rdfs_common::ids::{Ino, ShardId, SnapshotId};
use rdfs_common::level::Level;
use rdfs_common::limits::MIB;
use rdfs_common::router::Router;
use rdfs_common::wire::{Catalog, FindInSnapshots, ListSnapshots, Snapshot};

use super::Fs;
use crate::error::Result;

/// More are open only while they are in use.
const SNAPSHOTS_KEPT_OPEN: usize = 2;
const CACHE_BYTES: usize = 48 * MIB;

pub struct Snapshots {
    router: Router,
    /// The last one used comes last.
    open: Mutex<Vec<Arc<Fs>>>,
}

impl Snapshots {
    pub fn new(router: Router) -> Self {
        Self {
            router,
            open: Mutex::default(),
        }
    }

    pub async fn catalog(&self) -> Result<Catalog> {
        if self.router.map().settings.level() < Level::TWO {
            return Ok(Catalog::default());
        }
        Ok(self.router.ask_shard(ShardId::ROOT, ListSnapshots).await?)
    }

    /// Those that have the directory, the oldest first.
    pub async fn having(&self, directory: Ino) -> Result<Vec<Snapshot>> {
        let mut snapshots = self.catalog().await?.snapshots;
        let asking = (self.router).ask_shard(directory.shard(), FindInSnapshots(directory));
        let ids = asking.await?;
        snapshots.retain(|snapshot| ids.contains(&snapshot.id));
        Ok(snapshots)
    }

    /// Needs a runtime.
    pub fn files(&self, id: SnapshotId) -> Arc<Fs> {
        let mut open = self.open.lock();
        let index = (open.iter()).rposition(|fs| fs.router().snapshot() == Some(id));
        let fs = index.map_or_else(
            || Fs::new(self.router.at(id), CACHE_BYTES, false),
            |index| open.remove(index),
        );
        let is_idle = |fs: &Arc<Fs>| {
            Arc::strong_count(fs) == 1
                && fs.handles.lock().is_empty()
                && fs.directories.lock().is_empty()
        };
        if index.is_none() {
            while open.len() >= SNAPSHOTS_KEPT_OPEN
                && let Some(idle) = open.iter().position(is_idle)
            {
                open.remove(idle);
            }
        }
        open.push(fs.clone());
        fs
    }
}
