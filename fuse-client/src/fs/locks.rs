//! File locks. Unlocking publishes a file's writes, and locking revalidates its caches.

use std::collections::BTreeSet;
use std::sync::Arc;

use rdfs_common::inode::{LockMode, LockRange};
use rdfs_common::wire::{Operation, TestLock};
use tokio::sync::watch;

use super::file::OpenFile;
use super::{Fs, HandleId};
use crate::error::{Error, Result};

fn whole_file(owner: u64) -> LockRange {
    LockRange {
        owner,
        pid: 0,
        start: 0,
        end: u64::MAX,
    }
}

/// Keeps a file's lock changes in the order they were asked for. The kernel reuses owner ids at
/// once, so an unlock that is still under way could otherwise free its successor's lock.
#[derive(Default)]
pub struct LockQueue {
    taken: u64,
    waiting: watch::Sender<BTreeSet<u64>>,
}

struct Ticket {
    number: u64,
    waiting: watch::Sender<BTreeSet<u64>>,
}

impl LockQueue {
    fn take(&mut self) -> Ticket {
        self.taken += 1;
        self.waiting
            .send_if_modified(|waiting| !waiting.insert(self.taken));
        Ticket {
            number: self.taken,
            waiting: self.waiting.clone(),
        }
    }

    fn is_last(&self, ticket: &Ticket) -> bool {
        self.taken == ticket.number
    }
}

impl Ticket {
    async fn wait_until_first(&self) {
        // We hold the sender, so this cannot fail.
        let _ = self
            .waiting
            .subscribe()
            .wait_for(|waiting| waiting.first() == Some(&self.number))
            .await;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.waiting
            .send_if_modified(|waiting| waiting.remove(&self.number));
    }
}

impl Fs {
    /// The lock that is in the way, if any. With `wait`, gives it a moment to go first.
    pub async fn test_lock(
        &self,
        id: HandleId,
        range: LockRange,
        mode: LockMode,
        wait: bool,
    ) -> Result<Option<(LockRange, LockMode)>> {
        if self.is_snapshot() {
            return Ok(None);
        }
        let file = self.handle(id)?.file.clone();
        let (ino, shard) = (file.ino, file.ino.shard());
        let call = TestLock {
            caller: self.remote.link(shard).caller().await,
            ino,
            range,
            mode,
            wait,
        };
        let blocking = self.remote.router.ask_shard(shard, call).await?;
        if let Some((blocking, _)) = blocking {
            self.refuse_second_mount(&file, range, blocking)?;
        }
        Ok(blocking)
    }

    /// Fails at once if another lock is in the way.
    pub async fn lock(
        self: &Arc<Self>,
        id: HandleId,
        range: LockRange,
        mode: LockMode,
    ) -> Result<()> {
        // Nothing changes there, so every lock can be had.
        if self.is_snapshot() {
            return Ok(());
        }
        let file = self.handle(id)?.file.clone();
        let link = self.remote.link(file.ino.shard());
        // Noted before asking, so that a lock granted after its caller gave up still goes at close.
        let (is_new, ticket) = {
            let mut state = file.state.lock();
            let ticket = state.lock_queue.take();
            let handles = state.lock_owners.entry(range.owner).or_default();
            let is_new = handles.is_empty();
            if !handles.contains(&id) {
                handles.push(id);
            }
            (is_new, ticket)
        };
        ticket.wait_until_first().await;
        // An exclusive lock may be turning into a shared one.
        self.await_writes(&file).await;
        let locking = async {
            self.take_guard(&file, range).await?;
            let session = link.session().await;
            file.ensure_not_fenced()?;
            let (ino, mode) = (file.ino, Some(mode));
            (link.submit(session.id, Operation::SetLock { ino, range, mode })).await
        };
        let locked = locking.await;
        if is_new && matches!(locked, Err(Error::Fs(_))) {
            let mut state = file.state.lock();
            // Unless another thread of that owner is asking behind us.
            if state.lock_queue.is_last(&ticket) {
                state.lock_owners.remove(&range.owner);
            }
        }
        if locked.is_err() {
            self.drop_unused_guard(&file).await?;
        }
        locked?;
        self.revalidate(&file, false).await
    }

    pub async fn unlock(self: &Arc<Self>, id: HandleId, range: LockRange) -> Result<()> {
        if self.is_snapshot() {
            return Ok(());
        }
        self.unlock_range(&self.handle(id)?.file, range).await
    }

    pub(super) async fn unlock_owner(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        owner: u64,
    ) -> Result<()> {
        self.unlock_range(file, whole_file(owner)).await
    }

    /// Frees the locks that belong to the open file itself: `flock` and OFD locks. A process's
    /// own went when it closed the file.
    pub(super) fn unlock_handle(self: &Arc<Self>, file: &Arc<OpenFile>, id: HandleId) {
        let owners: Vec<u64> = {
            let state = file.state.lock();
            state
                .lock_owners
                .iter()
                .filter(|(_, handles)| handles.contains(&id))
                .map(|(owner, _)| *owner)
                .collect()
        };
        owners
            .into_iter()
            .for_each(|owner| drop(self.start_unlock(file, whole_file(owner))));
    }

    async fn unlock_range(self: &Arc<Self>, file: &Arc<OpenFile>, range: LockRange) -> Result<()> {
        match self.start_unlock(file, range) {
            Some(task) => task.await.unwrap_or(Err(Error::Refused)),
            None => Ok(()),
        }
    }

    /// In a task of its own, because a process that is killed does not wait for its unlock.
    fn start_unlock(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        range: LockRange,
    ) -> Option<tokio::task::JoinHandle<Result<()>>> {
        let ticket = {
            let mut state = file.state.lock();
            state.lock_owners.get(&range.owner)?;
            if range.is_whole_file() {
                state.lock_owners.remove(&range.owner);
            }
            state.lock_queue.take()
        };
        let (fs, file) = (self.clone(), file.clone());
        Some(tokio::spawn(async move {
            ticket.wait_until_first().await;
            fs.await_writes(&file).await;
            fs.submit(Operation::SetLock {
                ino: file.ino,
                range,
                mode: None,
            })
            .await?;
            fs.drop_unused_guard(&file).await
        }))
    }
}
