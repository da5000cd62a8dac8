//! One spell as a shard's leader. All that a leader keeps in memory lives here and ends with it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use rdfs_common::ids::{GroupId, Ino, ShardId};
use rdfs_common::wire::{Caller, RecallReason, Reflection, Refusal};
use tokio::sync::{Notify, watch};
use tokio::time::timeout_at;

use super::heat::Ledger;
use super::leases::{Author, Awaited, Leases};
use super::own_session::{OWN_MOUNT, OwnSession};
use super::owners::Owners;
use super::suspend::SuspendWatch;
use crate::consensus::Group;
use crate::namespace::{Applied, Command, Failure, Logged, Namespace, query, splitting};
use crate::node::Node;
use crate::policy::placement::Turns;
use crate::table::{TableError, View};
use crate::workers::stall::Stall;

pub struct Tenure {
    pub node: Arc<Node>,
    pub shard: ShardId,
    pub group: Group<Namespace>,
    term: u64,
    suspend: SuspendWatch,
    pub leases: Mutex<Leases>,
    pub owners: Owners,
    pub own_session: OwnSession,
    /// Rung when a recall is queued.
    pub recalled: Notify,
    /// Rung when a recall is answered, or a mount attaches or goes.
    pub answered: Notify,
    /// Rung after each commit.
    pub committed: Notify,
    /// Rung when copies have become garbage.
    pub trimmed: Notify,
    /// Rung when a leaf of a spread directory may need work.
    pub unshapely: Notify,
    /// When a mount last sent changes.
    pub last_batch: Mutex<Option<Instant>>,
    /// The numbers of the transactions that a task is driving.
    pub driving: Mutex<HashSet<u64>>,
    /// Shards that have left a transaction of ours waiting.
    pub unresponsive: Mutex<HashSet<ShardId>>,
    /// Held while copies are made or trimmed, so that the one does not undo the other.
    pub moving: tokio::sync::Mutex<()>,
    /// The sequences of the blocks that the shard itself is storing.
    pub rewriting: Mutex<HashSet<u64>>,
    /// Files that cannot be compacted just now, and so are nothing to wait for.
    pub stuck_compactions: Mutex<u64>,
    pub reflection: Mutex<Reflection>,
    pub ledger: Mutex<Ledger>,
    /// Rung when a mount reports its reads.
    pub reported: Notify,
    /// For new blocks, and for where they would go in top gear.
    pub turns: Mutex<(Turns, Turns)>,
    pub misfits_stall: Stall,
    pub mending_stall: Stall,
    /// Shared from the check of a new block's disks until its commit, so that a drain can wait that out.
    pub planning: tokio::sync::RwLock<()>,
    ended: watch::Sender<bool>,
}

/// The error of a call whose tenure is over. The caller finds the next leader.
pub const DEPOSED: Refusal = Refusal::NotLeader(None);

fn logged(command: Command) -> Logged {
    Logged {
        now: SystemTime::now().into(),
        command,
    }
}

/// What earlier leaders left: the mounts' sessions, and any session of their own.
fn inherit(view: &dyn View, term: u64) -> Result<(Leases, Vec<Caller>), TableError> {
    let (own, sessions): (Vec<_>, Vec<_>) =
        (query::sessions(view)?.into_iter()).partition(|caller| caller.mount == OWN_MOUNT);
    let mut leases = Leases::new(term, fastrand::u64(..1 << 48), &sessions, Instant::now());
    for Caller { session, .. } in sessions {
        if splitting::is_ending(view, session)? {
            leases.condemn(session);
        }
    }
    Ok((leases, own))
}

