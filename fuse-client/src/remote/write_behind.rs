//! Write-behind. With exclusive leases, the mount does an operation in its cache, queues it for
//! the shard, and returns.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use rdfs_common::clock::Instant;
use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::inode::{Attr, Block, Kind};
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::{
    FsError, GetAttr, NameHashes, Operation, Order, ReadNames, ReserveNumbers, Session, Write,
};
use tokio::time::{sleep, sleep_until, timeout};

use super::Link;
use super::queue::Waiting;
use crate::error::{Error, Result};

/// Removals that follow each other within this time are taken for the emptying of a directory.
const REMOVAL_STREAK_GAP: Duration = Duration::from_millis(100);
/// One node that does not answer must not hold up the queue, and other mounts with it.
const UPLOAD_HOLD_UP_LIMIT: Duration = Duration::from_secs(1);
const HAND_OVER_POLL: Duration = Duration::from_millis(5);

/// The partition table may send this inode to another shard.
fn is_partitioned(map: &ClusterMap, operation: &Operation) -> bool {
    let Operation::Create {
        name: Some(name), ..
    } = operation
    else {
        return false;
    };
    map.partitions.iter().any(|row| {
        row.path
            .rsplit('/')
            .next()
            .is_some_and(|last| last.as_bytes() == &name[..])
    })
}

impl Link {
    /// The inodes that the operation changed, if it could be written behind.
    pub fn try_write_behind(&self, session: SessionId, operation: &Operation) -> Option<Vec<Attr>> {
        self.predict_and_queue(session, operation, false)
    }

    /// A write is queued with its bytes, and holds the queue up while they are stored as a block, which
    /// then takes their place. If that fails they stay, in the room that the voters keep for the queue.
    pub fn queue_small_write(
        self: &Arc<Self>,
        session: Session,
        write: Write,
        data: Bytes,
    ) -> bool {
        let (ino, inline, needs_block) = (write.ino, write.block.id, data.len() > MAX_INLINE_BYTES);
        let is_done = self
            .predict_and_queue(session.id, &Operation::Write(write), needs_block)
            .is_some();
        if is_done && needs_block {
            let link = self.clone();
            tokio::spawn(async move {
                let mut storing = pin!(link.store_queued(session, ino, data));
                let stored = loop {
                    match timeout(UPLOAD_HOLD_UP_LIMIT, &mut storing).await {
                        Ok(stored) => break stored,
                        Err(_)
                            if link.queue.has_work_beside(ino)
                                || link.present_session() != Some(session) =>
                        {
                            break None;
                        }
                        Err(_) => {}
                    }
                };
                link.queue.unblock_write(inline, stored);
            });
        }
        is_done
    }

    async fn store_queued(&self, session: Session, ino: Ino, data: Bytes) -> Option<Block> {
        let name = self.new_block(session);
        let stored = self.remote.upload(ino, name.id, data).await;
        let block = stored
            .inspect_err(|error| tracing::debug!(inode = %ino, "a write stays inline: {error}"))
            .ok()?;
        self.keep_until_shipped(name, ino);
        self.remote
            .router
            .map()
            .is_on_members(&block)
            .then_some(block)
    }

    fn predict_and_queue(
        &self,
        session: SessionId,
        operation: &Operation,
        awaits_block: bool,
    ) -> Option<Vec<Attr>> {
        let mut cache = self.remote.cache.lock();
        // Under the lock, so that the map is at least as new as the claim.
        let map = self.remote.router.map();
        let is_misplaced =
            matches!(operation, Operation::Write(write) if !map.is_on_members(&write.block));
        if is_misplaced || is_partitioned(&map, operation) {
            return None;
        }
        let mut state = self.queue.state.lock();
        if self.present_session()?.id != session || !state.admits(operation) {
            return None;
        }
        let (done, changed) =
            cache.try_write_behind(operation, SystemTime::now().into(), Instant::now())?;
        state.claim_timer.note_change(Instant::now());
        let order = Order {
            operation: operation.clone(),
            done: Some(done),
        };
        let waiting = Waiting {
            awaits_block,
            ..Waiting::new(session, order)
        };
        self.queue.push(&mut state, waiting);
        Some(changed.iter().map(|held| held.attr).collect())
    }

