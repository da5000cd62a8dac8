//! Deletes the start of a group's log.

use std::time::Duration;

use openraft::errors::Fatal;
use tokio::time::{sleep, timeout};

use super::Group;
use super::timing::RECHECK;
use super::types::{Metrics, Raft, Types};

/// A follower cannot see how far the others are, so it gives them this long to get as far.
const CATCH_UP: Duration = Duration::from_millis(600);

/// Purges the entries up to `last_index`, or those of them that have been applied.
pub async fn purge(raft: &Raft, last_index: u64) -> Result<(), Fatal<Types>> {
    // Raft purges only what a snapshot covers, and taking one merely notes what is applied.
    let mut snapshots = raft.watch_snapshot_progress();
    raft.trigger().snapshot().await?;
    let covered = snapshots.wait_until(|last| last.is_some_and(|id| id.index >= last_index));
    // The snapshot ends earlier if this replica has not applied that far.
    let _ = timeout(RECHECK, covered).await;
    raft.trigger().purge_log(last_index).await
}

/// The last entry that this replica has applied and, if it leads, that every member has.
fn last_needless(metrics: &Metrics) -> Option<u64> {
    let followers = metrics.replication.iter().flat_map(|all| all.values());
    let reached = followers.chain([&metrics.last_applied]);
    reached.map(|id| id.as_ref().map(|id| id.index)).min()?
}

impl<M> Group<M> {
    /// Frees the log that is kept for followers which fall behind, when the disk is nearly full.
    /// Call it only while every member is up: one that is down would need a whole snapshot.
    pub async fn purge_log(&self) {
        let Some(last_index) = self.replica.with_metrics(last_needless) else {
            return;
        };
        sleep(CATCH_UP).await;
        // It fails only once Raft has stopped.
        let _ = purge(&self.replica.raft, last_index).await;
    }
}
