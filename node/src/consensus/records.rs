//! Raft's values as they are stored and sent. They are our own types, so that the format does not
//! change when `openraft` does.

use bytes::Bytes;
use openraft::{EntryPayload, StoredMembership};
use rdfs_common::ids::DiskId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::types::{Command, RaftEntry, RaftLogId, RaftMembership, RaftVote, SnapshotMeta};
use crate::storage::database::store::Family;
use crate::storage::database::{Database, DatabaseError};
use crate::table::decode_whole;

/// Terms and indexes from outside stay below this, so that arithmetic on them cannot overflow.
const MAX_COUNT: u64 = 1 << 62;
/// An allowance for the parts of an entry that are not its payload.
const ENTRY_OVERHEAD_BYTES: usize = 32;

#[derive(Serialize, Deserialize)]
enum Versioned<T> {
    V1(T),
}

pub fn encode<T: Serialize>(record: &T) -> Result<Vec<u8>, DatabaseError> {
    postcard::to_stdvec(&Versioned::V1(record))
        .map_err(|error| DatabaseError::Failed(error.to_string()))
}

pub fn decode<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T, DatabaseError> {
    match decode_whole(value) {
        Some(Versioned::V1(record)) => Ok(record),
        None => Err(DatabaseError::NewerRecord(key.to_vec())),
    }
}

pub fn read<T: DeserializeOwned>(
    database: &Database,
    key: &[u8],
) -> Result<Option<T>, DatabaseError> {
    let value = database.store().get(Family::State, key)?;
    value.map(|value| decode(key, &value)).transpose()
}

/// Ordered as Raft compares the ends of logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogId {
    pub term: u64,
    pub index: u64,
}

impl LogId {
    pub fn is_valid(self) -> bool {
        self.term < MAX_COUNT && self.index < MAX_COUNT
    }
}

impl From<RaftLogId> for LogId {
    fn from(id: RaftLogId) -> Self {
        Self {
            term: id.leader_id.term,
            index: id.index,
        }
    }
}

impl From<LogId> for RaftLogId {
    fn from(id: LogId) -> Self {
        Self::new(id.term.into(), id.index)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub candidate: DiskId,
    /// A majority has granted it, so the candidate leads.
    pub won: bool,
}

impl Vote {
    /// Whether another replica can have sent this vote to `me` as its own.
    pub fn is_valid_for(self, me: DiskId) -> bool {
        self.term < MAX_COUNT && self.candidate != me
    }
}

impl From<RaftVote> for Vote {
    fn from(vote: RaftVote) -> Self {
        Self {
            term: vote.leader_id.term,
            candidate: DiskId(vote.leader_id.voted_for),
            won: vote.committed,
        }
    }
}

impl From<Vote> for RaftVote {
    fn from(vote: Vote) -> Self {
        Self {
            committed: vote.won,
            ..Self::new(vote.term, vote.candidate.0)
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Membership {
    /// One set of voters, or two during a change.
    voter_sets: Vec<Vec<DiskId>>,
    learners: Vec<DiskId>,
}

impl Membership {
    pub fn alone(voter: DiskId) -> Self {
        Self {
            voter_sets: vec![vec![voter]],
            learners: Vec::new(),
        }
    }

    pub fn into_voter_sets(self) -> Vec<Vec<DiskId>> {
        self.voter_sets
    }

    pub fn is_valid(&self) -> bool {
        !self.voter_sets.is_empty() && self.voter_sets.iter().all(|set| !set.is_empty())
    }
}

impl From<&RaftMembership> for Membership {
    fn from(membership: &RaftMembership) -> Self {
        let sets = membership.get_joint_config().iter();
        Self {
            voter_sets: sets
                .map(|set| set.iter().copied().map(DiskId).collect())
                .collect(),
            learners: membership.non_write_voter_ids().map(DiskId).collect(),
        }
    }
}

impl From<&Membership> for RaftMembership {
    fn from(membership: &Membership) -> Self {
        let sets = membership.voter_sets.iter();
        Self::new_with_defaults(
            sets.map(|set| set.iter().map(|disk| disk.0).collect())
                .collect(),
            membership.learners.iter().map(|disk| disk.0),
        )
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    pub id: LogId,
    pub payload: Payload,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Payload {
    Blank,
    Command(Bytes),
    Membership(Membership),
}

impl Entry {
    /// About its encoded size.
    pub fn weight_bytes(&self) -> usize {
        ENTRY_OVERHEAD_BYTES
            + match &self.payload {
                Payload::Blank => 0,
                Payload::Command(command) => command.len(),
                Payload::Membership(members) => {
                    let voters: usize = members.voter_sets.iter().map(Vec::len).sum();
                    (voters + members.learners.len()) * size_of::<DiskId>()
                }
            }
    }
}

impl From<RaftEntry> for Entry {
    fn from(entry: RaftEntry) -> Self {
        Self {
            id: entry.log_id.into(),
            payload: match entry.payload {
                EntryPayload::Blank => Payload::Blank,
                EntryPayload::Normal(command) => Payload::Command(command.0),
                EntryPayload::Membership(members) => Payload::Membership((&members).into()),
            },
        }
    }
}

impl From<Entry> for RaftEntry {
    fn from(entry: Entry) -> Self {
        Self {
            log_id: entry.id.into(),
            payload: match entry.payload {
                Payload::Blank => EntryPayload::Blank,
                Payload::Command(command) => EntryPayload::Normal(Command(command)),
                Payload::Membership(members) => EntryPayload::Membership((&members).into()),
            },
        }
    }
}

/// The point in the log that a table reflects.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Position {
    pub last: Option<LogId>,
    pub membership_id: Option<LogId>,
    pub membership: Membership,
}

impl From<&Position> for SnapshotMeta {
    fn from(position: &Position) -> Self {
        Self {
            last_log_id: position.last.map(Into::into),
            last_membership: StoredMembership::new(
                position.membership_id.map(Into::into),
                (&position.membership).into(),
            ),
        }
    }
}

/// Written in one batch with the rows that it describes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Applied {
    /// Which key prefix holds the table. A snapshot is received under a new one.
    pub generation: u64,
    pub position: Position,
}
