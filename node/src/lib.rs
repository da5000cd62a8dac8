//! An rdfs node: a replicated namespace shard and a block store.

mod admission;
pub mod consensus;
mod fault;
#[cfg(test)]
mod golden;
mod map_machine;
pub mod namespace;
mod node;
pub mod policy;
mod recovery;
pub mod service;
pub mod storage;
pub mod table;
mod workers;

pub use self::node::{ASLEEP_MARKER, NodeError, run};
