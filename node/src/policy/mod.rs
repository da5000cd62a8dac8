//! Decisions, as pure functions from a view of the cluster to what should be done.

pub mod compaction;
pub mod gears;
pub mod governor;
pub mod map;
pub mod members;
pub mod offload;
pub mod placement;
pub mod rebalance;
pub mod repair;
pub mod safety;
#[cfg(test)]
mod samples;
pub mod space;
mod view;
pub mod voters;

pub use self::view::{ClusterView, Liveness, NodeView};
