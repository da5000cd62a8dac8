//! Makes the parts of a spread directory look like one directory.

use std::sync::Arc;

use futures_util::future::try_join_all;
use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Name};
use rdfs_common::router::Backoff;
use rdfs_common::wire::{AttrChange, FoldTree, FsError, Operation, PartReport, ReadPart, SetTime};

use super::Fs;
use crate::error::{Error, Result};

/// `None` for a part that no longer exists. Only empty parts are removed, along with their directory.
pub fn unless_gone<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Fs(FsError::Gone)) => Ok(None),
        result => result.map(Some),
    }
}

impl Fs {
    pub(super) async fn read_part(&self, part: Ino) -> Result<PartReport> {
        self.remote
            .fetch(
                part,
                |caller| ReadPart { caller, part },
                |cache, report| {
                    cache.absorb_part(&report);
                    report
                },
            )
            .await
    }

    async fn other_parts(&self, directory: Ino) -> Result<Arc<[Ino]>> {
        if let Some(parts) = self.remote.cache.lock().parts(directory, Instant::now()) {
            return Ok(parts);
        }
        Ok(unless_gone(self.read_part(directory).await)?
            .map(|report| report.others.into())
            .unwrap_or_default())
    }

    pub(super) async fn with_parts(&self, mut directory: Attr) -> Result<Attr> {
        let parts = self.other_parts(directory.ino).await?;
        let read = |part: Ino| async move { unless_gone(self.stored_attr(part).await) };
        let parts = try_join_all(parts.iter().copied().map(read)).await?;
        parts
            .iter()
            .flatten()
            .for_each(|part| directory.add_part(part));
        Ok(directory)
    }

    /// Otherwise a part whose node's clock is ahead could outdate the time that was set.
    pub(super) async fn set_mtime_of_parts(&self, directory: Ino, mtime: SetTime) -> Result<()> {
        let change = AttrChange {
            mtime: Some(mtime),
            ..AttrChange::default()
        };
        let set = |ino: Ino| async move {
            unless_gone(self.submit(Operation::SetAttr { ino, change }).await)
        };
        try_join_all(self.other_parts(directory).await?.iter().copied().map(set))
            .await
            .map(drop)
    }

    /// Makes a new name, in whichever inode holds that name for the directory.
    pub(super) async fn add_name(
        &self,
        directory: Ino,
        name: &Name,
        operation: impl Fn(Ino) -> Operation,
    ) -> Result<Vec<Attr>> {
        let mut holder = self.remote.router.atlas().holder(directory, name);
        loop {
            let mut operation = operation(holder);
            if let Operation::Create { inode, .. } | Operation::CreateIn { inode, .. } =
                &mut operation
                && holder != directory
            {
                inode.inherit(&self.stored_attr(directory).await?);
            }
            let result = self.submit(operation).await;
            match result {
                Err(Error::Fs(FsError::Misplaced)) => {
                    holder = self.entry(directory, name, false).await?.0
                }
                Err(Error::Fs(FsError::Gone)) if holder != directory => {
                    let tried =
                        std::mem::replace(&mut holder, self.entry(directory, name, false).await?.0);
                    if tried == holder {
                        return result;
                    }
                }
                _ => return result,
            }
        }
    }

    /// For a directory that is about to be removed or replaced.
    pub(super) async fn fold(&self, directory: Ino, backoff: &mut Backoff) -> Result<()> {
        match self
            .remote
            .router
            .ask_shard(directory.shard(), FoldTree { directory })
            .await
            .map_err(Error::from)
        {
            Ok(()) | Err(Error::Fs(FsError::Busy | FsError::Gone)) => {
                backoff.pause().await;
                Ok(())
            }
            error => error,
        }
    }
}
