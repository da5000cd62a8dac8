//! The cluster map: who is in the cluster, and what the operator has decided.

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::ids::{DiskId, GroupId, NodeId, ShardId};
use crate::settings::Settings;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    /// Rises with every change, so that the newer of two copies wins. 0 is no map at all.
    pub version: u64,
    pub nodes: Vec<NodeInfo>,
    pub shards: Vec<ShardInfo>,
    /// The first voters of the map's own Raft group; the first of them starts it.
    pub founders: Vec<DiskId>,
    pub partitions: Vec<Partition>,
    pub settings: Settings,
    /// A node has been added, and blocks move until the nodes are evenly full.
    pub rebalancing: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    pub id: NodeId,
    pub name: String,
    pub address: Address,
    /// The node's present data directory. Copies on any other disk of this node are gone.
    pub disk: DiskId,
    pub rack: String,
    pub gear: u8,
    /// Compute capacity, where the operator has given one.
    pub capacity: Option<u32>,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Member,
    /// Still serving while its copies and votes move elsewhere.
    Draining,
    /// Gone for good. The record stays so that its id is not used again.
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardInfo {
    pub id: ShardId,
    pub home: NodeId,
    /// The first voters of the shard's Raft group; the first of them starts it.
    pub founders: Vec<DiskId>,
}

/// A row of the partition table. It acts when its path is created.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition {
    /// Absolute, with no `.`, `..`, or doubled or trailing slash.
    pub path: String,
    pub rule: PartitionRule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PartitionRule {
    Assign(ShardId),
    Scatter,
}

impl ClusterMap {
    /// The nodes that have not been removed.
    pub fn present_nodes(&self) -> impl Iterator<Item = &NodeInfo> {
        self.nodes
            .iter()
            .filter(|node| node.standing != Standing::Removed)
    }

    pub fn node(&self, id: NodeId) -> Option<&NodeInfo> {
        self.present_nodes().find(|node| node.id == id)
    }

    pub fn node_named(&self, name: &str) -> Option<&NodeInfo> {
        self.present_nodes().find(|node| node.name == name)
    }

    /// The node that has this disk, unless the disk is gone.
    pub fn holder(&self, disk: DiskId) -> Option<&NodeInfo> {
        self.node(disk.node()).filter(|node| node.disk == disk)
    }

    pub fn shard(&self, id: ShardId) -> Option<&ShardInfo> {
        self.shards.iter().find(|shard| shard.id == id)
    }

    pub fn founders_of(&self, group: GroupId) -> Option<&[DiskId]> {
        match group {
            GroupId::Map => Some(&self.founders),
            GroupId::Shard(id) => self.shard(id).map(|shard| &shard.founders[..]),
        }
    }

    /// How many copies a block should have: the setting, or every member of a smaller cluster.
    pub fn wanted_copies(&self) -> usize {
        let members = self
            .nodes
            .iter()
            .filter(|node| node.standing == Standing::Member);
        self.settings.copies().min(members.count())
    }
}

/// What a new cluster starts with. It becomes the first map once every node has named its disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Founding {
    /// The node at index `i` has id `i + 1`, and is home to shard `i`.
    pub nodes: Vec<FoundingNode>,
    pub partitions: Vec<Partition>,
    pub settings: Settings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FoundingNode {
    pub name: String,
    pub address: Address,
    pub rack: String,
    pub gear: u8,
    pub capacity: Option<u32>,
}
