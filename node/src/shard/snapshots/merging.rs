//! Frees what deleted snapshots have saved, a few rows at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdfs_common::beat::nap;
use rdfs_common::wire::Refusal;
use tokio::time::sleep;

use crate::job::{Backlog, Job, Outcome};
use crate::namespace::{Command, query};
use crate::shard::leader::ShardLeader;
use crate::shard::requests::batches::Batches;

const INTERVAL: Duration = Duration::from_millis(300);
const LULL: Duration = Duration::from_millis(100);

pub struct Merger {
    leader: Arc<ShardLeader>,
    batches: Arc<Batches>,
}

impl Merger {
    pub fn new(leader: Arc<ShardLeader>, batches: Arc<Batches>) -> Self {
        Self { leader, batches }
    }
}

impl Job for Merger {
    const NAME: &'static str = "snapshot deletion";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        Ok(Backlog::pending(
            self.leader.read(query::extras)?.snapshots.unmerged,
        ))
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        if self.backlog().await?.pending == 0 {
            nap(INTERVAL).await;
            return Ok(Ok(()));
        }
        let start = Instant::now();
        self.leader.commit(Command::MergeSnapshots).await?;
        // Mounts that are making changes get at least half of the shard's time.
        if self.batches.has_served_within(LULL) {
            sleep(start.elapsed()).await;
        }
        Ok(Ok(()))
    }
}
