//! Looking names up, and making, removing and moving them.
//!
//! An operation names the inodes that it expects. If another mount got there first, the shard
//! says so and we look again.

use std::sync::Arc;

use rdfs_common::clock::Instant;
use rdfs_common::fat_btree::Search;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::router::Backoff;
use rdfs_common::rules::names::check_name_length;
use rdfs_common::wire::{FsError, Lookup, NewInode, Operation, Rename};

use super::Fs;
use crate::error::{Error, Result};

/// How often an entry may lead to an inode that has vanished before we call that damage.
const LOOKUP_TRIES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl Fs {
    /// With the inode that holds the name: the directory, or one of its parts.
    pub(super) async fn entry(
        &self,
        directory: Ino,
        name: &Name,
        cached: bool,
    ) -> Result<(Ino, Option<Entry>)> {
        check_name_length(name)?;
        let mut search = Search::new(&self.remote.router, directory, name);
        loop {
            match self.entry_in(search.holder, name, cached).await {
                Err(Error::Fs(FsError::Gone)) if search.holder == directory => {
                    let absent = (!self.is_snapshot()).then_some((directory, None));
                    return Ok(absent.ok_or(FsError::Gone)?);
                }
                Err(Error::Fs(error)) => Box::pin(search.recover(error)).await?,
                entry => return Ok((search.holder, entry?)),
            }
        }
    }

    async fn entry_in(&self, directory: Ino, name: &Name, cached: bool) -> Result<Option<Entry>> {
        let is_ours = {
            let mut cache = self.remote.cache.lock();
            if let Some(entry) = cache
                .entry(directory, name, Instant::now())
                .filter(|_| cached)
            {
                return Ok(entry);
            }
            cache.knows_own_changes(directory, name)
        };
        let call = |caller| Lookup {
            caller,
            directory,
            name: name.clone(),
        };
        let link = self.remote.link(directory.shard());
        if !cached || !is_ours {
            link.catch_up(directory).await;
        }
        self.remote
            .fetch_now(directory.shard(), call, |cache, found| {
                cache.absorb_found(name, &found);
                found.entry
            })
            .await
    }

    pub async fn lookup(self: &Arc<Self>, directory: Ino, name: &Name) -> Result<Attr> {
        for tries in 0..LOOKUP_TRIES {
            let entry = self
                .entry(directory, name, tries == 0)
                .await?
                .1
                .ok_or(FsError::NotFound)?;
            match self.stat(entry.ino).await {
                Err(Error::Fs(FsError::Gone)) => {}
                result => return result,
            }
        }
        Err(Error::Damaged)
    }

    /// With no name, makes a file that lives only while it is open, or until it is linked.
    pub async fn create(
        &self,
        directory: Ino,
        name: Option<Name>,
        inode: NewInode,
    ) -> Result<Attr> {
        name.as_deref().map_or(Ok(()), check_name_length)?;
        let operation = |directory| Operation::Create {
            directory,
            name: name.clone(),
            inode: inode.clone(),
        };
        let changed = match &name {
            Some(name) => self.add_name(directory, name, operation).await,
            None => self.submit(operation(directory)).await,
        };
        let changed = changed.map_err(Error::in_directory)?;
        let made = *changed.first().ok_or(Error::Refused)?;
        self.remote
            .cache
            .lock()
            .set_pages(made.ino, Some(made.data_version));
        Ok(made)
    }

    pub async fn link(self: &Arc<Self>, ino: Ino, directory: Ino, name: Name) -> Result<Attr> {
        check_name_length(&name)?;
        let target = self.stored_attr(ino).await?.entry();
        if let Some(file) = self.open_file(ino) {
            self.await_writes(&file).await;
        }
        self.add_name(directory, &name, |directory| Operation::Link {
            directory,
            name: name.clone(),
            target,
        })
        .await?;
        self.stat(ino).await
    }

    pub async fn remove(&self, directory: Ino, name: Name, is_directory: bool) -> Result<()> {
        let (mut cached, mut backoff) = (true, Backoff::default());
        loop {
            let (directory, target) = self.entry(directory, &name, cached).await?;
            let target = target.ok_or(FsError::NotFound)?;
            match (is_directory, target.kind == Kind::Directory) {
                (true, false) => return Err(FsError::NotDirectory.into()),
                (false, true) => return Err(FsError::IsDirectory.into()),
                _ => {}
            }
            match self
                .submit(Operation::Remove {
                    directory,
                    name: name.clone(),
                    target,
                })
                .await
            {
                Err(Error::Fs(FsError::Changed | FsError::Misplaced)) => cached = false,
                Err(Error::Fs(FsError::Spread)) => self.fold(target.ino, &mut backoff).await?,
                Err(Error::Fs(FsError::Gone)) if cached => cached = false,
                result => return result.map(drop),
            }
        }
    }

    pub async fn rename(
        self: &Arc<Self>,
        from: (Ino, Name),
        to: (Ino, Name),
        mode: RenameMode,
    ) -> Result<()> {
        let ((from, from_name), (to, to_name)) = (from, to);
        let (mut cached, mut backoff) = (true, Backoff::default());
        loop {
            let (from_directory, moved) = self.entry(from, &from_name, cached).await?;
            let moved = moved.ok_or(FsError::NotFound)?;
            let (to_directory, displaced) = self.entry(to, &to_name, cached).await?;
            // Two names of one file, unless another mount has just made this very move.
            if displaced == Some(moved) && self.entry(from, &from_name, false).await?.1 != displaced
            {
                cached = false;
                continue;
            }
            if mode == RenameMode::NoReplace && displaced.is_some() {
                return Err(FsError::Exists.into());
            }
            let (from_name, to_name, exchange) = (
                from_name.clone(),
                to_name.clone(),
                mode == RenameMode::Exchange,
            );
            let rename = Rename {
                from_directory,
                from_name,
                moved,
                to_directory,
                to_name,
                displaced,
                exchange,
                wholes: Some((from, to)).filter(|wholes| *wholes != (from_directory, to_directory)),
            };
            self.follow_rename(&rename);
            // A file that is renamed into place is never there without the data written to it.
            let swapped = displaced.filter(|_| exchange);
            if let Some(file) = swapped.and_then(|entry| self.open_file(entry.ino)) {
                self.await_writes(&file).await;
            }
            match self
                .submit_after_writes(moved.ino, Operation::Rename(rename.clone()))
                .await
            {
                Err(Error::Fs(FsError::Changed | FsError::Exists | FsError::Misplaced)) => {
                    cached = false
                }
                Err(Error::Fs(FsError::Spread)) => {
                    self.fold(displaced.ok_or(Error::Refused)?.ino, &mut backoff)
                        .await?
                }
                Err(Error::Fs(FsError::Gone)) if cached => cached = false,
                result => return result.inspect(|()| self.follow_rename(&rename)),
            }
        }
    }

    fn follow_rename(&self, rename: &Rename) {
        let (mut cache, now) = (self.remote.cache.lock(), Instant::now());
        let (from, to) = rename.parents();
        cache.follow_rename(rename.moved.ino, to, &rename.to_name, now);
        if let Some(displaced) = rename.displaced.filter(|_| rename.exchange) {
            cache.follow_rename(displaced.ino, from, &rename.from_name, now);
        }
    }
}
