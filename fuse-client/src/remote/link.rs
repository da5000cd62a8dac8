//! The mount's link to one shard: its session, and the heartbeat that keeps its leases.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdfs_common::clock::Instant;
use rdfs_common::ids::{BlockId, Ino, ShardId};
use rdfs_common::limits::LEASE;
use rdfs_common::wire::{
    Accesses, Attach, Attachment, Call, Caller, CloseSession, Heartbeat, OpenSession, Refusal,
    Session, ShardRequest,
};
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};

use super::Remote;
use super::queue::Queue;

const REFUSAL_PAUSE: Duration = Duration::from_millis(500);
/// The most files whose reads one heartbeat reports.
const MAX_ACCESSED_FILES: usize = 16_384;

pub struct Link {
    pub(super) remote: Arc<Remote>,
    pub shard: ShardId,
    pub(super) queue: Queue,
    /// Set once the session has first attached.
    session: watch::Sender<Option<Session>>,
    closing: watch::Sender<bool>,
    blocks: Mutex<Blocks>,
    accesses: Mutex<BTreeMap<Ino, u32>>,
    /// How many of the operations that were written behind are committed or lost.
    pub(super) shipped: watch::Sender<u64>,
    pub(super) last_removal: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Blocks {
    next: u64,
    pending: BTreeSet<u64>,
    /// Those whose commit is queued, each with the operation that it waits for.
    queued: Vec<(u64, u64)>,
}

/// The name of a block that may yet be committed. Until it is dropped, no copy counts as a stray.
pub struct NewBlock<'a> {
    pub id: BlockId,
    link: &'a Link,
}

impl Drop for NewBlock<'_> {
    fn drop(&mut self) {
        self.link.blocks.lock().pending.remove(&self.id.sequence);
    }
}

impl Link {
    /// One that never opens a session.
    pub(super) fn idle(remote: Arc<Remote>, shard: ShardId) -> Arc<Self> {
        let (queue, session, closing, blocks) = Default::default();
        Arc::new(Self {
            remote,
            shard,
            queue,
            session,
            closing,
            blocks,
            accesses: Mutex::default(),
            shipped: watch::Sender::new(0),
            last_removal: Mutex::default(),
        })
    }

    pub(super) fn start(remote: Arc<Remote>, shard: ShardId) -> Arc<Self> {
        let link = Self::idle(remote, shard);
        let running = link.clone();
        tokio::spawn(async move {
            let mut closing = running.closing.subscribe();
            tokio::select! {
                () = running.run() => {}
                _ = closing.wait_for(|closing| *closing) => {}
            }
        });
        link
    }

    pub async fn session(&self) -> Session {
        let mut sessions = self.session.subscribe();
        loop {
            if let Some(session) = *sessions.borrow_and_update() {
                return session;
            }
            // The sender is ours, so this cannot fail.
            let _ = sessions.changed().await;
        }
    }

    pub fn present_session(&self) -> Option<Session> {
        *self.session.borrow()
    }

    /// For a read, which comes after every change that was cut short.
    pub async fn caller(&self) -> Caller {
        self.await_certainty().await;
        self.caller_in(self.session().await)
    }

    fn caller_in(&self, session: Session) -> Caller {
        Caller {
            mount: self.remote.mount,
            session: session.id,
        }
    }

