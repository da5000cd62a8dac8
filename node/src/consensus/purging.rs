//! Gives up the log that is kept for followers which fall behind, when its space is needed more.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Group;
use super::timing::RECHECK;
use super::types::Metrics;

/// A follower cannot see how far the others are, so it gives them this long to get as far.
const CATCH_UP: Duration = Duration::from_millis(600);

/// The last entry that this replica has applied and, if it leads, that every member has.
fn last_needless(metrics: &Metrics) -> Option<u64> {
    let followers = metrics.replication.iter().flat_map(|all| all.values());
    let reached = followers.chain([&metrics.last_applied]);
    reached.map(|id| id.as_ref().map(|id| id.index)).min()?
}

impl<M> Group<M> {
    /// Call it only while every member is up: one that is down would need a whole snapshot.
    pub async fn purge_log(&self) {
        let raft = &self.replica.raft;
        let Some(last) = self.replica.with_metrics(last_needless) else {
            return;
        };
        sleep(CATCH_UP).await;
        // Raft purges only what a snapshot covers. These calls fail only once it has stopped.
        let mut snapshots = raft.watch_snapshot_progress();
        let _ = raft.trigger().snapshot().await;
        let taken = async {
            while snapshots.get().is_none_or(|covered| covered.index < last)
                && snapshots.changed().await.is_ok()
            {}
        };
        let _ = timeout(RECHECK, taken).await;
        let _ = raft.trigger().purge_log(last).await;
    }
}
