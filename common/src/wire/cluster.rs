//! Requests about nodes and the cluster map.

use serde::{Deserialize, Serialize};

use crate::ids::{DiskId, GroupId, NodeId};
use crate::map::{ClusterMap, Partition};

crate::calls! {
    NodeRequest {
        GetMap => ClusterMap,
        GetNodeReport => NodeReport,
        GetUsage => Usage,
        GetLeader => Option<NodeId>,
    }
}

crate::calls! {
    /// Admins only. Each returns the new map, once the nodes that are up have it.
    MapRequest {
        SetSetting => ClusterMap,
        SetPartition => ClusterMap,
    }
}

/// The newest map that the node knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetMap;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetNodeReport;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeReport {
    pub disk: DiskId,
    /// 0 until the cluster is founded.
    pub map_version: u64,
    pub blocks: u64,
    pub block_bytes: u64,
    /// The size of the file system that holds the data directory.
    pub total_bytes: u64,
    /// What is left there for blocks, after the reserve.
    pub free_bytes: u64,
    /// The nodes, this one among them, that it hears from.
    pub reachable: Vec<DiskId>,
    /// A write to its disk has just failed, for a reason other than space.
    pub failing: bool,
    pub leads: Vec<GroupId>,
    /// In the shards that it leads.
    pub inodes: u64,
}

/// Who leads a group, as far as the node knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetLeader(pub GroupId);

/// The cluster's space as `df` shows it: in bytes of files, not of copies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetUsage;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetSetting {
    pub key: String,
    pub value: String,
}

/// Adds a row to the partition table, in place of one of the same sort for that path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetPartition(pub Partition);
