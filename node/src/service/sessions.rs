//! A mount's standing with a shard: its session, its heartbeat, and its answers to recalls.

use std::time::Instant;

use rdfs_common::beat;
use rdfs_common::identity::Peer;
use rdfs_common::ids::SessionId;
use rdfs_common::limits::HEARTBEAT_HOLD;
use rdfs_common::wire::{
    Attach, Attachment, Caller, CloseSession, GiveBack, Heartbeat, OpenSession, Pulse, Refusal,
    Session,
};
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout_at;

use super::preparation::free_most_locks;
use super::tenure::Tenure;
use crate::fault;
use crate::namespace::{Applied, Command, query};

impl Tenure {
    pub async fn open_session(
        &self,
        peer: &Peer,
        OpenSession { mount }: OpenSession,
    ) -> Result<Session, Refusal> {
        let _opening = self.owners.enrol(self, peer, mount).await?;
        let Applied::Session(Some(session)) = self.commit(Command::OpenSession { mount }).await?
        else {
            return Err(Refusal::Rejected(format!(
                "shard {} cannot take another mount",
                self.shard
            )));
        };
        let caller = Caller {
            mount,
            session: session.id,
        };
        // Checked under the lock, in case the session was fenced since that commit.
        let mut leases = self.leases.lock();
        if self.read(|view| query::is_in_session(view, caller))? {
            leases.admit(caller, Instant::now());
        }
        Ok(session)
    }

    pub async fn close_session(
        &self,
        CloseSession { caller, accesses }: CloseSession,
    ) -> Result<(), Refusal> {
        self.confirm().await?;
        self.leases.lock().hear(caller, Instant::now())?;
        self.note_accesses(caller, &accesses);
        self.end_session(caller.session).await
    }

    /// Keeps others from logging anything for the session.
    pub async fn lock_session(&self, session: SessionId) -> OwnedMutexGuard<()> {
        let lock = self.leases.lock().logging_lock(session);
        lock.lock_owned().await
    }

    pub async fn end_session(&self, session: SessionId) -> Result<(), Refusal> {
        self.leases.lock().condemn(session);
        let _logging = self.lock_session(session).await;
        if let Some(caller) = self.read(|view| query::session(view, session))? {
            free_most_locks(self, caller).await?;
        }
        self.commit(Command::EndSession { session }).await?;
        if fault::is_on(fault::NO_FENCING) {
            self.leases.lock().pardon(session);
            return Ok(());
        }
        self.leases.lock().dismiss(session);
        self.ledger.lock().forget(session);
        self.reported.notify_waiters();
        self.answered.notify_waiters();
        Ok(())
    }

    pub async fn attach(&self, attach: Attach) -> Result<Attachment, Refusal> {
        self.confirm().await?;
        let attachment = self.leases.lock().attach(&attach, Instant::now())?;
        self.answered.notify_waiters();
        Ok(attachment)
    }

    pub async fn heartbeat(
        &self,
        Heartbeat {
            caller,
            attachment,
            seen,
            hold,
            blocks_settled_below,
            accesses,
        }: Heartbeat,
    ) -> Result<Pulse, Refusal> {
        // Any later leader is elected after this, and so outwaits the lease that we renew.
        self.confirm().await?;
        let now = Instant::now();
        self.leases.lock().renew(caller, attachment, now)?;
        self.leases
            .lock()
            .note_settled_blocks(caller, blocks_settled_below)?;
        self.note_accesses(caller, &accesses);
        let mut holding = hold;
        loop {
            let recalled = self.recalled.notified();
            let (recalls, renewed) = self.leases.lock().recalls(caller, attachment, seen)?;
            let release = self.leases.lock().take_release(caller, attachment)?;
            if !holding || release || !recalls.is_empty() {
                return Ok(Pulse {
                    recalls,
                    renewed,
                    release,
                    map_version: self.node.router.map().version,
                });
            }
            holding = timeout_at(beat::nearest((now + HEARTBEAT_HOLD).into()), recalled)
                .await
                .is_ok();
        }
    }

    pub fn give_back(
        &self,
        GiveBack {
            caller,
            attachment,
            returns,
        }: GiveBack,
    ) -> Result<(), Refusal> {
        self.leases.lock().give_back(caller, attachment, &returns)?;
        self.answered.notify_waiters();
        Ok(())
    }
}
