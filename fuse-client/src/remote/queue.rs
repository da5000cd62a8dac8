//! The operations waiting for one shard. One batch is in flight at a time, so they apply in
//! order, and whatever gathers meanwhile shares the next commit.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use rdfs_common::clock::Instant;
use rdfs_common::ids::{BlockId, Ino, SessionId};
use rdfs_common::inode::{Attr, Block};
use rdfs_common::limits::{MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS, MAX_BEHIND_BYTES};
use rdfs_common::router::Backoff;
use rdfs_common::wire::{Batch, Caller, FsError, Held, Operation, Order, Refusal};
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

use super::Link;
use super::claim_timer::ClaimTimer;
use super::cut_short::Awaited;
use crate::cache::Metadata;
use crate::error::{Error, Result};

/// How long work that nobody waits for may gather. A commit costs far more than an operation.
const LINGER: Duration = Duration::from_millis(20);
/// A claim is given up after this long unused, so that a mount which dies seldom has one.
const UNUSED_CLAIM_TIMEOUT: Duration = Duration::from_millis(250);

/// Bounded by `MAX_BEHIND_BYTES` and by the calls that wait: an operation whose caller has given
/// up is dropped unsent. Its lock comes after the cache's.
#[derive(Default)]
pub struct Queue {
    pub(super) state: Mutex<QueueState>,
    arrived: Notify,
    urged: Notify,
}

#[derive(Default)]
pub(super) struct QueueState {
    waiting: VecDeque<Waiting>,
    /// For each inode, how many queued operations will change it with no predicted result.
    pending: HashMap<Ino, usize>,
    behind_bytes: usize,
    /// Somebody waits for something in the queue.
    is_urgent: bool,
    /// The shard may count us as having a claim.
    pub has_claimed: bool,
    pub claim_timer: ClaimTimer,
}

pub(super) struct Waiting {
    pub session: SessionId,
    pub order: Order,
    /// For a claim, the one that was present when it was asked for.
    pub claim: u64,
    pub reply: Option<oneshot::Sender<Result<Vec<Attr>>>>,
    /// A write whose block is being stored.
    pub awaits_block: bool,
    /// Dropped with this, for an [`Awaited`] to notice.
    pub _unsettled: Option<oneshot::Sender<()>>,
}

impl Waiting {
    /// For an operation whose result no caller waits for.
    pub fn new(session: SessionId, order: Order) -> Self {
        Self {
            session,
            order,
            claim: 0,
            reply: None,
            awaits_block: false,
            _unsettled: None,
        }
    }

    fn is_abandoned(&self) -> bool {
        self.reply.as_ref().is_some_and(oneshot::Sender::is_closed)
    }
}

impl QueueState {
    /// Whether the queue allows this operation to be written behind.
    pub fn admits(&self, operation: &Operation) -> bool {
        self.behind_bytes + operation.weight_bytes() <= MAX_BEHIND_BYTES
            && (self.pending.is_empty()
                || operation
                    .subjects()
                    .iter()
                    .all(|ino| !self.pending.contains_key(ino)))
    }

    fn count(&mut self, Order { operation, done }: &Order, entering: bool) {
        let step = |count: usize, by: usize| {
            if entering {
                count + by
            } else {
                count.saturating_sub(by)
            }
        };
        if done.is_some() {
            self.behind_bytes = step(self.behind_bytes, operation.weight_bytes());
            return;
        }
        for ino in operation.subjects() {
            match step(self.pending.get(&ino).copied().unwrap_or(0), 1) {
                0 => self.pending.remove(&ino),
                count => self.pending.insert(ino, count),
            };
        }
    }

    fn drop_where(&mut self, is_void: impl Fn(&Waiting) -> bool) {
        if self.waiting.iter().any(&is_void) {
            let (void, kept): (VecDeque<_>, _) = std::mem::take(&mut self.waiting)
                .into_iter()
                .partition(is_void);
            void.iter()
                .for_each(|waiting| self.count(&waiting.order, false));
            self.waiting = kept;
        }
    }

