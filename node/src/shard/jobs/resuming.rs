//! Ends the transactions that earlier leaders left, and those that nobody else would end.

use std::sync::Arc;

use rdfs_common::ids::ShardId;
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::Refusal;
use tokio::sync::watch;

use crate::job::{Backlog, Job, LastError, Outcome};
use crate::namespace::{Command, TransactionId, query};
use crate::peer_wire::KnowsTransaction;
use crate::shard::leader::ShardLeader;
use crate::shard::requests::transactions::Transactions;

/// Stands as the coordinator of a fix by `fsck`. No shard has this number.
pub const FSCK_COORDINATOR: ShardId = ShardId(u16::MAX);

pub struct Resumer {
    leader: Arc<ShardLeader>,
    transactions: Arc<Transactions>,
}

impl Resumer {
    pub fn new(leader: Arc<ShardLeader>, transactions: Arc<Transactions>) -> Self {
        Self {
            leader,
            transactions,
        }
    }

    async fn take_over(&self) -> Result<(), Refusal> {
        for intent in self.leader.read(|view| query::intents(view, usize::MAX))? {
            self.transactions.drive(intent.id);
        }
        for id in self.leader.read(query::edits)? {
            self.transactions.drive(id);
        }
        // A fix ends with the leader that began it.
        for id in self.prepared_for(FSCK_COORDINATOR)? {
            self.abort(id).await?;
        }
        Ok(())
    }

    /// Shards that were recovered from different moments may disagree on whether a transaction
    /// ever began. Nobody would finish our share of such a one, and its inodes would stay reserved.
    async fn abort_unknown(&self) -> Result<(), Refusal> {
        let local = self.leader.local();
        for coordinator in local.map().shards.iter().map(|shard| shard.id) {
            for id in self.prepared_for(coordinator)? {
                if local
                    .calls()
                    .ask_shard(coordinator, KnowsTransaction(id))
                    .await
                    == Ok(false)
                {
                    self.abort(id).await?;
                }
            }
        }
        Ok(())
    }

    fn prepared_for(&self, coordinator: ShardId) -> Result<Vec<TransactionId>, Refusal> {
        self.leader
            .read(|view| query::prepared_parts(view, coordinator))
    }

    async fn abort(&self, id: TransactionId) -> Result<(), Refusal> {
        let (commit, made) = (false, None);
        self.leader
            .commit(Command::Finish { id, commit, made })
            .await
            .map(drop)
    }
}

impl Job for Resumer {
    const NAME: &'static str = "transactions";
    /// `None` before the first step.
    type Notes = Option<watch::Receiver<Arc<ClusterMap>>>;

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let edits = self.leader.read(query::edits)?.len() as u64;
        Ok(Backlog::pending(
            edits + self.leader.read(query::header)?.intents,
        ))
    }

    async fn step(&self, maps: &mut Self::Notes) -> Result<Outcome, Refusal> {
        match maps {
            // A recovery changes the map. The sender lives as long as this node.
            Some(maps) => drop(maps.changed().await),
            None => {
                self.take_over().await?;
                *maps = Some(self.leader.local().router().watch_map());
            }
        }
        self.abort_unknown().await.map(Ok)
    }

    fn failures(&self) -> Option<&LastError> {
        Some(self.transactions.failures())
    }
}
