//! Keeps a sqlite database in WAL mode to one mount at a time.
//!
//! Its users share the index of its log by mapping `NAME-shm`, and mappings are coherent only within
//! one mount. Users on two mounts would overwrite each other's commits. Each user locks one byte of
//! that file for as long as it has it mapped, so a mount takes a lock of its own, the *guard*, before
//! the first of those and keeps it until after the last.

use std::collections::HashMap;
use std::sync::Arc;

use rdfs_common::ids::Ino;
use rdfs_common::inode::{LockMode, LockRange, Name};
use rdfs_common::wire::{FsError, Operation};

use super::Fs;
use super::file::OpenFile;
use crate::error::{Error, Result};

const INDEX_SUFFIX: &[u8] = b"-shm";
/// What sqlite calls the dead-man switch.
const IN_USE_BYTE: u64 = 128;
/// Beyond any offset that a program can lock.
const GUARD: LockRange = LockRange {
    owner: 0,
    pid: 0,
    start: u64::MAX,
    end: u64::MAX,
};
const NAMES_PER_GENERATION: usize = 4096;

/// The directory and the name of a database.
type Place = (Ino, Name);

/// The index files that were lately looked up, since a lock request has no name in it.
#[derive(Default)]
pub struct IndexNames {
    newer: HashMap<Ino, Place>,
    older: HashMap<Ino, Place>,
}

impl IndexNames {
    fn insert(&mut self, index: Ino, database: Place) {
        if self.newer.len() >= NAMES_PER_GENERATION {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(index, database);
    }

    fn get(&self, index: Ino) -> Option<Place> {
        (self.newer.get(&index).or(self.older.get(&index))).cloned()
    }
}

/// Kept with an index file from when the guard is asked for.
#[derive(Clone)]
pub struct Guard {
    /// The database and its log.
    pub files: Vec<Ino>,
}

impl Fs {
    /// For each name that the kernel is given.
    pub(crate) fn note_name(&self, directory: Ino, name: &Name, ino: Ino) {
        if let Some(database) = name.strip_suffix(INDEX_SUFFIX) {
            let database = (directory, Name::copy_from_slice(database));
            self.index_names.lock().insert(ino, database);
        }
    }

    /// The database that a lock on this range would mark as in use.
    fn database_locked_by(&self, file: &OpenFile, range: LockRange) -> Option<Place> {
        ((range.start, range.end) == (IN_USE_BYTE, IN_USE_BYTE))
            .then(|| self.index_names.lock().get(file.ino))?
    }

    /// sqlite asks who has the lock before it takes it. An error here reaches its caller at once,
    /// whereas it would try a refused lock again for ten seconds.
    pub(super) fn refuse_second_mount(
        &self,
        file: &OpenFile,
        asked: LockRange,
        blocking: LockRange,
    ) -> Result<()> {
        let is_elsewhere = blocking.pid == 0 && file.state.lock().guard.is_none();
        match self.database_locked_by(file, asked) {
            Some((_, name)) if is_elsewhere => {
                tracing::warn!(
                    "the sqlite database {:?} is open in WAL mode on another mount, so it is \
                     refused here; close it there, or use `PRAGMA journal_mode=DELETE`",
                    String::from_utf8_lossy(&name)
                );
                Err(Error::OpenOnAnotherMount)
            }
            _ => Ok(()),
        }
    }

    /// Runs before each lock, under its ticket. Fails as a lock does if another mount has the guard.
    pub(super) async fn take_guard(&self, file: &OpenFile, range: LockRange) -> Result<()> {
        let Some((directory, name)) = self.database_locked_by(file, range) else {
            return Ok(());
        };
        let mut files = Vec::new();
        for name in [[&name[..], b"-wal"].concat().into(), name] {
            let (_, entry) = self.entry(directory, &name, true).await?;
            files.extend(entry.map(|entry| entry.ino));
        }
        // Noted before asking, so that a guard granted after the caller gave up still goes at close.
        file.state.lock().guard = Some(Guard {
            files: files.clone(),
        });
        let taken = self.set_guard(file, Some(LockMode::Exclusive)).await;
        if taken == Err(FsError::Locked.into()) {
            file.state.lock().guard = None;
        }
        taken?;
        // sqlite opened and read these while the last mount may still have been writing them.
        for file in files.iter().filter_map(|ino| self.open_file(*ino)) {
            self.revalidate(&file, false).await?;
        }
        Ok(())
    }

    /// Runs after each unlock or refused lock, under its ticket.
    pub(super) async fn drop_unused_guard(self: &Arc<Self>, file: &OpenFile) -> Result<()> {
        let guard = {
            let state = file.state.lock();
            state.guard.clone().filter(|_| state.lock_owners.is_empty())
        };
        let Some(guard) = guard else {
            return Ok(());
        };
        // sqlite closes its log only after the index, and the next mount must find all of it.
        for file in guard.files.iter().filter_map(|ino| self.open_file(*ino)) {
            self.await_writes(&file).await;
        }
        self.set_guard(file, None).await?;
        file.state.lock().guard = None;
        Ok(())
    }

    async fn set_guard(&self, file: &OpenFile, mode: Option<LockMode>) -> Result<()> {
        let link = self.remote.link(file.ino.shard());
        let session = link.session().await;
        file.ensure_not_fenced()?;
        let (ino, range) = (file.ino, GUARD);
        let operation = Operation::SetLock { ino, range, mode };
        link.submit(session.id, operation).await.map(drop)
    }
}
