//! The two ways to say no: a node would not take a request, or the file system forbids it.

use serde::{Deserialize, Serialize};
use thiserror::Error;

use crate::ids::NodeId;

/// Why a node did not serve a request.
#[derive(Clone, Debug, Error, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    /// With the node to ask instead, when one is known.
    #[error("the node is not the leader of that shard or of the cluster map")]
    NotLeader(Option<NodeId>),
    #[error("the node is not ready; it may be starting, recovering or electing a leader")]
    NotReady,
    #[error("this credential's role does not allow that request")]
    Forbidden,
    #[error("the request is malformed")]
    Malformed,
    #[error(
        "the mount's session has ended: it was closed, or the mount was out of contact for too long"
    )]
    Fenced,
    /// The leader has changed, or has dropped this mount's leases: attach again.
    #[error("the mount is not attached to this leader")]
    Detached,
    /// An operator's request that would be wrong or unsafe, with the reason to show them.
    #[error("{0}")]
    Rejected(String),
    #[error(transparent)]
    Fs(#[from] FsError),
}

/// What the file system says to an operation.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq, Serialize, Deserialize)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("it already exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("invalid argument")]
    Invalid,
    #[error("the operation is not permitted")]
    NotPermitted,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("too many links")]
    TooManyLinks,
    #[error("no space left")]
    NoSpace,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the value is too large")]
    ValueTooLarge,
    #[error("the operation is not supported")]
    Unsupported,
    #[error("the file is locked")]
    Locked,
    #[error("too many locks")]
    TooManyLocks,
    #[error("the file or directory has been deleted")]
    Gone,
    /// An entry is not what the operation expected, or a block is on a node that is leaving.
    /// Nothing was done: start again.
    #[error("the file or directory was changed meanwhile")]
    Changed,
    /// An operation that spans shards is in the way. Nothing was done: try again.
    #[error("another operation is using it; try again")]
    Busy,
    /// The directory is spread, and this part of it does not hold the name. Nothing was done.
    #[error("the shards of a spread directory disagree; run `rdfs fsck`")]
    Misplaced,
    /// The directory must be folded before it can be removed. Nothing was done.
    #[error("the directory is spread over several shards")]
    Spread,
}
