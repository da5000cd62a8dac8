//! What follows `Request::Raft` on a stream: a [`Hello`], then what its [`Purpose`] describes.
//! A replica refuses by ending the stream.

use openraft::raft::{AppendEntriesRequest, AppendError, AppendResult, VoteRequest, VoteResponse};
use rdfs_common::ids::{DiskId, GroupId};
use serde::{Deserialize, Serialize};

use super::records::{Entry, LogId, Payload, Vote};
use super::types::Types;

#[derive(Serialize, Deserialize)]
pub struct Hello {
    /// An address may have passed to a new disk, which must not answer for the old one.
    pub to: DiskId,
    pub group: GroupId,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Purpose {
    /// Any number of [`Append`]s, each answered in order by an [`Appended`], until one is rejected.
    Appends,
    /// Answered by a [`Ballot`].
    Vote(Candidacy),
    /// Answered by a [`Ballot`].
    PreVote(Candidacy),
    /// Answered by whether the heir is ready.
    Transfer {
        vote: Vote,
        heir: DiskId,
        last: Option<LogId>,
    },
    /// Answered by `()`. Then come the snapshot's parts, answered by the receiver's [`Vote`].
    Snapshot(Vote),
    /// Answered by `()`, and then by the first blank entry past that index and the table's digest
    /// there. If the leader then sends `()`, the table is wrong.
    Digest { leader: DiskId, after_index: u64 },
}

impl Purpose {
    /// The lowest wire version that knows it.
    pub fn version(self) -> u32 {
        match self {
            Self::Appends
            | Self::Vote(_)
            | Self::PreVote(_)
            | Self::Transfer { .. }
            | Self::Snapshot(_) => 1,
            Self::Digest { .. } => 2,
        }
    }

    /// `None` for appends, each of which names its sender.
    pub fn sender(self) -> Option<DiskId> {
        match self {
            Self::Appends => None,
            Self::Vote(candidacy) | Self::PreVote(candidacy) => Some(candidacy.vote.candidate),
            Self::Transfer { vote, .. } | Self::Snapshot(vote) => Some(vote.candidate),
            Self::Digest { leader, .. } => Some(leader),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Append {
    pub vote: Vote,
    pub previous: Option<LogId>,
    pub committed: Option<LogId>,
    pub entries: Vec<Entry>,
}

impl Append {
    /// The entries that the leader's log must have, to judge by this append.
    pub fn ids(&self) -> impl Iterator<Item = LogId> {
        let entries = self.entries.iter().map(|entry| entry.id);
        self.previous.into_iter().chain(entries)
    }

    /// Checks what `openraft` assumes of an append, and would panic on.
    pub fn is_valid_for(&self, me: DiskId) -> bool {
        let is_known = |id: LogId| id.is_valid() && id.term <= self.vote.term;
        let mut previous = self.previous;
        self.vote.won
            && self.vote.is_valid_for(me)
            && self.previous.is_none_or(is_known)
            && self.committed.is_none_or(is_known)
            && self.entries.iter().all(|Entry { id, payload }| {
                let follows = match previous.replace(*id) {
                    Some(before) => before.term <= id.term && before.index + 1 == id.index,
                    None => id.index == 0,
                };
                let has_no_voters =
                    matches!(payload, Payload::Membership(members) if !members.is_valid());
                follows && is_known(*id) && !has_no_voters
            })
    }
}

impl From<AppendEntriesRequest<Types>> for Append {
    fn from(request: AppendEntriesRequest<Types>) -> Self {
        Self {
            vote: request.vote.into(),
            previous: request.prev_log_id.map(Into::into),
            committed: request.leader_commit.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<Append> for AppendEntriesRequest<Types> {
    fn from(append: Append) -> Self {
        Self {
            vote: append.vote.into(),
            prev_log_id: append.previous.map(Into::into),
            leader_commit: append.committed.map(Into::into),
            entries: append.entries.into_iter().map(Into::into).collect(),
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Appended {
    /// The logs match, and are synced, up to here: the end of the append that this answers.
    Matched(Option<LogId>),
    Conflict(LogId),
    Outvoted(Vote),
}

impl From<AppendResult<Types>> for Appended {
    fn from(result: AppendResult<Types>) -> Self {
        match result {
            Ok(matched) => Self::Matched(matched.map(Into::into)),
            // Without the hint, the leader finds where the logs part by bisection.
            Err(AppendError::Conflict { log_id, hint: _ }) => Self::Conflict(log_id.into()),
            Err(AppendError::HigherVote(vote)) => Self::Outvoted(vote.into()),
        }
    }
}

impl From<Appended> for AppendResult<Types> {
    fn from(answer: Appended) -> Self {
        match answer {
            Appended::Matched(matched) => Ok(matched.map(Into::into)),
            Appended::Conflict(id) => Err(AppendError::Conflict {
                log_id: id.into(),
                hint: None,
            }),
            Appended::Outvoted(vote) => Err(AppendError::HigherVote(vote.into())),
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Candidacy {
    pub vote: Vote,
    pub last: Option<LogId>,
    /// The leader has handed over to this candidate, and given up its lease.
    pub is_heir: bool,
}

impl From<VoteRequest<Types>> for Candidacy {
    fn from(request: VoteRequest<Types>) -> Self {
        Self {
            vote: request.vote.into(),
            last: request.last_log_id.map(Into::into),
            is_heir: request.leadership_transfer_from.is_some(),
        }
    }
}

impl Candidacy {
    /// The request as a voter whose own vote is `ours` must see it.
    ///
    /// An heir may override only the lease of the leader that chose it, or a delayed transfer could
    /// depose a later leader that is serving reads. The wire does not name that leader. But an heir
    /// always stands in the term after its leader's, and a term has only one leader.
    pub fn into_request(self, ours: Vote) -> VoteRequest<Types> {
        let is_our_leaders_heir =
            self.is_heir && ours.won && ours.term.checked_add(1) == Some(self.vote.term);
        VoteRequest {
            vote: self.vote.into(),
            last_log_id: self.last.map(Into::into),
            leadership_transfer_from: is_our_leaders_heir.then(|| ours.into()),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Ballot {
    pub vote: Vote,
    pub last: Option<LogId>,
    pub granted: bool,
}

impl From<VoteResponse<Types>> for Ballot {
    fn from(response: VoteResponse<Types>) -> Self {
        Self {
            vote: response.vote.into(),
            last: response.last_log_id.map(Into::into),
            granted: response.vote_granted,
        }
    }
}

impl From<Ballot> for VoteResponse<Types> {
    fn from(ballot: Ballot) -> Self {
        Self {
            vote: ballot.vote.into(),
            last_log_id: ballot.last.map(Into::into),
            vote_granted: ballot.granted,
        }
    }
}
