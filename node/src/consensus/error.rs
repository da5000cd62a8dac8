use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::transport::TransportError;
use thiserror::Error;

use super::MAX_COMMAND_BYTES;
use crate::storage::database::DatabaseError;

#[derive(Debug, Error)]
pub enum ConsensusError {
    #[error("{0} is open already")]
    AlreadyOpen(GroupId),
    #[error("the replica of {0} was closed earlier: open it again to retire it")]
    Closed(GroupId),
    #[error("cannot start the replica of {group}: {cause}")]
    Start { group: GroupId, cause: String },
    #[error(transparent)]
    Database(#[from] DatabaseError),
}

/// After `NotLeader` or `Stopped`, a proposed change may or may not take effect.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum GroupError {
    /// This node does not lead, not in the term asked for, or not with a majority in reach. It
    /// names the leader if that is known to be another node.
    #[error("this node does not lead the group")]
    NotLeader(Option<DiskId>),
    #[error("this node's replica has stopped")]
    Stopped,
    #[error("a command of {0} bytes is over the limit of {MAX_COMMAND_BYTES}")]
    TooLarge(usize),
    #[error("a command cannot be encoded")]
    Unencodable,
    #[error("disk {0} is not a voter that has caught up")]
    NotReady(DiskId),
    #[error("the group's members cannot be changed: {0}")]
    MembershipRefused(String),
}

/// Why an exchange with another replica ended. Raft tries again, whatever the cause.
#[derive(Debug, Error)]
pub(super) enum LinkError {
    #[error("disk {0} has no known address")]
    NoAddress(DiskId),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("the other replica took too long")]
    TimedOut(#[from] tokio::time::error::Elapsed),
    #[error("a message breaks the protocol")]
    Invalid,
    #[error("a snapshot arrived incomplete")]
    Incomplete,
    #[error("the replica cannot take part just now")]
    NotNow,
    #[error("the replica has stopped")]
    Stopped,
    #[error(transparent)]
    Database(#[from] DatabaseError),
}
