//! Keeps an idle node asleep.
//!
//! Left alone, each replica wakes five times per heartbeat to look at its timers, and no two wake
//! together. Here all of a node's replicas wake once, at the same moment: leaders send their
//! heartbeats, which then share packets, and Raft's own timer runs only in a follower whose leader
//! has gone quiet. That is noticed long before an election is due.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use openraft::errors::Fatal;
use rdfs_common::beat;

use super::types::{Raft, Types};

#[derive(Default)]
pub struct Pulse {
    has_heard_leader: AtomicBool,
}

impl Pulse {
    pub fn heard_leader(&self) {
        self.has_heard_leader.store(true, Relaxed);
    }

    pub async fn run(&self, raft: &Raft) -> Result<(), Fatal<Types>> {
        loop {
            let has_heard_leader = self.has_heard_leader.swap(false, Relaxed);
            let leads = raft.is_leader();
            raft.runtime_config().tick(!leads && !has_heard_leader);
            if leads {
                raft.trigger().heartbeat().await?;
            }
            beat::next().await;
        }
    }
}
