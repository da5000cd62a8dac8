//! Drives operations that span shards from their logged intent to their end, and takes part in
//! those of other shards.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::router::Backoff;
use rdfs_common::wire::{FsError, Operation, RecallReason, Refusal};
use tokio::sync::Notify;
use tokio::time::{timeout, timeout_at};

use super::claims::contend;
use crate::fault::crash_point;
use crate::job::{LastError, Obstacle};
use crate::namespace::coordinator::{Coordinator, LoopCheck, Next, parent_of};
use crate::namespace::fat_btree::{Reshape, plan};
use crate::namespace::{Answer, Command, Step, TransactionId, Verdict, query, touched_by_steps};
use crate::peer_wire::{Finish, GetParent, KnowsTransaction, Prepare};
use crate::shard::leader::ShardLeader;
use crate::shard::leases::Author;
use crate::table::View;

/// Long enough for a participant to fail over. Meanwhile our own inodes cannot be read.
const PREPARE_TIMEOUT: Duration = Duration::from_secs(6);
/// A vote may wait for a sync that is under way, for an earlier commit, and for its own.
const SYNCS_PER_VOTE: u32 = 4;
const RESHAPE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Transactions {
    leader: Arc<ShardLeader>,
    /// The numbers of the transactions that a task is driving.
    driving: Mutex<HashSet<u64>>,
    /// Shards that have left a transaction of ours waiting.
    unresponsive: Mutex<HashSet<ShardId>>,
    failures: LastError,
    /// Notified when a leaf of a spread directory may need splitting or merging.
    tree_changed: Notify,
}

