//! Keeps an idle node asleep.
//!
//! Left alone, each replica wakes five times per heartbeat to look at its timers, and no two wake
//! together. Here all of a node's replicas wake once, at the same moment: leaders send their
//! heartbeats, which then share packets, and Raft's own timer runs only in a follower whose leader
//! has gone quiet. That is noticed long before an election is due.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use openraft::errors::Fatal;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use super::timing::HEARTBEAT;
use super::types::{Raft, Types};

pub struct Pulse {
    /// The same for all of a node's replicas.
    origin: Instant,
    has_heard_leader: AtomicBool,
}

impl Pulse {
    pub fn new(origin: Instant) -> Self {
        Self {
            origin,
            has_heard_leader: AtomicBool::new(false),
        }
    }

    pub fn heard_leader(&self) {
        self.has_heard_leader.store(true, Relaxed);
    }

    pub async fn run(&self, raft: &Raft) -> Result<(), Fatal<Types>> {
        let mut beats = interval_at(self.origin, HEARTBEAT);
        beats.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            beats.tick().await;
            let has_heard_leader = self.has_heard_leader.swap(false, Relaxed);
            let leads = raft.is_leader();
            raft.runtime_config().tick(!leads && !has_heard_leader);
            if leads {
                raft.trigger().heartbeat().await?;
            }
        }
    }
}
