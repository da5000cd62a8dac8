//! One term as a shard's leader: reading the shard, and committing commands to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};
use rdfs_common::environment::unblock;
use rdfs_common::ids::{GroupId, Ino, MountId, SessionId, ShardId};
use rdfs_common::level::Level;
use rdfs_common::wire::{Caller, RecallReason, Refusal, Severity};
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, OwnedMutexGuard, watch};
use tokio::time::timeout_at;

use super::leases::{Author, Awaited, Leases};
use super::pause::Pause;
use super::suspend::SuspendWatch;
use crate::consensus::Group;
use crate::local::context::Local;
use crate::local::reply::DEPOSED;
use crate::namespace::{Applied, Command, Failure, Logged, Namespace, query, splitting};
use crate::table::{TableError, View};

pub struct ShardLeader {
    local: Arc<Local>,
    shard: ShardId,
    group: Group<Namespace>,
    term: u64,
    /// As far as this leader has seen it committed.
    level: AtomicU32,
    suspend: SuspendWatch,
    leases: Mutex<Leases>,
    pause: Pause,
    /// Notified when a recall is queued.
    recalled: Notify,
    /// Notified when a recall is answered, or a mount attaches or goes.
    answered: Notify,
    /// Notified after each commit.
    committed: Notify,
    ended: watch::Sender<bool>,
}

/// The mount id of the sessions that a leader opens for itself. No mount may use it.
pub const OWN_MOUNT: MountId = MountId(0);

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

impl ShardLeader {
    pub async fn begin(
        local: Arc<Local>,
        shard: ShardId,
        group: Group<Namespace>,
        term: u64,
    ) -> Option<Arc<Self>> {
        let suspend = SuspendWatch::start();
        // Also a barrier: whatever an earlier leader proposed is settled once this is applied.
        group
            .propose_in(term, &logged(Command::Found { shard }))
            .await
            .ok()?;
        let (leases, own) = inherit(&group.view(), term)
            .map_err(|error| local.fail(error))
            .ok()?;
        for Caller { session, .. } in own {
            let end = logged(Command::EndSession { session });
            group.propose_in(term, &end).await.ok()?;
        }
        let extras = query::extras(&group.view());
        let Level(level) = extras.map_err(|error| local.fail(error)).ok()?.level;
        Some(Arc::new(Self {
            level: AtomicU32::new(level),
            local,
            shard,
            group,
            term,
            suspend,
            leases: Mutex::new(leases),
            pause: Pause::default(),
            recalled: Notify::new(),
            answered: Notify::new(),
            committed: Notify::new(),
            ended: watch::Sender::new(false),
        }))
    }

    pub fn local(&self) -> &Local {
        &self.local
    }

    pub fn shared_local(&self) -> Arc<Local> {
        self.local.clone()
    }

    pub fn shard(&self) -> ShardId {
        self.shard
    }

    pub fn group(&self) -> &Group<Namespace> {
        &self.group
    }

    pub fn leases(&self) -> MutexGuard<'_, Leases> {
        self.leases.lock()
    }

    pub fn pause(&self) -> &Pause {
        &self.pause
    }

    pub fn level(&self) -> Level {
        Level(self.level.load(Ordering::Relaxed))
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

    /// Runs work until this term ends.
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

    /// What is in memory takes no account of a suspend, and the next leader starts without it.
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

    /// [`Self::read`] on another thread, for a read so long that other requests would wait for it.
    pub async fn read_aside<T: Send + 'static, E: Into<Failure>>(
        self: &Arc<Self>,
        read: impl FnOnce(&dyn View) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Refusal> {
        let leader = self.clone();
        let reading = unblock(move || leader.read(read));
        reading.await.map_err(|_| Refusal::NotReady)?
    }

    fn damaged(&self, error: TableError) -> Refusal {
        self.local.fail(error);
        DEPOSED
    }

    /// A proposal that fails may still be applied later, behind the back of the leases. So it
    /// ends the term.
    ///
    /// This is the one gate that keeps a command above the shard's level out of its log.
    pub async fn commit(&self, command: Command) -> Result<Applied, Refusal> {
        let _admitted = self.pause.admit(&command).await;
        self.end_if_suspended()?;
        let level = command.level();
        if level > Level::ONE
            && !command.is_allowed(self.level(), self.local.map().settings.level())
        {
            return Err(Refusal::Rejected(format!(
                "this needs level {level}, and shard {} is at level {}: run `rdfs upgrade finish`",
                self.shard,
                self.level()
            )));
        }
        let applied = self.group.propose_in(self.term, &logged(command)).await;
        if applied.is_ok() {
            // Only the command that raises the level can be above it.
            self.level.fetch_max(level.0, Ordering::Relaxed);
        }
        self.committed.notify_waiters();
        applied.map_err(|error| {
            tracing::debug!(shard = %self.shard, %error, "a proposal failed");
            self.end();
            DEPOSED
        })
    }

    /// [`Self::commit`], for a command whose result is a `T`.
    pub async fn commit_for<T: TryFrom<Applied, Error = Applied>>(
        &self,
        command: Command,
    ) -> Result<T, Refusal> {
        let applied = self.commit(command).await?;
        T::try_from(applied).map_err(|applied| self.unexpected(&applied))
    }

    /// Reports a bug: a command gave a kind of result that it never should. Asking again would not
    /// help, so the refusal is final.
    pub fn unexpected(&self, result: &dyn std::fmt::Debug) -> Refusal {
        let text = format!(
            "a command in shard {} had an unexpected result; please report this bug: {result:?}",
            self.shard
        );
        tracing::error!("{text}");
        (self.local.problems()).set("unexpected result", Severity::Degraded, &text);
        Refusal::Rejected(text)
    }

    /// Commits a command once no other mount caches what it touches. Only the end of the term
    /// may cut this short.
    pub async fn change<T: TryFrom<Applied, Error = Applied>>(
        &self,
        author: Author,
        touched: &[(Ino, RecallReason)],
        command: Command,
    ) -> Result<T, Refusal> {
        self.await_grace().await;
        let awaited = self
            .leases
            .lock()
            .begin_change(author, touched, Instant::now());
        self.await_answers(&awaited).await;
        let applied = self.commit(command).await?;
        self.leases.lock().end_change(author, touched);
        T::try_from(applied).map_err(|applied| self.unexpected(&applied))
    }

    /// Resolves after the next commit. Take it before reading the state that is awaited.
    pub fn next_commit(&self) -> Notified<'_> {
        self.committed.notified()
    }

    pub fn next_recall(&self) -> Notified<'_> {
        self.recalled.notified()
    }

    /// Wakes the heartbeats that are held open, so that they deliver the queued recalls.
    pub fn announce_recalls(&self) {
        self.recalled.notify_waiters();
    }

    /// Wakes the changes that wait for mounts.
    pub fn announce_answers(&self) {
        self.answered.notify_waiters();
    }

    /// Keeps others from logging anything for the session.
    pub async fn lock_session(&self, session: SessionId) -> OwnedMutexGuard<()> {
        let lock = self.leases.lock().logging_lock(session);
        lock.lock_owned().await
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
