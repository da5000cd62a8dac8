//! Who is in a group, and how far each member has come.

use std::collections::{BTreeMap, BTreeSet};

use openraft::ChangeMembers;
use openraft::errors::{InitializeError, RaftError};
use rdfs_common::ids::DiskId;

use super::GroupError;
use super::records::LogId;
use super::replica::Replica;
use super::types::RaftMembership;

/// A replica that lacks more committed entries than this is still catching up.
const MAX_LAG_ENTRIES: u64 = 64;

/// Both lists are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Members {
    /// During a change, the old voters and the new.
    pub voters: Vec<DiskId>,
    pub learners: Vec<DiskId>,
    /// A leader needs a majority of each: the old voters and the new.
    pub electorates: Vec<Vec<DiskId>>,
}

impl Members {
    /// A change of voters is half done. If its leader has died, `set_voters` finishes it.
    pub fn is_joint(&self) -> bool {
        self.electorates.len() > 1
    }

    pub(super) fn is_majority(&self, disks: &[DiskId]) -> bool {
        self.electorates.iter().all(|voters| {
            voters.iter().filter(|voter| disks.contains(voter)).count() > voters.len() / 2
        })
    }
}

impl From<&RaftMembership> for Members {
    fn from(membership: &RaftMembership) -> Self {
        let voters = BTreeSet::from_iter(membership.voter_ids());
        Self {
            voters: voters.into_iter().map(DiskId).collect(),
            learners: membership.non_write_voter_ids().map(DiskId).collect(),
            electorates: membership
                .get_joint_config()
                .iter()
                .map(|set| set.iter().copied().map(DiskId).collect())
                .collect(),
        }
    }
}

impl Replica {
    pub async fn initialize(&self, voters: &[DiskId]) -> Result<(), GroupError> {
        let voters = BTreeMap::from_iter(voters.iter().map(|disk| (disk.0, ())));
        match self.raft.initialize(voters).await {
            Ok(()) | Err(RaftError::APIError(InitializeError::NotAllowed(_))) => Ok(()),
            Err(RaftError::APIError(error)) => {
                Err(GroupError::MembershipRefused(error.to_string()))
            }
            Err(RaftError::Fatal(_)) => Err(GroupError::Stopped),
        }
    }

    pub fn members(&self) -> Members {
        self.with_metrics(|metrics| metrics.membership_config.membership().into())
    }

    pub fn committed_members(&self) -> Members {
        self.with_metrics(|metrics| metrics.committed_membership_config.membership().into())
    }

    pub fn is_caught_up(&self, disk: DiskId) -> bool {
        self.with_metrics(|metrics| {
            let Ok(term) = self.leading_term(metrics) else {
                return false;
            };
            let progress = metrics.replication.as_ref();
            let matched = progress.and_then(|progress| *progress.get(&disk.0)?);
            let committed = metrics.local_committed.map_or(0, |id| id.index);
            disk == self.me
                || self.contact.is_up(term, disk)
                    && matched
                        .is_some_and(|id| committed.saturating_sub(id.index) <= MAX_LAG_ENTRIES)
        })
    }

    /// As the leader, the last entry that `disk` is known to have.
    pub fn matched(&self, disk: DiskId) -> Option<LogId> {
        self.with_metrics(|metrics| (*metrics.replication.as_ref()?.get(&disk.0)?).map(Into::into))
    }

    /// Only a committed entry is sure to stay in that replica's log.
    pub fn acknowledged_by(&self, disk: DiskId) -> Option<LogId> {
        self.with_metrics(|metrics| {
            self.leading_term(metrics).ok()?;
            let matched = (*metrics.replication.as_ref()?.get(&disk.0)?)?;
            Some(LogId::from(matched).min(metrics.local_committed?.into()))
        })
    }

    pub async fn add_learner(&self, disk: DiskId) -> Result<(), GroupError> {
        let nodes = BTreeMap::from([(disk.0, ())]);
        self.change(ChangeMembers::AddNodes(nodes), true).await
    }

    pub async fn remove_learner(&self, disk: DiskId) -> Result<(), GroupError> {
        let nodes = BTreeSet::from([disk.0]);
        self.change(ChangeMembers::RemoveNodes(nodes), true).await
    }

    pub async fn set_voters(&self, voters: &[DiskId], keep: bool) -> Result<(), GroupError> {
        let voters = voters.iter().map(|disk| disk.0).collect();
        self.change(ChangeMembers::ReplaceAllVoters(voters), keep)
            .await
    }

    async fn change(&self, change: ChangeMembers<u64, ()>, keep: bool) -> Result<(), GroupError> {
        // A new leader may change nothing until it has committed an entry of its own.
        self.confirm().await?;
        let changing = self.raft.change_membership(change, keep);
        match self.while_leading(changing).await? {
            Ok(_) => Ok(()),
            Err(RaftError::APIError(error)) => Err(self.refusal(error)),
            Err(RaftError::Fatal(_)) => Err(GroupError::Stopped),
        }
    }
}
