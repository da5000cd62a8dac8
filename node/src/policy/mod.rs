//! Decisions, as pure functions from a view of the cluster to what should be done.

pub mod compaction;
pub mod deletion;
pub mod drain;
pub mod fsck;
pub mod gears;
pub mod governor;
pub mod heat;
pub mod history;
pub mod leaving;
pub mod map;
pub mod members;
pub mod offload;
pub mod placement;
pub mod rebalance;
pub mod recovery;
pub mod redundancy;
pub mod repair;
pub mod restore;
pub mod safety;
#[cfg(test)]
mod samples;
pub mod schedule;
pub mod space;
pub mod spreading;
pub mod stripes;
pub mod sweep;
pub mod tiering;
pub mod trash;
pub mod trim;
mod view;
pub mod voters;

pub use self::view::{ClusterView, Liveness, NodeView};
