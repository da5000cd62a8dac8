//! Decisions, as pure functions from a view of the cluster to what should be done.

pub mod map;
pub mod placement;
pub mod space;
mod view;
pub mod voters;

pub use self::view::{ClusterView, Liveness, NodeView};
