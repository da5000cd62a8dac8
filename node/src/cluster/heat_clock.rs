//! Ends the heat interval in all shards together, when any of them finds that it has run out.

use std::sync::Arc;
use std::time::Duration;

use rdfs_common::heat_interval;
use rdfs_common::wire::Refusal;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::local::context::Local;

/// A census that was taken while an interval was being closed arrives within this time.
const STALE_CENSUS: Duration = Duration::from_millis(500);

pub struct HeatClock {
    local: Arc<Local>,
    is_due: watch::Sender<bool>,
}

impl HeatClock {
    pub fn new(local: Arc<Local>) -> Self {
        Self {
            local,
            is_due: watch::Sender::new(false),
        }
    }

    pub fn note_due(&self) {
        self.is_due.send_replace(true);
    }
}

impl Job for HeatClock {
    const NAME: &'static str = "heat interval";
    type Notes = ();

    /// Intervals end all the time, so they are nothing to wait for.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        Ok(Backlog::default())
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        // The sender is ours, so this cannot fail.
        let _ = self.is_due.subscribe().wait_for(|is_due| *is_due).await;
        let closed = Box::pin(heat_interval::close(self.local.router(), false)).await;
        sleep(STALE_CENSUS).await;
        self.is_due.send_replace(false);
        Ok(closed
            .silent_shards
            .is_empty()
            .then_some(())
            .ok_or(Obstacle::ShardSilent))
    }
}