    fn take_batch(&mut self, session: SessionId) -> VecDeque<Waiting> {
        // What was asked before a fence may have relied on a lock that the fence took.
        self.drop_where(|waiting| waiting.session != session || waiting.is_abandoned());
        let (mut bytes, mut is_behind) = (0, false);
        let ready = self
            .waiting
            .iter()
            .take(MAX_BATCH_OPERATIONS)
            .take_while(|waiting| !waiting.awaits_block);
        let fitting = ready.take_while(|Waiting { order, .. }| {
            let first = bytes == 0;
            bytes += order.operation.weight_bytes();
            is_behind |= order.done.is_some();
            // Our holds on the inodes come with the reply, and must be there before others can change them.
            let must_wait = is_behind && matches!(order.operation, Operation::Release { .. });
            first || bytes <= MAX_BATCH_BYTES && !must_wait
        });
        let count = fitting.count();
        self.is_urgent = self
            .waiting
            .get(count)
            .is_some_and(|next| self.is_urgent || !next.awaits_block);
        self.waiting.drain(..count).collect()
    }
}

impl Queue {
    pub(super) fn push(&self, state: &mut QueueState, waiting: Waiting) {
        if state.waiting.len() >= MAX_BATCH_OPERATIONS
            && state.waiting.len() == state.waiting.capacity()
        {
            state.drop_where(Waiting::is_abandoned);
        }
        state.count(&waiting.order, true);
        let is_urgent =
            waiting.order.done.is_none() || state.waiting.len() + 1 >= MAX_BATCH_OPERATIONS;
        state.waiting.push_back(waiting);
        if is_urgent {
            self.send_now(state);
        }
        self.arrived.notify_one();
    }

    pub(super) fn send_now(&self, state: &mut QueueState) {
        if !state.waiting.is_empty() && !std::mem::replace(&mut state.is_urgent, true) {
            self.urged.notify_waiters();
        }
    }

    /// Those that have not been sent.
    pub(super) fn drop_abandoned(&self) {
        self.state.lock().drop_where(Waiting::is_abandoned);
    }

    pub(super) fn has_work_beside(&self, ino: Ino) -> bool {
        self.state
            .lock()
            .waiting
            .iter()
            .any(|waiting| waiting.order.operation.subjects() != [ino])
    }

    /// Lets the write of the `inline` block go on, with `stored` in its place if there is one.
    pub(super) fn unblock_write(&self, inline: BlockId, stored: Option<Block>) {
        let state = &mut *self.state.lock();
        for waiting in state
            .waiting
            .iter_mut()
            .filter(|waiting| waiting.awaits_block)
        {
            let before = waiting.order.operation.weight_bytes();
            if let Operation::Write(write) = &mut waiting.order.operation
                && write.block.id == inline
            {
                if let Some(block) = stored {
                    write.block = block;
                }
                waiting.awaits_block = false;
                state.behind_bytes = (state.behind_bytes + waiting.order.operation.weight_bytes())
                    .saturating_sub(before);
                break;
            }
        }
        self.arrived.notify_one();
    }

    /// For the end of a session, and with it of all that was asked in it.
    pub(super) fn clear(&self) {
        *self.state.lock() = QueueState::default();
    }
}

impl Link {
    /// Applies an operation once, and only while that session lives. Returns the inodes that it
    /// changed. The cache learns of it even if this call is abandoned.
    pub async fn submit(&self, session: SessionId, operation: Operation) -> Result<Vec<Attr>> {
        let mut backoff = Backoff::default();
        loop {
            self.await_certainty().await;
            let (awaited, unsettled) = Awaited::new(self, &operation);
            let outcome = self
                .enqueue(session, operation.clone(), Some(unsettled))
                .await;
            awaited.answered();
            match outcome.unwrap_or(Err(Error::Fenced)) {
                Err(Error::Fs(FsError::Busy)) => backoff.pause().await,
                outcome => return outcome,
            }
        }
    }

    pub(super) fn enqueue(
        &self,
        session: SessionId,
        operation: Operation,
        unsettled: Option<oneshot::Sender<()>>,
    ) -> oneshot::Receiver<Result<Vec<Attr>>> {
        let (reply, outcome) = oneshot::channel();
        let mut cache = self.remote.cache.lock();
        let (claim, mut state) = (cache.present_claim(self.shard), self.queue.state.lock());
        if matches!(operation, Operation::Claim { .. }) {
            state.has_claimed = true;
            // A request to let go can overtake the grant.
            state.claim_timer.note_preparing(Instant::now());
        }
        if matches!(operation, Operation::Release { .. }) {
            cache.end_claim(self.shard);
        }
        let waiting = Waiting {
            claim,
            reply: Some(reply),
            _unsettled: unsettled,
            ..Waiting::new(session, operation.into())
        };
        self.queue.push(&mut state, waiting);
        outcome
    }

