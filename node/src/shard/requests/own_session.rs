//! Operations that a leader does by itself. They cannot go in a mount's session, whose batches
//! are the mount's to number, so each gets a short session of its own.

use std::sync::Arc;

use rdfs_common::wire::{Caller, FsError, Operation, Refusal, Session};
use tokio::sync::{Mutex, RwLock};

use crate::namespace::{Answer, Command, Planned, query, touched_by};
use crate::shard::leader::{OWN_MOUNT, ShardLeader};
use crate::shard::leases::Author;

pub struct OwnSession {
    leader: Arc<ShardLeader>,
    in_use: Mutex<()>,
    /// Shared while a mount's change of a size is logged, and held alone for a step of a truncation.
    resizing: RwLock<()>,
}

impl OwnSession {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self {
            leader,
            in_use: Mutex::default(),
            resizing: RwLock::default(),
        }
    }

    pub fn leader(&self) -> &ShardLeader {
        &self.leader
    }

    pub fn resizing(&self) -> &RwLock<()> {
        &self.resizing
    }

    /// Fails with `NoSpace` if the shard has no session to spare, and as busy on a claimed inode.
    pub async fn run(
        &self,
        operation: impl FnOnce(Session) -> Operation,
    ) -> Result<Result<(), FsError>, Refusal> {
        let (leader, _in_use) = (&self.leader, self.in_use.lock().await);
        let open = Command::OpenSession { mount: OWN_MOUNT };
        let Some(session): Option<Session> = leader.commit_for(open).await? else {
            return Ok(Err(FsError::NoSpace));
        };
        let planned = Planned::plain(leader.shard(), operation(session));
        let (touched, session) = (touched_by(&planned, leader.shard()), session.id);
        let batch = Command::Batch {
            caller: Caller {
                mount: OWN_MOUNT,
                session,
            },
            // Higher than any before it, even if an earlier session has failed to end.
            number: leader.read(|view| query::last_batch(view, session))? + 1,
            operations: vec![planned],
        };
        let answer = leader.change(Author::Cluster, &touched, batch).await?;
        leader.commit(Command::EndSession { session }).await?;
        match answer {
            Answer::Ready(outcomes) => Ok(outcomes
                .into_iter()
                .try_for_each(|outcome| outcome.map(drop))),
            other => Err(leader.unexpected(&other)),
        }
    }
}
