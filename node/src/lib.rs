//! An rdfs node: a replicated namespace shard and a block store.
#![cfg_attr(
    test,
    allow(clippy::disallowed_methods, reason = "tests use the real disk")
)]

mod admin;
mod cluster;
pub mod consensus;
mod dispatch;
mod error;
mod fault;
#[cfg(test)]
mod golden;
pub mod inspection;
mod job;
mod local;
mod map_machine;
pub mod namespace;
mod node;
pub mod peer_wire;
pub mod policy;
mod shard;
pub mod storage;
pub mod table;

pub use self::error::NodeError;
pub use self::node::{ASLEEP_MARKER, run};

/// The block service, which can run without the rest of a node.
pub mod service {
    pub use crate::local::blocks;
}
