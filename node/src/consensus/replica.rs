//! One running replica: starting it, writing and reading through it, and ending it.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::{Arc, Weak};

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, ForwardReason};
use openraft::impls::ProgressResponder;
use openraft::{Instant as _, ServerState};
use rdfs_common::clock::Instant;
use rdfs_common::ids::{DiskId, GroupId};
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use super::campaign::Leaving;
use super::contact::Contact;
use super::floor::Floor;
use super::log::Log;
use super::machine::{Apply, StateMachine};
use super::peer::{Dialer, Peers};
use super::state::State;
use super::stop::Stop;
use super::timing::{self, MAJORITY_TIMEOUT, READ_LEASE, RECHECK};
use super::types::{Command, Metrics, Outcome, Raft, Types};
use super::upkeep::Upkeep;
use super::{ConsensusError, GroupError, Leadership, Replicas, Shared};
use crate::storage::database::DatabaseError;
use crate::storage::database::store::Batch;

pub struct Replica {
    pub me: DiskId,
    pub raft: Raft,
    pub dialer: Dialer,
    pub state: Arc<State>,
    pub log: Log,
    pub contact: Arc<Contact>,
    pub stop: Stop,
    pub floor: Floor,
    pub leaving: Leaving,
    pub leadership: watch::Receiver<Leadership>,
    /// Held while a snapshot is being received.
    pub receiving: Mutex<()>,
    /// Held while the group's replicas are being compared.
    pub comparing: Mutex<()>,
    machine_alive: watch::Receiver<()>,
    /// Where this replica is listed, until it is closed.
    listing: Mutex<Option<Weak<Replicas>>>,
}

impl Replica {
    pub async fn start(
        node: &Shared,
        group: GroupId,
        apply: Apply,
    ) -> Result<Arc<Self>, ConsensusError> {
        let opening = node.database.unblock(move |database| {
            Ok((State::open(database, group)?, Log::open(database, group)?))
        });
        let (state, log) = opening.await?;
        let floor = Floor::read(&node.database, group)?;
        let vote = log.vote()?;
        let may_campaign = floor.is_reached_by(log.last()?);
        let (contact, stop) = (Arc::<Contact>::default(), Stop::default());
        let machine = StateMachine::new(state.clone(), apply, stop.clone())?;
        let machine_alive = machine.alive();
        let peers = Peers {
            dialer: node.dialer.clone(),
            group,
            contact: contact.clone(),
            retention: log.retention.clone(),
            postponement: log.postponement.clone(),
            leaving: node.leaving.clone(),
            stop: stop.clone(),
        };
        let failed = |cause: &dyn std::error::Error| ConsensusError::Start {
            group,
            cause: cause.to_string(),
        };
        let config = timing::config(group).validate();
        let config = Arc::new(config.map_err(|error| failed(&error))?);
        let raft = Raft::new(node.me.0, config, peers, log.clone(), machine).await;
        let raft = raft.map_err(|error| failed(&error))?;

        // Raft has published its first metrics by the time that it answers.
        let voters = raft.with_raft_state(|state| {
            Vec::from_iter(state.membership_state.effective().voter_ids())
        });
        if voters.await.map_err(|error| failed(&error))? == [node.me.0] && may_campaign {
            let elected = raft.trigger().elect(false).await;
            elected.map_err(|error| failed(&error))?;
        }

        let (reporter, leadership) = watch::channel(Leadership {
            term: vote.map_or(0, |vote| vote.term),
            leader: None,
        });
        let upkeep = Upkeep {
            raft: raft.clone(),
            stop: stop.clone(),
            floor,
            retention: log.retention.clone(),
            leadership: reporter,
        };
        tokio::spawn(upkeep.run());
        Ok(Arc::new(Self {
            me: node.me,
            raft,
            dialer: node.dialer.clone(),
            state,
            log,
            contact,
            stop,
            floor,
            leaving: node.leaving.clone(),
            leadership,
            receiving: Mutex::default(),
            comparing: Mutex::default(),
            machine_alive,
            listing: Mutex::new(Some(Arc::downgrade(&node.replicas))),
        }))
    }

