//! What a node does when asked: request handlers, leases and transactions.

mod batches;
pub mod blocks;
mod checks;
pub(crate) mod cluster_map;
mod dispatch;
mod holdings;
pub(crate) mod leases;
pub(crate) mod load;
mod members;
mod partition;
pub(crate) mod peer_wire;
pub(crate) mod peers;
mod placement;
mod reads;
pub(crate) mod recover;
mod relay;
mod reports;
mod sessions;
pub(crate) mod tenure;
pub(crate) mod throttle;
mod transactions;