    async fn next_batch(&self, session: SessionId) -> VecDeque<Waiting> {
        loop {
            let urged = self.queue.urged.notified();
            let (is_ready, is_urgent, is_unused) = {
                let state = self.queue.state.lock();
                (
                    state
                        .waiting
                        .front()
                        .is_some_and(|first| !first.awaits_block),
                    state.is_urgent,
                    state.has_claimed && state.waiting.is_empty(),
                )
            };
            if !is_ready {
                tokio::select! {
                    () = self.queue.arrived.notified() => {}
                    () = sleep(UNUSED_CLAIM_TIMEOUT), if is_unused => self.release(session),
                }
                continue;
            }
            if !is_urgent {
                let _ = timeout(LINGER, urged).await;
            }
            let batch = self.queue.state.lock().take_batch(session);
            if !batch.is_empty() {
                return batch;
            }
        }
    }

    /// Returns when the session has been fenced, or must be given up.
    pub(super) async fn ship(&self, caller: Caller) {
        for number in 1.. {
            let mut batch = self.next_batch(caller.session).await;
            let operations = batch.iter().map(|waiting| waiting.order.clone()).collect();
            let outcomes: Vec<Result<Vec<Held>>> = match self
                .ask(Batch {
                    caller,
                    number,
                    operations,
                })
                .await
            {
                Ok(outcomes) => outcomes.into_iter().map(|outcome| Ok(outcome?)).collect(),
                Err(Refusal::Fenced) => return,
                Err(refusal) => vec![Err(refusal.into()); batch.len()],
            };
            let mut cache = self.remote.cache.lock();
            let mut state = self.queue.state.lock();
            for outcome in outcomes {
                let Some(waiting) = batch.pop_front() else {
                    break;
                };
                state.count(&waiting.order, false);
                if !self.absorb(&mut cache, &mut state.claim_timer, waiting, outcome) {
                    return;
                }
            }
            state.is_urgent |= !batch.is_empty();
            batch
                .into_iter()
                .rev()
                .for_each(|unanswered| state.waiting.push_front(unanswered));
            cache.trim(Instant::now());
        }
    }

    /// False if the shard has refused an operation that was written behind.
    fn absorb(
        &self,
        cache: &mut Metadata,
        claim_timer: &mut ClaimTimer,
        waiting: Waiting,
        outcome: Result<Vec<Held>>,
    ) -> bool {
        let (operation, now) = (&waiting.order.operation, Instant::now());
        match (&outcome, waiting.order.done) {
            (Err(_), Some(_)) => return false,
            (Ok(changed), Some(_)) => drop(
                self.shipped
                    .send_replace(cache.absorb_shipped(self.shard, changed)),
            ),
            (_, None) if matches!(operation, Operation::Claim { .. }) => {
                match outcome {
                    Ok(_) => claim_timer.note_granted(now),
                    Err(_) => claim_timer.note_ready(now),
                }
                // A refusal that will be retried does not count as a wasted claim.
                let is_asked_again = match outcome {
                    Err(Error::Fs(FsError::Busy)) => true,
                    Err(Error::Fs(FsError::Locked)) => claim_timer.is_handing_over(now),
                    _ => false,
                };
                if !is_asked_again {
                    let granted = outcome.as_deref().unwrap_or_default();
                    cache.absorb_claim(operation, waiting.claim, granted, now);
                }
            }
            (Ok(changed), None) => {
                cache.absorb_outcome(operation, changed, !waiting.is_abandoned())
            }
            (Err(_), None) => {}
        }
        if let Some(reply) = waiting.reply {
            // Nobody listens if the call was abandoned.
            let _ =
                reply.send(outcome.map(|changed| changed.iter().map(|held| held.attr).collect()));
        }
        true
    }
}