    pub fn new_block(
        &self,
        Session {
            id: session,
            incarnation,
        }: Session,
    ) -> NewBlock<'_> {
        let mut blocks = self.blocks.lock();
        let sequence = blocks.next;
        blocks.next += 1;
        blocks.pending.insert(sequence);
        NewBlock {
            id: BlockId {
                shard: self.shard,
                incarnation,
                session,
                sequence,
            },
            link: self,
        }
    }

    pub fn note_access(&self, ino: Ino) {
        let mut accesses = self.accesses.lock();
        if accesses.len() < MAX_ACCESSED_FILES || accesses.contains_key(&ino) {
            let count = accesses.entry(ino).or_default();
            *count = count.saturating_add(1);
        }
    }

    fn take_accesses(&self) -> Accesses {
        Vec::from_iter(std::mem::take(&mut *self.accesses.lock()))
    }

    /// For a block whose write was written behind: its copies must outlast the wait in the queue.
    pub fn keep_until_shipped(&self, block: NewBlock<'_>, ino: Ino) {
        let unshipped = self.remote.cache.lock().unshipped(ino);
        self.blocks
            .lock()
            .queued
            .extend(unshipped.map(|number| (block.id.sequence, number)));
    }

    fn blocks_settled_below(&self) -> u64 {
        let (shipped, mut blocks) = (*self.shipped.borrow(), self.blocks.lock());
        blocks.queued.retain(|(_, number)| *number > shipped);
        let queued = blocks.queued.iter().map(|(sequence, _)| *sequence);
        queued
            .chain(blocks.pending.first().copied())
            .min()
            .unwrap_or(blocks.next)
    }

    pub(super) async fn ask<C: Call<ShardRequest>>(&self, call: C) -> Result<C::Reply, Refusal> {
        self.remote.router.ask_shard(self.shard, call).await
    }

    pub(super) async fn close(&self) {
        self.closing.send_replace(true);
        if let Some(session) = self.session.send_replace(None) {
            // Refused only if the session has ended already.
            let _ = self
                .ask(CloseSession {
                    caller: self.caller_in(session),
                    accesses: self.take_accesses(),
                })
                .await;
        }
    }

    async fn run(self: &Arc<Self>) {
        loop {
            let session = match self
                .ask(OpenSession {
                    mount: self.remote.mount,
                })
                .await
            {
                Ok(session) => session,
                Err(refusal) => {
                    tracing::warn!(shard = %self.shard, "cannot open a session: {refusal}");
                    sleep(REFUSAL_PAUSE).await;
                    continue;
                }
            };
            let ship = async { self.ship(self.caller_in(self.session().await)).await };
            tokio::select! {
                () = self.stay_attached(session) => {}
                () = ship => {}
            }
            tracing::warn!(shard = %self.shard, "this mount was fenced; its locks and unwritten data there are lost");
            self.session.send_replace(None);
            let done = {
                let mut cache = self.remote.cache.lock();
                cache.forget_shard(self.shard);
                self.queue.clear();
                cache.last_done(self.shard)
            };
            (self.remote.on_fenced)(self.shard);
            self.shipped.send_replace(done);
            // If it was we who gave up, the shard must not hand us the same session again.
            let _ = self
                .ask(CloseSession {
                    caller: self.caller_in(session),
                    accesses: Vec::new(),
                })
                .await;
        }
    }

    /// Returns when the session has been fenced.
    async fn stay_attached(self: &Arc<Self>, session: Session) {
        for attempt in 1.. {
            match self.attach(session, attempt).await {
                Refusal::Fenced => return,
                Refusal::Detached => {}
                other => {
                    tracing::warn!(shard = %self.shard, "cannot keep leases: {other}");
                    sleep(REFUSAL_PAUSE).await;
                }
            }
        }
    }

    /// Returns what ended the attachment.
    async fn attach(self: &Arc<Self>, session: Session, attempt: u64) -> Refusal {
        // Attaching tells a new leader that it need not wait for our old leases.
        let (open, kernel_until) = self.remote.cache.lock().detach(self.shard);
        self.release(session.id);
        if let Some(until) = kernel_until {
            sleep_until(until.into()).await;
        }
        let (caller, sent) = (self.caller_in(session), Instant::now());
        match self
            .ask(Attach {
                caller,
                attempt,
                open,
            })
            .await
        {
            Ok(attachment) => {
                self.remote
                    .cache
                    .lock()
                    .renew(self.shard, attachment, sent + LEASE);
                self.session.send_replace(Some(session));
                self.send_heartbeats(caller, attachment).await
            }
            Err(refusal) => refusal,
        }
    }

    async fn send_heartbeats(self: &Arc<Self>, caller: Caller, attachment: Attachment) -> Refusal {
        let (mut seen, mut hold) = (0, false);
        loop {
            let sent = Instant::now();
            let pulse = match self
                .ask(Heartbeat {
                    caller,
                    attachment,
                    seen,
                    hold,
                    blocks_settled_below: self.blocks_settled_below(),
                    accesses: self.take_accesses(),
                })
                .await
            {
                Ok(pulse) => pulse,
                Err(refusal) => return refusal,
            };
            seen = pulse.recalls.last().map_or(seen, |last| last.stamp);
            // The recalls come first: the renewal must not revive what they end.
            self.answer_recalls(caller, attachment, pulse.recalls);
            if pulse.release {
                self.hand_over_claim(caller.session);
            }
            if pulse.renewed {
                self.remote
                    .cache
                    .lock()
                    .renew(self.shard, attachment, sent + LEASE);
            }
            // After a slow heartbeat the leases are nearly out, so the leader must answer the next at once.
            hold = pulse.renewed && sent.elapsed() < LEASE / 2;
            if pulse.map_version > self.remote.router.map().version {
                let router = self.remote.router.clone();
                tokio::spawn(async move { router.refresh_map().await });
            }
        }
    }
}
