//! Why a copy was not stored, or not read.

use serde::{Deserialize, Serialize};
use thiserror::Error;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq, Serialize, Deserialize)]
pub enum PutError {
    #[error("the node has no space left")]
    NoSpace,
    #[error("the node's disk failed to store the block")]
    DiskFailed,
    #[error("the node at that address has a new data directory")]
    WrongDisk,
    #[error("the block does not match its checksums")]
    Corrupt,
    /// The node may have stored the block all the same.
    #[error("the node did not answer")]
    Unreachable,
    /// This node is not at fault, and may even have stored the block.
    #[error("an earlier node in the chain failed")]
    NotTried,
    #[error("this credential may not store that block")]
    Forbidden,
}

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq, Serialize, Deserialize)]
pub enum GetError {
    #[error("the node does not have the block")]
    Missing,
    /// Also when the copy is not as long as the reader expects, or the range lies outside it.
    #[error("the node's copy of the block is damaged")]
    Corrupt,
    /// The copy may be fine.
    #[error("the node did not serve the block")]
    Unreachable,
}

/// Why a block could not be read. They are ordered so that the greater one is worth a retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Miss {
    /// Too much of it is missing or corrupt.
    Unsound,
    /// The missing data may be on a node that does not answer.
    Unreachable,
}
