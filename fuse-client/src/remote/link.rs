//! The mount's standing with one shard: its session, and the heartbeat that keeps its leases.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::ids::{BlockId, ShardId};
use rdfs_common::limits::LEASE;
use rdfs_common::wire::{
    Attach, Attachment, Call, Caller, CloseSession, Heartbeat, OpenSession, Refusal, Session,
    ShardRequest,
};
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};

use super::Remote;
use super::queue::Queue;

const REFUSAL_PAUSE: Duration = Duration::from_millis(500);

pub struct Link {
    pub(super) remote: Arc<Remote>,
    pub(super) shard: ShardId,
    pub(super) queue: Queue,
    /// Set once the session has first attached.
    session: watch::Sender<Option<Session>>,
    closing: watch::Sender<bool>,
    blocks: Mutex<Blocks>,
}

#[derive(Default)]
struct Blocks {
    next: u64,
    unsettled: BTreeSet<u64>,
}

/// The name of a block that may yet be committed. Until it is dropped, no copy counts as a stray.
pub struct NewBlock<'a> {
    pub id: BlockId,
    link: &'a Link,
}

impl Drop for NewBlock<'_> {
    fn drop(&mut self) {
        self.link.blocks.lock().unsettled.remove(&self.id.sequence);
    }
}

impl Link {
    pub(super) fn start(remote: Arc<Remote>, shard: ShardId) -> Arc<Self> {
        let (queue, session, closing, blocks) = Default::default();
        let link = Arc::new(Self {
            remote,
            shard,
            queue,
            session,
            closing,
            blocks,
        });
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

    pub async fn caller(&self) -> Caller {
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
        blocks.unsettled.insert(sequence);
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

    fn blocks_settled_below(&self) -> u64 {
        let blocks = self.blocks.lock();
        blocks.unsettled.first().copied().unwrap_or(blocks.next)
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
            let ship = async { self.ship(self.caller().await).await };
            tokio::select! {
                () = self.stay_attached(session) => {}
                () = ship => {}
            }
            tracing::warn!(shard = %self.shard, "this mount was fenced; its locks and unwritten data there are lost");
            self.session.send_replace(None);
            self.remote.cache.lock().forget_shard(self.shard);
            (self.remote.on_fenced)(self.shard);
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
                self.beat(caller, attachment).await
            }
            Err(refusal) => refusal,
        }
    }

    async fn beat(self: &Arc<Self>, caller: Caller, attachment: Attachment) -> Refusal {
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
                })
                .await
            {
                Ok(pulse) => pulse,
                Err(refusal) => return refusal,
            };
            seen = pulse.recalls.last().map_or(seen, |last| last.stamp);
            // The recalls come first: the renewal must not revive what they end.
            self.honour(caller, attachment, pulse.recalls);
            if pulse.renewed {
                self.remote
                    .cache
                    .lock()
                    .renew(self.shard, attachment, sent + LEASE);
            }
            // After a slow round the leases are nearly out, and the next cannot afford to be held.
            hold = pulse.renewed && sent.elapsed() < LEASE / 2;
            if pulse.map_version > self.remote.router.map().version {
                let router = self.remote.router.clone();
                tokio::spawn(async move { router.refresh_map().await });
            }
        }
    }
}
