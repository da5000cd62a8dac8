//! Waiting until work is stored, and reporting the work that never will be.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::FutureExt;
use futures_util::future::join_all;
use rdfs_common::ids::Ino;
use rdfs_common::wire::Operation;

use super::{Access, Fs, HandleId};
use crate::error::{Error, Result};

const MAX_PASSES_BEFORE_UNMOUNT: usize = 16;

impl Fs {
    /// Whatever made or moved the names that lead to the file is in the same queue, or was waited for.
    pub async fn sync(self: &Arc<Self>, id: HandleId) -> Result<()> {
        let handle = self.any_handle(id)?;
        let file = &handle.file;
        let synced = async {
            file.ensure_not_fenced()?;
            self.await_writes(file).await;
            self.ensure_shipped(file.ino, id).await?;
            file.ensure_not_fenced()?;
            handle.report_to_sync()?;
            self.remote.cache.lock().losses.accept(file.ino)
        };
        synced.await.inspect_err(|_| self.note_reported(file.ino))
    }

    /// Stores everything, and fails if any work was lost that no call has reported yet.
    pub async fn sync_all(self: &Arc<Self>) -> Result<()> {
        self.store_all().await;
        self.remote.cache.lock().losses.report_all()
    }

    /// Like [`Self::sync_all`], for a caller that may ignore the result.
    pub(crate) async fn sync_all_without_clearing(self: &Arc<Self>) -> Result<()> {
        self.store_all().await;
        self.remote.cache.lock().losses.report_without_clearing()
    }

    /// Also stores what is written meanwhile, unless that goes on and on: then the mount is busy.
    pub(crate) async fn store_all_before_unmount(self: &Arc<Self>) {
        for _ in 0..MAX_PASSES_BEFORE_UNMOUNT {
            let mut pass = pin!(self.store_all());
            if pass.as_mut().now_or_never().is_some() {
                return;
            }
            pass.await;
        }
    }

    /// The kernel's write-back of a mapping has failed, and there is no call to report that to.
    pub(crate) fn lose_mapped_write(&self, ino: Ino, cause: Error) {
        self.remote.cache.lock().losses.lose_writes(ino, cause);
    }

    /// Returns when all the work so far is stored or lost. With none, it does not need the cluster.
    pub(crate) async fn store_all(self: &Arc<Self>) {
        let (files, remote) = (self.open_files(), &self.remote);
        join_all(files.iter().map(|file| self.await_writes(file))).await;
        join_all(remote.links().iter().map(|link| link.await_all_shipped())).await;
    }

    pub(crate) fn has_unreported_loss(&self) -> bool {
        self.remote.cache.lock().losses.has_unreported()
    }

    /// Has the kernel hand over what was written through mappings.
    pub(crate) async fn write_back_mappings(&self) {
        let mut written: Vec<Ino> = (self.handles.lock().values())
            .filter(|handle| handle.access != Access::Read)
            .map(|handle| handle.file.ino)
            .collect();
        written.sort_unstable();
        written.dedup();
        for ino in written {
            self.forget_pages(ino, 0).await;
        }
    }

    /// Returns once all that was done to the inode is stored, and says if a fence took any of it.
    pub(super) async fn ensure_shipped(&self, ino: Ino, handle: HandleId) -> Result<()> {
        self.remote.link(ino.shard()).catch_up(ino).await;
        (self.report_fence(ino, handle)).inspect_err(|_| self.note_reported(ino))
    }

    pub(super) fn report_fence(&self, ino: Ino, handle: HandleId) -> Result<()> {
        let last_handle = self.last_handle.load(Ordering::Relaxed);
        let losses = &mut self.remote.cache.lock().losses;
        losses.report_fence(ino, handle, last_handle)
    }

    pub(super) fn note_reported(&self, ino: Ino) {
        self.remote.cache.lock().losses.note_reported(ino);
    }

    /// Refuses to rename or link a file that lost writes, since it would then pass for complete.
    pub(super) fn check_naming(&self, operation: &Operation) -> Result<()> {
        let named = match operation {
            Operation::Rename(rename) => [
                Some(rename.moved),
                rename.displaced.filter(|_| rename.exchange),
            ],
            Operation::Link { target, .. } => [Some(*target), None],
            _ => return Ok(()),
        };
        let last_handle = self.last_handle.load(Ordering::Relaxed);
        for entry in named.into_iter().flatten() {
            let checked = (self.remote.cache.lock().losses).check_naming(entry.ino, last_handle);
            checked.inspect_err(|error| {
                tracing::warn!(
                    inode = %entry.ino,
                    "a rename or link was refused, since changes to the file were lost ({error}); \
                     write it anew, or run `sync FILE` to keep it as it is"
                );
            })?;
        }
        Ok(())
    }
}
