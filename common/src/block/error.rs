//! Why a copy was not stored, or not read.

use serde::{Deserialize, Serialize};
use thiserror::Error;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq, Serialize, Deserialize)]
pub enum PutError {
    #[error("the node has no space left")]
    NoSpace,
    #[error("the node's disk failed to store the block")]
    DiskFailed,
    #[error("the node at that address has another disk")]
    WrongDisk,
    #[error("the block does not match its checksums")]
    Corrupt,
    /// The node may have stored the block all the same.
    #[error("the node did not answer")]
    Unreachable,
    /// Says nothing against this node, which may even have stored the block.
    #[error("an earlier link of the chain broke")]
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
    /// Says nothing against the copy.
    #[error("the node did not serve the block")]
    Unreachable,
}

/// Why a block could not be read. The greater reason is the one with more hope in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Miss {
    /// Too much of it is missing or corrupt.
    Unsound,
    /// What is lacking may be on a node that does not answer.
    Unreachable,
}