    /// Like [`Self::submit`], but written behind where possible. A change of names asks for the
    /// leases that it lacks, which takes no longer than the change itself would.
    pub async fn perform(
        self: &Arc<Self>,
        session: SessionId,
        operation: Operation,
    ) -> Result<Vec<Attr>> {
        let is_streak = matches!(operation, Operation::Remove { .. })
            && self
                .last_removal
                .lock()
                .replace(Instant::now())
                .is_some_and(|last| last.elapsed() < REMOVAL_STREAK_GAP);
        if let Operation::Create { directory, .. } = operation {
            self.learn_names(directory).await;
        }
        if let Some(changed) = self.try_write_behind(session, &operation) {
            return Ok(changed);
        }
        if is_partitioned(&self.remote.router.map(), &operation) {
            // The shard will look the row's path up, and would wait for our claims on the way.
            self.release_and_wait().await?;
        }
        if self.claim_for(session, &operation, is_streak).await?
            && let Some(changed) = self.try_write_behind(session, &operation)
        {
            return Ok(changed);
        }
        self.submit(session, operation).await
    }

    /// Asks for the claim that the operation needs. False if it is refused, or would not help.
    async fn claim_for(
        self: &Arc<Self>,
        session: SessionId,
        operation: &Operation,
        is_streak: bool,
    ) -> Result<bool> {
        let is_worthwhile = match operation {
            Operation::Create { name, .. } => name.is_some(),
            Operation::Remove { .. } => true,
            Operation::Rename(rename) => !rename.exchange && rename.moved.kind != Kind::Directory,
            _ => false,
        };
        let (map, subjects) = (self.remote.router.map(), operation.subjects());
        if !is_worthwhile
            || is_partitioned(&map, operation)
            || subjects.iter().any(|ino| ino.shard() != self.shard)
        {
            return Ok(false);
        }
        let Some((directories, mut targets)) = self
            .remote
            .cache
            .lock()
            .wanted_for(operation, Instant::now())
        else {
            return Ok(false);
        };
        if let Operation::Remove {
            directory, target, ..
        } = operation
            && is_streak
            && !targets.is_empty()
        {
            targets.extend(
                self.remote
                    .cache
                    .lock()
                    .next_to_remove(*directory, target.ino),
            );
        }
        if !directories.is_empty() || !targets.is_empty() {
            let claim = Operation::Claim {
                shard: self.shard,
                directories,
                targets,
                map_version: map.version,
            };
            if !self.claim(session, claim).await? {
                return Ok(false);
            }
        }
        if let Operation::Create { directory, .. } = operation {
            self.reserve_inode_numbers(session, *directory).await;
            self.learn_names(*directory).await;
        }
        Ok(true)
    }

    /// If another mount has the claim, this waits for it to be released, and asks once more.
    async fn claim(&self, session: SessionId, claim: Operation) -> Result<bool> {
        let ask = || async {
            self.enqueue(session, claim.clone(), None)
                .await
                .map_err(|_| Error::Fenced)
        };
        let mut answer = ask().await?;
        while matches!(answer, Err(Error::Fs(FsError::Locked)))
            && self
                .queue
                .state
                .lock()
                .claim_timer
                .is_handing_over(Instant::now())
        {
            sleep(HAND_OVER_POLL).await;
            answer = ask().await?;
        }
        if let (Err(Error::Fs(FsError::Busy)), Some(&ino)) = (&answer, claim.subjects().first()) {
            // The shard holds a read until the inode is free. If it is gone, the claim says so too.
            let _ = self
                .ask(GetAttr {
                    caller: Some(self.caller().await),
                    ino,
                })
                .await;
            answer = ask().await?;
        }
        Ok(answer.is_ok())
    }

