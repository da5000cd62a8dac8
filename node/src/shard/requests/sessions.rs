//! A mount's session with a shard: opening and closing it, heartbeats, and answers to recalls.

use std::sync::Arc;
use std::time::Instant;

use rdfs_common::beat;
use rdfs_common::identity::Peer;
use rdfs_common::ids::{MountId, SessionId};
use rdfs_common::level::Level;
use rdfs_common::limits::HEARTBEAT_HOLD;
use rdfs_common::wire::{
    Attach, Attachment, Caller, CloseSession, GiveBack, Heartbeat, OpenSession, Pulse, Refusal,
    Session,
};
use tokio::time::timeout_at;

use super::heat::HeatCounter;
use super::owners::Owners;
use crate::fault;
use crate::namespace::{Answer, Command, Planned, owners, query, splitting};
use crate::shard::leader::ShardLeader;

pub struct Sessions {
    leader: Arc<ShardLeader>,
    heat: Arc<HeatCounter>,
    owners: Owners,
}

impl Sessions {
    pub fn new(leader: Arc<ShardLeader>, heat: Arc<HeatCounter>) -> Self {
        Self {
            leader,
            heat,
            owners: Owners::default(),
        }
    }

    /// Refuses a request in a session that is not `peer`'s.
    pub fn check_owner(&self, peer: &Peer, caller: Caller) -> Result<(), Refusal> {
        self.owners.check(&self.leader, peer, caller)
    }

    /// Each mount that has a session, with the name of its credential if that is known.
    pub fn credentials(&self) -> Vec<(MountId, Option<String>)> {
        let mounts = self.leader.leases().mounts().into_keys();
        mounts
            .map(|mount| (mount, self.owners.of(mount).map(|it| it.name().into())))
            .collect()
    }

    /// Does nothing at level 1, or if the owner is stored already or not known.
    async fn store_owner(&self, Caller { mount, session }: Caller) -> Result<(), Refusal> {
        if self.leader.level() >= Level::TWO
            && let Some(owner) = self.owners.of(mount)
            && self
                .leader
                .read(|view| owners::stored(view, session))?
                .is_none()
        {
            self.leader
                .commit(Command::SetOwner { session, owner })
                .await?;
        }
        Ok(())
    }

    /// For sessions that were opened at level 1. Says whether every session now has a stored owner.
    pub async fn store_owners(&self) -> Result<bool, Refusal> {
        let (mounts, mut is_all) = (self.leader.leases().mounts(), true);
        for (mount, session) in mounts {
            self.store_owner(Caller { mount, session }).await?;
            is_all &= self
                .leader
                .read(|view| owners::stored(view, session))?
                .is_some();
        }
        Ok(is_all)
    }

    pub async fn free_left_locks(&self) -> Result<(), Refusal> {
        while self.leader.level() >= Level::TWO && self.leader.read(query::has_left_locks)? {
            self.leader.commit(Command::FreeLocks).await?;
        }
        Ok(())
    }

    pub async fn forget_departed(&self) {
        self.owners.forget_departed(&self.leader).await;
    }

    pub async fn open_session(
        &self,
        peer: &Peer,
        OpenSession { mount }: OpenSession,
    ) -> Result<Session, Refusal> {
        let _opening = self.owners.enrol(&self.leader, peer, mount).await?;
        let Some(session): Option<Session> = self
            .leader
            .commit_for(Command::OpenSession { mount })
            .await?
        else {
            return Err(Refusal::Rejected(format!(
                "shard {} cannot take another mount",
                self.leader.shard()
            )));
        };
        let caller = Caller {
            mount,
            session: session.id,
        };
        self.store_owner(caller).await?;
        // Checked under the lock, in case the session was fenced since that commit.
        let mut leases = self.leader.leases();
        if self
            .leader
            .read(|view| query::is_in_session(view, caller))?
        {
            leases.admit(caller, Instant::now());
        }
        Ok(session)
    }

    pub async fn close_session(
        &self,
        CloseSession { caller, accesses }: CloseSession,
    ) -> Result<(), Refusal> {
        self.leader.confirm().await?;
        self.leader.leases().hear(caller, Instant::now())?;
        self.heat.note_accesses(caller, &accesses);
        self.end_session(caller.session).await
    }

    pub async fn end_session(&self, session: SessionId) -> Result<(), Refusal> {
        self.leader.leases().condemn(session);
        let _logging = self.leader.lock_session(session).await;
        if self.leader.level() == Level::ONE
            && let Some(caller) = self.leader.read(|view| query::session(view, session))?
        {
            free_most_locks(&self.leader, caller).await?;
        }
        self.leader.commit(Command::EndSession { session }).await?;
        if fault::is_on(fault::NO_FENCING) {
            self.leader.leases().pardon(session);
            return Ok(());
        }
        self.leader.leases().dismiss(session);
        self.heat.forget(session);
        self.leader.announce_answers();
        self.free_left_locks().await
    }

    pub async fn attach(&self, attach: Attach) -> Result<Attachment, Refusal> {
        self.leader.confirm().await?;
        let attachment = self.leader.leases().attach(&attach, Instant::now())?;
        self.leader.announce_answers();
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
        self.leader.confirm().await?;
        let now = Instant::now();
        self.leader.leases().renew(caller, attachment, now)?;
        self.leader
            .leases()
            .note_settled_blocks(caller, blocks_settled_below)?;
        self.heat.note_accesses(caller, &accesses);
        let mut holding = hold;
        loop {
            let recalled = self.leader.next_recall();
            let (recalls, renewed) = self.leader.leases().recalls(caller, attachment, seen)?;
            let release = self.leader.leases().take_release(caller, attachment)?;
            if !holding || release || !recalls.is_empty() {
                return Ok(Pulse {
                    recalls,
                    renewed,
                    release,
                    map_version: self.leader.local().map().version,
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
        self.leader
            .leases()
            .give_back(caller, attachment, &returns)?;
        self.leader.announce_answers();
        Ok(())
    }
}

/// At level 1, ending a session frees all its locks in one command. So most are freed before.
async fn free_most_locks(leader: &ShardLeader, caller: Caller) -> Result<(), Refusal> {
    while let Some((number, unlocks)) =
        leader.read(|view| splitting::next_unlocks(view, caller.session))?
    {
        let plan = |unlock| Planned::plain(leader.shard(), unlock);
        let batch = Command::Batch {
            caller,
            number,
            operations: unlocks.into_iter().map(plan).collect(),
        };
        match leader.commit_for(batch).await? {
            Answer::Ready(outcomes) if outcomes.iter().any(Result::is_ok) => {}
            _ => break,
        }
    }
    Ok(())
}