    pub fn with_metrics<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        read(&self.raft.metrics().borrow_watched())
    }

    pub async fn propose(
        &self,
        term: Option<u64>,
        command: Command,
    ) -> Result<Outcome, GroupError> {
        let mut may_retry = true;
        loop {
            let (responder, written) = ProgressResponder::complete_only();
            let mut write = self.raft.write(command.clone()).responder(responder);
            if let Some(term) = term {
                write = write.with_leader(term);
            }
            let writing = async {
                write.await.ok()?;
                written.await.ok()
            };
            match self
                .while_leading(writing)
                .await?
                .ok_or(GroupError::Stopped)?
            {
                Ok(written) => return Ok(written.data),
                // Nothing was logged. A new or stalled leader has only to hear from its followers.
                Err(ClientWriteError::ForwardToLeader(refusal))
                    if refusal.reason == ForwardReason::LeaseExpired && may_retry =>
                {
                    may_retry = false;
                    self.confirm().await?;
                }
                Err(error) => return Err(self.refusal(error)),
            }
        }
    }

    /// Under a lease this only reads memory.
    ///
    /// Only the leader acknowledges a command, and only after applying it. So once it has applied
    /// an entry of its own term, its table shows everything that has been acknowledged.
    pub async fn confirm(&self) -> Result<u64, GroupError> {
        let asked = Instant::now();
        // An answer to anything sent since the call began confirms the leadership without a lease.
        let since = || asked.min(Instant::now() - READ_LEASE);
        let check = |metrics: &Metrics| {
            let term = self.leading_term(metrics)?;
            let is_current = metrics
                .last_applied
                .is_some_and(|id| id.leader_id.term == term);
            Ok((is_current && self.has_majority(metrics, since())).then_some(term))
        };
        let confirmed: Option<u64> = self.with_metrics(check)?;
        if let Some(term) = confirmed {
            return Ok(term);
        }
        let mut metrics = self.raft.metrics();
        self.while_leading(async {
            let beating = self.raft.trigger().heartbeat().await;
            beating.map_err(|_| GroupError::Stopped)?;
            loop {
                if let Some(term) = check(&metrics.borrow_watched())? {
                    return Ok(term);
                }
                metrics.changed().await.map_err(|_| GroupError::Stopped)?;
            }
        })
        .await?
    }

    /// The term in which this replica leads, as far as it knows.
    pub fn leading_term(&self, metrics: &Metrics) -> Result<u64, GroupError> {
        if self.stop.has_stopped() || metrics.running_state.is_err() {
            return Err(GroupError::Stopped);
        }
        if metrics.state != ServerState::Leader || self.contact.is_handed_over(metrics.current_term)
        {
            return Err(self.not_leader(metrics.current_leader));
        }
        Ok(metrics.current_term)
    }

    /// Waits for `work`, unless this replica stops leading or loses its majority. Raft itself would
    /// wait for as long as a partition lasts.
    pub async fn while_leading<T>(&self, work: impl Future<Output = T>) -> Result<T, GroupError> {
        if self.stop.has_stopped() {
            return Err(GroupError::Stopped);
        }
        let began = Instant::now();
        let mut work = pin!(work);
        loop {
            if let Ok(done) = timeout(RECHECK, &mut work).await {
                return Ok(done);
            }
            self.with_metrics(|metrics| {
                self.leading_term(metrics)?;
                let since = Instant::now() - MAJORITY_TIMEOUT;
                match since > began && !self.has_majority(metrics, since) {
                    true => Err(GroupError::NotLeader(None)),
                    false => Ok(()),
                }
            })?;
        }
    }

    pub fn has_recent_majority(&self) -> bool {
        let since = Instant::now() - MAJORITY_TIMEOUT;
        self.with_metrics(|metrics| {
            self.leading_term(metrics).is_ok() && self.has_majority(metrics, since)
        })
    }

    /// Raft must know of the answers too, since that is what stops this replica from voting for
    /// another.
    fn has_majority(&self, metrics: &Metrics, since: Instant) -> bool {
        let membership = metrics.membership_config.membership();
        let is_sole_voter = |voters: &BTreeSet<u64>| voters.iter().eq([&self.me.0]);
        if membership.get_joint_config().iter().all(is_sole_voter) {
            return true;
        }
        let (acknowledged, max_age) = (metrics.last_quorum_acked, since.elapsed());
        acknowledged.is_some_and(|sent| sent.elapsed() < max_age)
            && self
                .contact
                .has_majority(metrics.current_term, self.me, membership, since)
    }

    pub fn refusal(&self, error: ClientWriteError<Types>) -> GroupError {
        match error {
            ClientWriteError::ForwardToLeader(hint) | ClientWriteError::LogEntryDiscarded(hint) => {
                self.not_leader(hint.leader_id)
            }
            refusal => GroupError::MembershipRefused(refusal.to_string()),
        }
    }

    fn not_leader(&self, leader: Option<u64>) -> GroupError {
        GroupError::NotLeader(leader.map(DiskId).filter(|&leader| leader != self.me))
    }

    /// Stops the replica, perhaps erases it, and only then lets the group be opened again.
    pub async fn close(&self, erase: bool) -> Result<(), ConsensusError> {
        let mut listing = self.listing.lock().await;
        self.stop.shut_down();
        let _ = self.raft.shutdown().await;
        // Each of these ends when its sender is dropped.
        let _ = self.machine_alive.clone().changed().await;
        let mut leadership = self.leadership.clone();
        while leadership.changed().await.is_ok() {}
        let _no_snapshot = self.receiving.lock().await;

        let group = self.state.group;
        let Some(replicas) = listing.as_ref() else {
            // The stored state may belong to a replica opened since.
            return if erase {
                Err(ConsensusError::Closed(group))
            } else {
                Ok(())
            };
        };
        if erase {
            let mut batch = Batch::default();
            add_erasure(&mut batch, &self.state, &self.log, self.floor)?;
            self.state.database.write_synced(batch).await?;
        }
        if let Some(replicas) = replicas.upgrade() {
            replicas.lock().remove(&group);
        }
        *listing = None;
        Ok(())
    }
}

/// Adds to `batch` the deletion of a stopped replica's log and table. Its vote stays, and its floor
/// rises to where it had come.
pub fn add_erasure(
    batch: &mut Batch,
    state: &State,
    log: &Log,
    floor: Floor,
) -> Result<(), DatabaseError> {
    floor.raise(batch, state.group, log.last()?.max(log.applied()?))?;
    log.erase(batch);
    state.erase(batch);
    Ok(())
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.stop.shut_down();
    }
}
