//! What a node does when asked: request handlers, leases and transactions.

mod batches;
pub mod blocks;
pub(crate) mod cluster_map;
mod copies;
mod dispatch;
pub(crate) mod leases;
mod partition;
pub(crate) mod peer_wire;
pub(crate) mod peers;
mod reads;
mod reports;
mod sessions;
pub(crate) mod tenure;
mod transactions;
