//! Ends the sessions of mounts that have gone silent, and frees the locks that ended sessions left.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdfs_common::beat::nap;
use rdfs_common::level::Level;
use rdfs_common::wire::Refusal;

use crate::job::{Backlog, Job, Outcome};
use crate::namespace::query;
use crate::shard::leader::ShardLeader;
use crate::shard::requests::sessions::Sessions;

const INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Notes {
    /// Since when this leader could have heard from every mount.
    watching_since: Option<Instant>,
    has_stored_owners: bool,
}

pub struct Fencer {
    leader: Arc<ShardLeader>,
    sessions: Arc<Sessions>,
}

impl Fencer {
    pub fn new(leader: Arc<ShardLeader>, sessions: Arc<Sessions>) -> Self {
        Self { leader, sessions }
    }
}

impl Job for Fencer {
    const NAME: &'static str = "fencing";
    type Notes = Notes;

    /// A silent mount may yet come back, so it is nothing to wait for.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        Ok(Backlog::pending(
            self.leader.read(query::has_left_locks)?.into(),
        ))
    }

    async fn step(&self, notes: &mut Notes) -> Result<Outcome, Refusal> {
        let (leader, before) = (&self.leader, Instant::now());
        self.sessions.free_left_locks().await?;
        if !notes.has_stored_owners && self.leader.level() >= Level::TWO {
            notes.has_stored_owners = self.sessions.store_owners().await?;
        }
        let watching_since = notes.watching_since.get_or_insert(before);
        nap(INTERVAL).await;
        leader.end_if_suspended()?;
        self.sessions.forget_departed().await;
        let limit = leader.local().map().settings.fence_after();
        let is_quiet = leader.leases().is_any_silent(INTERVAL * 2, Instant::now());
        // A mount's silence proves nothing while we were frozen, or had no quorum to serve it.
        if is_quiet && leader.confirm().await.is_err() || before.elapsed() > INTERVAL * 4 {
            *watching_since = Instant::now();
        }
        if watching_since.elapsed() > limit {
            let silent = leader.leases().condemn_silent(limit, Instant::now());
            for session in silent {
                tracing::warn!(shard = %leader.shard(), %session, "fencing a mount that has gone silent");
                self.sessions.end_session(session).await?;
            }
        }
        Ok(Ok(()))
    }
}
