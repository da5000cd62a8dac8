//! What a node tells those who watch the cluster.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::ids::MountId;

/// The upper bounds of the latency buckets. One more bucket takes the rest.
pub const LATENCY_BOUNDS_MICROS: [u64; 14] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000,
    2_500_000, 10_000_000,
];

/// This goes in every ping, so whatever grows belongs in the details.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeMetrics {
    pub uptime_millis: u64,
    pub traffic: Traffic,
    /// In the shards that it leads, a moment ago.
    pub blocks_to_copy: u64,
    /// Only for an admin or a node that asks for the report, since they hold the ids of mounts.
    pub details: Option<Box<Details>>,
}

/// Since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub read_bytes: u64,
    /// Of new data. Each node that gets a copy of a block counts it.
    pub written_bytes: u64,
    /// Mounts' requests that read metadata.
    pub lookups: Tally,
    /// Mounts' batches of changes.
    pub changes: Tally,
}

/// Requests, and the time that all of them took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub count: u64,
    pub micros: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Details {
    /// Where its web server listens.
    pub http: Option<SocketAddr>,
    pub mounts: Vec<SeenMount>,
    /// The most that each job now running has had left to do.
    pub peaks: Backlog,
    /// By [`LATENCY_BOUNDS_MICROS`].
    pub lookup_buckets: Vec<u64>,
    pub change_buckets: Vec<u64>,
    /// Of the whole cluster, oldest first. Only the node's own web server gets it.
    pub history: Vec<Sample>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeenMount {
    pub id: MountId,
    pub credential: String,
    pub address: Address,
    /// By its credential. The `ro` option is the kernel's affair, and no node hears of it.
    pub read_only: bool,
}

/// In blocks, across the cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backlog {
    pub repair: u64,
    pub drain: u64,
    pub rebalance: u64,
}

/// The cluster's traffic since the sample before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    /// Of the node that took it.
    pub uptime_millis: u64,
    pub read_bytes_per_second: u64,
    pub written_bytes_per_second: u64,
    /// The means, if there were any such requests.
    pub lookup_micros: Option<u64>,
    pub change_micros: Option<u64>,
}