impl Tenure {
    pub async fn begin(
        node: Arc<Node>,
        shard: ShardId,
        group: Group<Namespace>,
        term: u64,
    ) -> Option<Arc<Self>> {
        let suspend = SuspendWatch::start();
        // Also a barrier: whatever an earlier tenure proposed is settled once this is applied.
        group
            .propose_in(term, &logged(Command::Found { shard }))
            .await
            .ok()?;
        let (leases, own) = inherit(&group.view(), term)
            .map_err(|error| node.fail(error))
            .ok()?;
        for Caller { session, .. } in own {
            let end = logged(Command::EndSession { session });
            group.propose_in(term, &end).await.ok()?;
        }
        Some(Arc::new(Self {
            node,
            shard,
            group,
            term,
            suspend,
            leases: Mutex::new(leases),
            owners: Owners::default(),
            own_session: OwnSession::default(),
            recalled: Notify::new(),
            answered: Notify::new(),
            committed: Notify::new(),
            trimmed: Notify::new(),
            unshapely: Notify::new(),
            last_batch: Mutex::default(),
            driving: Mutex::default(),
            unresponsive: Mutex::default(),
            moving: tokio::sync::Mutex::default(),
            rewriting: Mutex::default(),
            stuck_compactions: Mutex::default(),
            reflection: Mutex::default(),
            ledger: Mutex::default(),
            reported: Notify::new(),
            turns: Mutex::default(),
            misfits_stall: Stall::default(),
            mending_stall: Stall::default(),
            planning: tokio::sync::RwLock::default(),
            ended: watch::Sender::new(false),
        }))
    }

    pub fn id(&self) -> GroupId {
        GroupId::Shard(self.shard)
    }

    pub fn end(&self) {
        self.ended.send_replace(true);
    }

    pub async fn ended(&self) {
        // The sender is ours, so this cannot fail.
        let _ = self.ended.subscribe().wait_for(|ended| *ended).await;
    }

    /// Runs work for as long as the tenure lasts.
    pub async fn during<T>(
        &self,
        work: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            () = self.ended() => Err(DEPOSED),
            result = work => result,
        }
    }

    /// What is in memory takes no account of a suspend, and the next tenure starts without it.
    pub fn end_if_suspended(&self) -> Result<(), Refusal> {
        if self.suspend.was_suspended() {
            self.end();
            return Err(DEPOSED);
        }
        Ok(())
    }

    /// After this, a read of the state misses nothing that any leader has acknowledged.
    pub async fn confirm(&self) -> Result<(), Refusal> {
        match self.group.confirm().await {
            Ok(term) if term == self.term => self.end_if_suspended(),
            _ => Err(DEPOSED),
        }
    }

    pub fn read<T, E: Into<Failure>>(
        &self,
        read: impl FnOnce(&dyn View) -> Result<T, E>,
    ) -> Result<T, Refusal> {
        read(&self.group.view()).map_err(|failure| match failure.into() {
            Failure::Refused(error) => error.into(),
            Failure::Table(error) => self.damaged(error),
        })
    }

    fn damaged(&self, error: TableError) -> Refusal {
        self.node.fail(error);
        DEPOSED
    }

    /// A proposal that fails may still be applied later, behind the back of the leases. So it
    /// ends the tenure.
    pub async fn commit(&self, command: Command) -> Result<Applied, Refusal> {
        self.end_if_suspended()?;
        let applied = self.group.propose_in(self.term, &logged(command)).await;
        self.committed.notify_waiters();
        applied.map_err(|error| {
            tracing::debug!(shard = %self.shard, %error, "a proposal failed");
            self.end();
            DEPOSED
        })
    }

    /// Commits a command once no other mount caches what it touches. Only the end of the tenure
    /// may cut this short.
    pub async fn change(
        &self,
        author: Author,
        touched: &[(Ino, RecallReason)],
        command: Command,
    ) -> Result<Applied, Refusal> {
        self.await_grace().await;
        let awaited = self
            .leases
            .lock()
            .begin_change(author, touched, Instant::now());
        self.await_answers(&awaited).await;
        let applied = self.commit(command).await?;
        self.leases.lock().end_change(author, touched);
        Ok(applied)
    }

    async fn await_grace(&self) {
        loop {
            let answered = self.answered.notified();
            let Some(end) = self.leases.lock().grace(Instant::now()) else {
                return;
            };
            let _ = timeout_at(end.into(), answered).await;
        }
    }

    pub async fn await_answers(&self, awaited: &[Awaited]) {
        if !awaited.is_empty() {
            self.recalled.notify_waiters();
        }
        for recall in awaited {
            loop {
                let answered = self.answered.notified();
                if self.leases.lock().is_answered(recall)
                    || timeout_at(recall.deadline.into(), answered).await.is_err()
                {
                    break;
                }
            }
        }
    }
}