impl Transactions {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self {
            leader,
            driving: Mutex::default(),
            unresponsive: Mutex::default(),
            failures: LastError::default(),
            tree_changed: Notify::new(),
        }
    }

    pub fn leader(&self) -> &ShardLeader {
        &self.leader
    }

    pub fn failures(&self) -> &LastError {
        &self.failures
    }

    pub fn is_unresponsive(&self, shard: ShardId) -> bool {
        self.unresponsive.lock().contains(&shard)
    }

    /// Reserving inodes for steps that cannot finish would stall their readers.
    pub fn would_stall(&self, steps: &[Step]) -> bool {
        steps.iter().any(|step| self.is_unresponsive(step.shard()))
    }

    pub fn note_tree_change(&self) {
        self.tree_changed.notify_one();
    }

    pub async fn await_tree_change(&self) {
        self.tree_changed.notified().await;
    }

    /// Makes sure that a task is driving the transaction, or the large edit.
    pub fn drive(self: &Arc<Self>, id: TransactionId) {
        if self.driving.lock().insert(id.number) {
            let this = self.clone();
            tokio::spawn(async move {
                if this.leader.during(this.conclude(id)).await.is_ok() {
                    this.driving.lock().remove(&id.number);
                }
            });
        }
    }

    async fn conclude(&self, id: TransactionId) -> Result<(), Refusal> {
        while self.leader.read(|view| query::is_edit(view, id))? {
            self.leader.commit(Command::ContinueEdit(id)).await?;
            crash_point("crash-during-edit");
        }
        while let Some(coordinator) = self.leader.read(|view| Coordinator::resume(view, id))? {
            let command = self.run_phase(id, coordinator).await;
            crash_point(match command {
                Command::Decide { .. } => "crash-before-decide",
                _ => "crash-before-forget",
            });
            self.leader.commit(command).await?;
            self.note_tree_change();
        }
        Ok(())
    }

    /// Sends the coordinator's messages until it has a command to log.
    async fn run_phase(&self, id: TransactionId, mut coordinator: Coordinator) -> Command {
        let loop_check_deadline = tokio::time::Instant::now() + PREPARE_TIMEOUT;
        loop {
            match coordinator.next() {
                Next::AskParent(directory) => {
                    let parent = timeout_at(loop_check_deadline, self.ask_parent(directory)).await;
                    coordinator.hear_parent(parent.unwrap_or(Err(FsError::Busy)));
                }
                Next::Prepare {
                    floor,
                    mount,
                    steps,
                } => {
                    crash_point("crash-before-poll");
                    let ask = |(shard, steps)| async move {
                        let call = Prepare {
                            id,
                            floor,
                            mount,
                            steps,
                        };
                        (shard, self.ask_vote(shard, call).await)
                    };
                    for (shard, vote) in join_all(steps.into_iter().map(ask)).await {
                        coordinator.hear_vote(shard, vote);
                    }
                }
                Next::Finish {
                    shards,
                    commit,
                    made,
                } => {
                    crash_point("crash-before-tell");
                    let tell = |shard| self.tell(shard, Finish { id, commit, made });
                    join_all(shards.iter().copied().map(tell)).await;
                    for shard in shards {
                        coordinator.hear_finished(shard);
                    }
                }
                Next::Log(command) => return *command,
            }
        }
    }

    async fn ask_parent(&self, directory: Ino) -> Result<Option<Ino>, FsError> {
        let calls = self.leader.local().calls();
        let parent = calls.ask_shard(directory.shard(), GetParent { directory });
        parent.await.map_err(|_| FsError::Busy)
    }

    async fn ask_vote(&self, shard: ShardId, call: Prepare) -> Verdict {
        let asking = self.leader.local().calls().ask_shard(shard, call);
        // The other shard's disks are taken to be as slow as ours.
        let sync_time = self.leader.local().database().sync_time();
        let vote = timeout(PREPARE_TIMEOUT + sync_time * SYNCS_PER_VOTE, asking).await;
        if vote.is_err() {
            self.unresponsive.lock().insert(shard);
            self.failures.note(Err(Obstacle::ShardSilent));
        }
        vote.ok().and_then(Result::ok).unwrap_or(Err(FsError::Busy))
    }

    async fn tell(&self, shard: ShardId, call: Finish) {
        let (calls, mut backoff) = (self.leader.local().calls(), Backoff::default());
        while let Err(refusal) = calls.ask_shard(shard, call.clone()).await {
            let text = format!("shard {shard} does not finish a transaction: {refusal}");
            self.failures.note(Err(Obstacle::Other(text)));
            backoff.pause().await;
        }
        self.unresponsive.lock().remove(&shard);
    }

    /// Makes the calls that the operation's loop check will need, to see that they are answered.
    pub async fn rehearse_loop_check(&self, operation: &Operation) {
        let mut check = LoopCheck::of(operation);
        while let Ok(Some(directory)) = check.next_directory() {
            check.hear_parent(self.ask_parent(directory).await);
        }
    }

    pub async fn prepare(
        &self,
        Prepare {
            id,
            floor,
            mount,
            steps,
        }: Prepare,
    ) -> Result<Verdict, Refusal> {
        crash_point("crash-before-prepare");
        let touched = touched_by_steps(&steps, self.leader.shard());
        // A repeat of a step that was prepared meets no claim, since a reserved inode gets none.
        if contend(&self.leader, touched.iter().map(|(ino, _)| *ino), None)? {
            return Ok(Err(FsError::Busy));
        }
        let command = Command::Prepare { id, floor, steps };
        let vote = self
            .leader
            .change(Author::Mount(mount), &touched, command)
            .await?;
        crash_point("crash-after-prepare");
        Ok(vote)
    }

    /// Needs no recall: the leases came back before `Prepare`, and none is given on a reserved inode.
    pub async fn finish(&self, Finish { id, commit, made }: Finish) -> Result<(), Refusal> {
        crash_point("crash-before-finish");
        self.leader
            .commit(Command::Finish { id, commit, made })
            .await?;
        self.note_tree_change();
        crash_point("crash-after-finish");
        Ok(())
    }

    pub async fn parent(&self, GetParent { directory }: GetParent) -> Result<Option<Ino>, Refusal> {
        self.leader.confirm().await?;
        self.leader.read(|view| parent_of(view, directory))
    }

    pub async fn knows_transaction(
        &self,
        KnowsTransaction(id): KnowsTransaction,
    ) -> Result<bool, Refusal> {
        self.leader.confirm().await?;
        Ok(self.leader.read(|view| query::intent(view, id))?.is_some())
    }

    /// Changes a spread directory's tree. Waits a moment for that to end, and says whether it was done.
    pub async fn reshape(self: &Arc<Self>, order: Reshape) -> Result<bool, Refusal> {
        let steps = self.leader.read(|view| plan(view, &order))?;
        if self.would_stall(&steps) {
            return Ok(false);
        }
        let (Reshape::Leaf { part, .. } | Reshape::Fold { directory: part }) = order;
        let touched = [(part, RecallReason::Change)];
        let id = match self
            .leader
            .change(Author::Cluster, &touched, Command::Reshape(order))
            .await?
        {
            Answer::Pending(id) => id,
            Answer::Ready(outcomes) => {
                return Ok(outcomes.iter().all(Result::is_ok));
            }
            other => return Err(self.leader.unexpected(&other)),
        };
        let version = |view: &dyn View| {
            query::inode_as_is(view, part).map(|inode| inode.map(|inode| inode.attr.version))
        };
        let before = self.leader.read(version)?;
        self.drive(id);
        loop {
            let committed = self.leader.next_commit();
            match self.leader.read(|view| query::intent(view, id))? {
                Some(intent)
                    if intent.verdict.is_none_or(|verdict| verdict.is_ok())
                        && timeout(RESHAPE_PATIENCE, committed).await.is_ok() => {}
                _ => return Ok(self.leader.read(version)? != before),
            }
        }
    }
}
