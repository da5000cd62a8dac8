//! A change whose call was cut short may still take effect, but never after a later call on one of
//! its shards. So those calls wait until its fate is known.

use std::collections::BTreeSet;

use rdfs_common::ids::ShardId;
use rdfs_common::wire::Operation;
use tokio::runtime::Handle;
use tokio::sync::oneshot::{self, error::TryRecvError};

use super::Link;

/// Held by a call while its operation is in the queue. Dropping it says that the call was cut short.
pub(super) struct Awaited<'a> {
    link: &'a Link,
    operation: &'a Operation,
    /// Closes when the operation leaves the queue for good.
    settled: Option<oneshot::Receiver<()>>,
}

impl<'a> Awaited<'a> {
    /// The sender goes in the queue with the operation.
    pub fn new(link: &'a Link, operation: &'a Operation) -> (Self, oneshot::Sender<()>) {
        let (unsettled, settled) = oneshot::channel();
        let awaited = Self {
            link,
            operation,
            settled: Some(settled),
        };
        (awaited, unsettled)
    }

    pub fn answered(mut self) {
        self.settled = None;
    }
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        // Without a runtime there are no later calls.
        let Some((mut settled, runtime)) = self.settled.take().zip(Handle::try_current().ok())
        else {
            return;
        };
        self.link.queue.drop_abandoned();
        if settled.try_recv() == Err(TryRecvError::Closed) {
            return;
        }
        let subjects = self.operation.subjects().into_iter();
        let mut shards: BTreeSet<ShardId> = subjects.map(|ino| ino.shard()).collect();
        shards.insert(self.operation.shard());
        let remote = self.link.remote.clone();
        (shards.iter()).for_each(|shard| remote.cache.lock().begin_doubt(*shard));
        runtime.spawn(async move {
            // Nothing is ever sent.
            let _ = settled.await;
            (shards.iter()).for_each(|shard| remote.cache.lock().end_doubt(*shard));
            remote.doubt_ended.notify_waiters();
        });
    }
}

impl Link {
    /// Returns once no change that was cut short can still take effect in this shard.
    pub(super) async fn await_certainty(&self) {
        loop {
            let ended = self.remote.doubt_ended.notified();
            if !self.remote.cache.lock().is_in_doubt(self.shard) {
                return;
            }
            ended.await;
        }
    }
}
