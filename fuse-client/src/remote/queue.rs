//! The operations waiting for one shard. One batch is in flight at a time, so they apply in
//! order, and whatever gathers meanwhile shares the next commit.

use std::collections::VecDeque;
use std::time::Instant;

use parking_lot::Mutex;
use rdfs_common::ids::SessionId;
use rdfs_common::inode::Attr;
use rdfs_common::limits::{MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS};
use rdfs_common::router::Backoff;
use rdfs_common::wire::{Batch, Caller, FsError, Operation, Refusal};
use tokio::sync::{Notify, oneshot};

use super::Link;
use crate::error::{Error, Result};

/// Bounded by the calls that wait: an operation whose caller has given up is dropped unsent.
#[derive(Default)]
pub struct Queue {
    waiting: Mutex<VecDeque<Waiting>>,
    arrived: Notify,
}

struct Waiting {
    session: SessionId,
    operation: Operation,
    reply: oneshot::Sender<Result<Vec<Attr>>>,
}

impl Queue {
    fn push(&self, waiting: Waiting) {
        let mut queue = self.waiting.lock();
        if queue.len() >= MAX_BATCH_OPERATIONS && queue.len() == queue.capacity() {
            queue.retain(|waiting| !waiting.reply.is_closed());
        }
        queue.push_back(waiting);
        self.arrived.notify_one();
    }

    fn take_batch(&self, session: SessionId) -> VecDeque<Waiting> {
        let mut queue = self.waiting.lock();
        // What was asked before a fence may have relied on a lock that the fence took.
        queue.retain(|waiting| waiting.session == session && !waiting.reply.is_closed());
        let mut bytes = 0;
        let fitting = queue
            .iter()
            .take(MAX_BATCH_OPERATIONS)
            .take_while(|waiting| {
                let first = bytes == 0;
                bytes += waiting.operation.weight_bytes();
                first || bytes <= MAX_BATCH_BYTES
            });
        let count = fitting.count();
        queue.drain(..count).collect()
    }
}

impl Link {
    /// Applies an operation once, and only while that session lives. Returns the inodes that it
    /// changed. The cache learns of it even if this call is abandoned.
    pub async fn submit(&self, session: SessionId, operation: Operation) -> Result<Vec<Attr>> {
        let mut backoff = Backoff::default();
        loop {
            let (reply, outcome) = oneshot::channel();
            self.queue.push(Waiting {
                session,
                operation: operation.clone(),
                reply,
            });
            match outcome.await.unwrap_or(Err(Error::Fenced)) {
                Err(Error::Fs(FsError::Busy)) => backoff.pause().await,
                outcome => return outcome,
            }
        }
    }

    /// Returns when the session has been fenced.
    pub(super) async fn ship(&self, caller: Caller) {
        for number in 1.. {
            let mut batch = self.queue.take_batch(caller.session);
            while batch.is_empty() {
                self.queue.arrived.notified().await;
                batch = self.queue.take_batch(caller.session);
            }
            let operations = batch
                .iter()
                .map(|waiting| waiting.operation.clone())
                .collect();
            let outcomes = match self
                .ask(Batch {
                    caller,
                    number,
                    operations,
                })
                .await
            {
                Ok(outcomes) => outcomes,
                Err(Refusal::Fenced) => return,
                Err(refusal) => {
                    let error = Error::from(refusal);
                    batch
                        .into_iter()
                        .for_each(|waiting| drop(waiting.reply.send(Err(error))));
                    continue;
                }
            };
            let mut cache = self.remote.cache.lock();
            cache.trim(Instant::now());
            for outcome in outcomes {
                let Some(Waiting {
                    operation, reply, ..
                }) = batch.pop_front()
                else {
                    break;
                };
                if let Ok(changed) = &outcome {
                    cache.absorb_outcome(&operation, changed, !reply.is_closed());
                }
                let attrs = outcome.map(|changed| changed.iter().map(|held| held.attr).collect());
                // Nobody listens if the call was abandoned.
                let _ = reply.send(attrs.map_err(Error::from));
            }
            let mut queue = self.queue.waiting.lock();
            batch
                .into_iter()
                .rev()
                .for_each(|unanswered| queue.push_front(unanswered));
        }
    }
}
