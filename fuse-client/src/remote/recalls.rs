//! Giving leases back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::clock::Instant;
use rdfs_common::limits::LEASE;
use rdfs_common::wire::{Attachment, Caller, GiveBack, Recall, RecallReason};
use tokio::time::{sleep, sleep_until, timeout, timeout_at};

use super::{Kernel, Link};
use crate::cache::Invalidation;

const RETURNS_PER_CALL: usize = 1 << 14;
const ARRIVAL_POLL: Duration = Duration::from_millis(2);

impl Link {
    /// Ends the leases now, and answers once the kernel's cache is invalid too.
    pub(super) fn answer_recalls(
        self: &Arc<Self>,
        caller: Caller,
        attachment: Attachment,
        recalls: Vec<Recall>,
    ) {
        let now = Instant::now();
        let mut cache = self.remote.cache.lock();
        let invalidations: Vec<Invalidation> = recalls
            .iter()
            .map(|recall| cache.recall(recall, now))
            .collect();
        let mut returns = cache.take_evicted(self.shard);
        if recalls.is_empty() && returns.is_empty() {
            return;
        }
        let link = self.clone();
        tokio::spawn(async move {
            if let Some(kernel) = link.remote.kernel.get() {
                join_all(
                    recalls
                        .iter()
                        .zip(invalidations)
                        .map(|(recall, invalidation)| invalidate(&**kernel, recall, invalidation)),
                )
                .await;
            }
            {
                let (mut cache, now) = (link.remote.cache.lock(), Instant::now());
                returns.extend(recalls.iter().map(|recall| cache.answer(recall, now)));
            }
            for some in returns.chunks(RETURNS_PER_CALL) {
                // If this is lost, the shard waits out the lease instead.
                let _ = timeout(
                    LEASE * 2,
                    link.ask(GiveBack {
                        caller,
                        attachment,
                        returns: some.to_vec(),
                    }),
                )
                .await;
            }
        });
    }
}

async fn invalidate(kernel: &dyn Kernel, recall: &Recall, invalidation: Invalidation) {
    if let Some(until) = invalidation.attr_until {
        // The reply with these attributes may still be on its way into the kernel.
        while !kernel.forget_attr(recall.ino)
            && recall.reason != RecallReason::Collect
            && Instant::now() < until
        {
            sleep(ARRIVAL_POLL).await;
        }
    }
    if let Some(until) = invalidation.names_until {
        let forgetting = invalidation
            .names
            .into_iter()
            .map(|(directory, name)| kernel.forget_name(directory, name, until));
        let forgotten = timeout_at(until.into(), join_all(forgetting)).await;
        if !forgotten.is_ok_and(|names| !names.is_empty() && names.iter().all(Result::is_ok)) {
            sleep_until(until.into()).await;
        }
    }
}
