//! What a node does when asked: request handlers, leases and transactions.

mod batches;
pub mod blocks;
mod checks;
pub(crate) mod cluster_map;
mod dispatch;
mod holdings;
pub(crate) mod leases;
mod members;
mod partition;
pub(crate) mod peer_wire;
pub(crate) mod peers;
mod placement;
mod reads;
mod relay;
mod reports;
mod sessions;
pub(crate) mod tenure;
pub(crate) mod throttle;
mod transactions;
