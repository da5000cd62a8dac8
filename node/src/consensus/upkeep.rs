//! A replica's background task: it keeps time, reports leadership and death, and purges the log.

use std::sync::Arc;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use openraft::metrics::RaftServerMetrics;
use rdfs_common::ids::DiskId;
use tokio::sync::watch;

use super::Leadership;
use super::floor::Floor;
use super::pulse::Pulse;
use super::records::Vote;
use super::retention::Retention;
use super::timing::{HEARTBEAT, RECHECK};
use super::types::{Raft, Types};

/// Whether a replica has ended, and why. The first word stands.
#[derive(Clone, Default)]
pub struct Fate(watch::Sender<Option<End>>);

enum End {
    ShutDown,
    Died(String),
}

impl Fate {
    pub fn shut_down(&self) {
        self.end(End::ShutDown);
    }

    pub fn die(&self, cause: String) {
        self.end(End::Died(cause));
    }

    pub fn has_ended(&self) -> bool {
        self.0.borrow().is_some()
    }

    pub async fn ended(&self) {
        // It cannot fail while `self` holds the sender.
        let _ = self.0.subscribe().wait_for(Option::is_some).await;
    }

    /// Never resolves for a replica that was shut down.
    pub async fn cause_of_death(&self) -> String {
        self.ended().await;
        if let Some(End::Died(cause)) = &*self.0.borrow() {
            return cause.clone();
        }
        std::future::pending().await
    }

    fn end(&self, end: End) {
        self.0.send_if_modified(|fate| {
            let is_first = fate.is_none();
            fate.get_or_insert(end);
            is_first
        });
    }
}

pub struct Upkeep {
    pub raft: Raft,
    pub fate: Fate,
    pub floor: Floor,
    pub pulse: Arc<Pulse>,
    pub retention: Arc<Retention>,
    pub leadership: watch::Sender<Leadership>,
}

impl Upkeep {
    pub async fn run(self) {
        let tend = async {
            // Each fails only when Raft has stopped, and the metrics say why.
            let _ = tokio::try_join!(
                self.pulse.run(&self.raft),
                self.allow_elections(),
                self.purge()
            );
        };
        tokio::select! {
            () = self.fate.ended() => {}
            () = self.report_leadership() => {}
            () = tend => {}
        }
        // Its only error is a task that would not be joined.
        let _ = self.raft.shutdown().await;
        self.leadership
            .send_if_modified(|known| known.leader.take().is_some());
        let ending = self.raft.metrics().borrow_watched().running_state.clone();
        self.fate
            .die(ending.err().unwrap_or(Fatal::Panicked).to_string());
    }

    /// Returns when Raft has stopped.
    async fn report_leadership(&self) {
        let mut metrics = self.raft.server_metrics();
        loop {
            let now = leadership(&metrics.borrow_watched());
            self.leadership.send_if_modified(|known| {
                // Metrics begin at term 0, before the stored vote is reported.
                let is_news = now != *known && now.term >= known.term;
                if is_news {
                    *known = now;
                }
                is_news
            });
            if metrics.changed().await.is_err() {
                return;
            }
        }
    }

    async fn allow_elections(&self) -> Result<(), Fatal<Types>> {
        let metrics = self.raft.data_metrics();
        let last = || metrics.borrow_watched().last_log.map(Into::into);
        while !self.floor.is_reached_by(last()) {
            tokio::time::sleep(HEARTBEAT).await;
        }
        self.raft.runtime_config().elect(true);
        Ok(())
    }

    async fn purge(&self) -> Result<(), Fatal<Types>> {
        let mut snapshots = self.raft.watch_snapshot_progress();
        loop {
            let excess = self.retention.excess().await;
            // Raft purges only what a snapshot covers, and taking one merely notes what is applied.
            let before = snapshots.get();
            self.raft.trigger().snapshot().await?;
            let taken =
                async { while snapshots.get() == before && snapshots.changed().await.is_ok() {} };
            // With nothing newly applied there is no new snapshot to wait for.
            let _ = tokio::time::timeout(RECHECK, taken).await;
            if let Some(covered) = snapshots.get() {
                let last = excess.min(covered.index);
                self.raft.trigger().purge_log(last).await?;
            }
        }
    }
}

fn leadership(metrics: &RaftServerMetrics<Types>) -> Leadership {
    let vote = Vote::from(metrics.vote);
    // A restarted or removed leader still holds the vote that it won.
    let has_stepped_down =
        vote.candidate == DiskId(metrics.id) && metrics.state != ServerState::Leader;
    Leadership {
        term: vote.term,
        leader: (vote.won && !has_stepped_down).then_some(vote.candidate),
    }
}
