//! The typed handle on a replica.

use std::marker::PhantomData;
use std::sync::Arc;

use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::limits::{MAX_FRAME_BYTES, MIB};
use tokio::sync::watch;

use super::log::READ_BYTES;
use super::replica::Replica;
use super::types::Command;
use super::{Comparison, ConsensusError, Export, GroupError, Members, StateView};
use crate::table::Machine;

/// The largest encoded command. An append that ends with one still fits a frame.
pub const MAX_COMMAND_BYTES: usize = 3 * MIB;
const _: () = assert!(READ_BYTES + MAX_COMMAND_BYTES < MAX_FRAME_BYTES);

/// A term has at most one leader, and no leader outlasts a restart of its node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Leadership {
    pub term: u64,
    pub leader: Option<DiskId>,
}

/// This node's replica of a Raft group whose state machine is `M`.
pub struct Group<M> {
    pub(super) replica: Arc<Replica>,
    machine: PhantomData<M>,
}

impl<M> Clone for Group<M> {
    fn clone(&self) -> Self {
        Self::new(self.replica.clone())
    }
}

impl<M> Group<M> {
    pub(super) fn new(replica: Arc<Replica>) -> Self {
        Self {
            replica,
            machine: PhantomData,
        }
    }
}

impl<M: Machine> Group<M> {
    pub fn id(&self) -> GroupId {
        self.replica.state.group
    }

    /// Founds the group, unless this replica has ever been part of it. Only the first founder may
    /// call this, and it must be among `voters`.
    pub async fn initialize(&self, voters: &[DiskId]) -> Result<(), GroupError> {
        self.replica.initialize(voters).await
    }

    /// Returns once the command is synced on a majority and applied here.
    ///
    /// After an error the command may still take effect, even later in the same term.
    pub fn propose<'a>(
        &'a self,
        command: &M::Command,
    ) -> impl Future<Output = Result<M::Outcome, GroupError>> + Send + use<'a, M> {
        self.submit(None, encode(command))
    }

    /// Like [`Self::propose`], but the command is logged in `term` or not at all.
    pub fn propose_in<'a>(
        &'a self,
        term: u64,
        command: &M::Command,
    ) -> impl Future<Output = Result<M::Outcome, GroupError>> + Send + use<'a, M> {
        self.submit(Some(term), encode(command))
    }

    async fn submit(
        &self,
        term: Option<u64>,
        command: Result<Command, GroupError>,
    ) -> Result<M::Outcome, GroupError> {
        let outcome = self.replica.propose(term, command?).await?.downcast();
        outcome
            .map(|outcome| *outcome)
            .map_err(|_| GroupError::Stopped)
    }

    /// The barrier before a linearizable read: a view taken after it shows every command that was
    /// acknowledged before the call. Returns the term in which this replica leads.
    pub async fn confirm(&self) -> Result<u64, GroupError> {
        self.replica.confirm().await
    }

    /// The state applied here, which without [`Self::confirm`] may be stale.
    pub fn view(&self) -> StateView<'_> {
        self.replica.state.view()
    }

    /// A leader that is cut off shows as the leader until it hears otherwise. The channel closes
    /// when the replica stops.
    pub fn leadership(&self) -> watch::Receiver<Leadership> {
        self.replica.leadership.clone()
    }

    /// The latest members in this replica's log, committed or not.
    pub fn members(&self) -> Members {
        self.replica.members()
    }

    pub fn committed_members(&self) -> Members {
        self.replica.committed_members()
    }

    /// Whether this replica leads, and `disk` has answered lately and is nearly up to date.
    pub fn is_caught_up(&self, disk: DiskId) -> bool {
        self.replica.is_caught_up(disk)
    }

    /// Whether this replica leads, and a majority has answered it lately.
    pub fn has_majority(&self) -> bool {
        self.replica.has_recent_majority()
    }

    /// The table as it is at one moment.
    pub fn export(&self) -> Export {
        Export::of(self.replica.state.clone())
    }

    /// As the leader, compares the tables of all replicas at one entry of the log.
    pub async fn compare(&self) -> Result<Comparison, GroupError> {
        self.replica.compare().await
    }

    /// Hands over to a voter that has caught up, and returns once it leads.
    pub async fn transfer_leadership(&self, heir: DiskId) -> Result<(), GroupError> {
        self.replica.transfer_leadership(heir).await
    }

    /// Returns once the change is committed, without waiting for the learner to catch up.
    pub async fn add_learner(&self, disk: DiskId) -> Result<(), GroupError> {
        self.replica.add_learner(disk).await
    }

    pub async fn remove_learner(&self, disk: DiskId) -> Result<(), GroupError> {
        self.replica.remove_learner(disk).await
    }

    /// Each new voter must be a learner already. A leader that is kept as a learner goes on
    /// leading until it is told to transfer; one that is removed hands over by itself.
    pub async fn set_voters(
        &self,
        voters: &[DiskId],
        keep_as_learners: bool,
    ) -> Result<(), GroupError> {
        self.replica.set_voters(voters, keep_as_learners).await
    }

    /// Resolves with the cause if the replica fails, and never if it is shut down or retired.
    pub async fn stopped(&self) -> String {
        self.replica.stop.failure().await
    }

    /// Whether the replica has stopped at a command or a record that only a newer build can read.
    /// Nothing is damaged, and starting again would not help.
    pub fn needs_upgrade(&self) -> bool {
        self.replica.stop.needs_upgrade()
    }

    pub async fn shutdown(&self) {
        // Only erasing can fail.
        let _ = self.replica.close(false).await;
    }

    /// Shuts the replica down and deletes its log and table. It keeps its vote and where its log
    /// ended, so that the same disk can safely be added again.
    ///
    /// The caller must know that this disk's removal from the group is committed, or else the
    /// group has one copy fewer than it counts on. A removed replica is not told: ask the leader.
    pub async fn retire(&self) -> Result<(), ConsensusError> {
        self.replica.close(true).await
    }
}

fn encode<C: serde::Serialize>(command: &C) -> Result<Command, GroupError> {
    let bytes = postcard::to_stdvec(command).map_err(|_| GroupError::Unencodable)?;
    if bytes.len() > MAX_COMMAND_BYTES {
        return Err(GroupError::TooLarge(bytes.len()));
    }
    Ok(Command(bytes.into()))
}
