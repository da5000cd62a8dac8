//! A replica's background task: it sends heartbeats, reports leadership and failure, and purges
//! the log.

use std::sync::Arc;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use openraft::metrics::RaftServerMetrics;
use rdfs_common::beat;
use rdfs_common::ids::DiskId;
use tokio::sync::watch;

use super::Leadership;
use super::floor::Floor;
use super::purging::purge;
use super::records::Vote;
use super::retention::Retention;
use super::stop::Stop;
use super::timing::HEARTBEAT;
use super::types::{Raft, Types};

pub struct Upkeep {
    pub raft: Raft,
    pub stop: Stop,
    pub floor: Floor,
    pub retention: Arc<Retention>,
    pub leadership: watch::Sender<Leadership>,
}

impl Upkeep {
    pub async fn run(self) {
        let chores = async {
            // Each fails only when Raft has stopped, and the metrics say why.
            let _ = tokio::try_join!(
                self.send_heartbeats(),
                self.allow_elections(),
                self.purge_excess()
            );
        };
        tokio::select! {
            () = self.stop.stopped() => {}
            () = self.report_leadership() => {}
            () = chores => {}
        }
        // Its only error is a task that would not be joined.
        let _ = self.raft.shutdown().await;
        self.leadership
            .send_if_modified(|known| known.leader.take().is_some());
        let ending = self.raft.metrics().borrow_watched().running_state.clone();
        self.stop
            .fail(ending.err().unwrap_or(Fatal::Panicked).to_string());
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

    /// Raft's own timer would wake each replica at a different moment. On the beat, an idle node
    /// wakes once for all of them, and their heartbeats share packets.
    async fn send_heartbeats(&self) -> Result<(), Fatal<Types>> {
        loop {
            if self.raft.is_leader() {
                self.raft.trigger().heartbeat().await?;
            }
            beat::next().await;
        }
    }

    async fn purge_excess(&self) -> Result<(), Fatal<Types>> {
        loop {
            purge(&self.raft, self.retention.excess().await).await?;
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