    /// Spares a run of creates the lookup that each would otherwise send. The bulk of a large
    /// directory comes in the background, and a later call then fetches what is new since.
    async fn learn_names(self: &Arc<Self>, directory: Ino) {
        let Some(after_cookie) = self.remote.cache.lock().names_wanted(directory) else {
            return;
        };
        let fetch = async {
            self.catch_up(directory).await;
            self.read_names(directory, after_cookie).await
        };
        let Some(names) = self.prepare(fetch).await else {
            return;
        };
        if self.remote.cache.lock().absorb_names(after_cookie, &names) {
            let (link, mut next) = (self.clone(), Some(names.through_cookie));
            tokio::spawn(async move {
                while let Some(after_cookie) = next {
                    let names = link.read_names(directory, after_cookie).await;
                    let mut cache = link.remote.cache.lock();
                    next = cache.absorb_more_names(directory, after_cookie, names.as_ref());
                }
            });
        }
    }

    async fn prepare<T>(&self, fetch: impl Future<Output = T>) -> T {
        self.queue
            .state
            .lock()
            .claim_timer
            .note_preparing(Instant::now());
        let fetched = fetch.await;
        self.queue
            .state
            .lock()
            .claim_timer
            .note_ready(Instant::now());
        fetched
    }

    async fn read_names(&self, directory: Ino, after_cookie: u64) -> Option<NameHashes> {
        let call = ReadNames {
            caller: Some(self.caller().await),
            directory,
            after_cookie,
        };
        self.ask(call).await.ok()
    }

    async fn reserve_inode_numbers(&self, session: SessionId, directory: Ino) {
        let is_needed = {
            let mut cache = self.remote.cache.lock();
            cache.is_claimed(directory) && cache.lacks_numbers(self.shard)
        };
        if is_needed && let Ok(numbers) = self.prepare(self.ask(ReserveNumbers)).await {
            let mut cache = self.remote.cache.lock();
            // After a fence the shard may have been restored, and may hand these numbers out again.
            if self
                .present_session()
                .is_some_and(|present| present.id == session)
            {
                cache.absorb_numbers(self.shard, numbers);
            }
        }
    }

    /// Stops writing behind, and queues the release of the claim after the operations made under it.
    pub(super) fn release(&self, session: SessionId) {
        let mut cache = self.remote.cache.lock();
        let mut state = self.queue.state.lock();
        cache.end_claim(self.shard);
        state.claim_timer.end();
        if std::mem::take(&mut state.has_claimed) {
            let order = Operation::Release { shard: self.shard }.into();
            self.queue.push(&mut state, Waiting::new(session, order));
        }
    }

    /// Another mount waits for the claim. Releases it when the timer allows.
    pub(super) fn hand_over_claim(self: &Arc<Self>, session: SessionId) {
        let (link, asked) = (self.clone(), Instant::now());
        tokio::spawn(async move {
            let next_check = || {
                link.queue
                    .state
                    .lock()
                    .claim_timer
                    .next_check(asked, Instant::now())
            };
            while let Some(when) = next_check() {
                sleep_until(when.into()).await;
            }
            if link
                .present_session()
                .is_none_or(|present| present.id != session)
            {
                return;
            }
            {
                let mut state = link.queue.state.lock();
                state.has_claimed = true;
                state.claim_timer.begin_hand_over(Instant::now());
            }
            link.release(session);
        });
    }

    /// Returns once the shard has all that was done here, and counts us as having no claim.
    pub async fn release_and_wait(&self) -> Result<()> {
        let Some(session) = self
            .present_session()
            .filter(|_| self.queue.state.lock().has_claimed)
        else {
            self.await_all_shipped().await;
            return Ok(());
        };
        self.release(session.id);
        self.submit(session.id, Operation::Release { shard: self.shard })
            .await
            .map(drop)
    }

    /// Returns once the shard has all that was done to the inode, or a fence has taken that.
    pub async fn catch_up(&self, ino: Ino) {
        let unshipped = self.remote.cache.lock().unshipped(ino);
        if let Some(number) = unshipped {
            self.await_shipped(number).await;
        }
    }

    pub async fn await_all_shipped(&self) {
        let number = self.remote.cache.lock().last_done(self.shard);
        self.await_shipped(number).await;
    }

    async fn await_shipped(&self, number: u64) {
        self.queue.send_now(&mut self.queue.state.lock());
        // The sender is ours, so this cannot fail.
        let _ = self
            .shipped
            .subscribe()
            .wait_for(|shipped| *shipped >= number)
            .await;
    }
}
