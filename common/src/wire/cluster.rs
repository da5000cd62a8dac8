//! Requests about nodes and the cluster map.

use serde::{Deserialize, Serialize};

use super::{
    AssignGear, CheckDatabase, Facts, GetFacts, GetReplicas, Recover, RecoverMap, ReplicaReport,
    SetGear, Sweep,
};
use crate::address::Address;
use crate::ids::{DiskId, GroupId, NodeId};
use crate::level::Level;
use crate::map::{ClusterMap, Partition};

crate::calls! {
    NodeRequest {
        GetMap => ClusterMap,
        GetNodeReport => NodeReport,
        GetUsage => Usage,
        GetLeader => Option<NodeId>,
        CheckDatabase => bool,
        Sweep => (),
        GetReplicas => Vec<ReplicaReport>,
        Recover => (),
        #[version(2)]
        GetFacts => Facts,
    }
}

crate::calls! {
    /// Admins only. Each returns the new map, once the nodes that are up have it.
    MapRequest {
        SetSetting => ClusterMap,
        SetPartition => ClusterMap,
        AddNode => ClusterMap,
        DrainNode => ClusterMap,
        RemoveNode => ClusterMap,
        SetGear => ClusterMap,
        AssignGear => ClusterMap,
        RecoverMap => ClusterMap,
        #[version(2)]
        FinishUpgrade => ClusterMap,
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
    /// Half of its reserve for metadata is gone.
    pub cramped: bool,
    /// From the map's leader: the work that it has yet to hand out or do.
    pub pending: u64,
    pub blocks_to_rebalance: u64,
    /// Requests a second from mounts, with block bytes counted in.
    pub load: u64,
    /// It has taken the order to sleep.
    pub dozing: bool,
    /// The shards have adopted what they need of the blocks that it had when it started.
    pub has_offered_blocks: bool,
    pub leads: Vec<GroupId>,
    /// In the shards that it leads.
    pub inodes: u64,
    pub measures: super::Measures,
    pub metrics: super::NodeMetrics,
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

/// Asking again for the same name and address changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddNode {
    pub name: String,
    pub address: Address,
    pub rack: String,
    pub gear: u8,
    pub capacity: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrainNode(pub NodeId);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RemoveNode {
    pub id: NodeId,
    /// Even if it has the only copy of some blocks.
    pub accept_loss: bool,
}

/// Raises the cluster to this level, unless any node or mount is older or does not answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FinishUpgrade(pub Level);
