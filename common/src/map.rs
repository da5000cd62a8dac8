//! The cluster map: who is in the cluster, and what the operator has decided.

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::identity::{Peer, Register, Role};
use crate::ids::{DiskId, GroupId, NodeId, ShardId};
use crate::inode::Block;
use crate::inode::Timestamp;
use crate::settings::Settings;

/// How far a recovery raises the version: past any that the lost nodes may have reached.
pub const RECOVERY_LEAP: u64 = 1 << 32;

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
    /// The highest gear that is awake; `None` in top gear.
    pub gear_limit: Option<u8>,
    /// The version of the map that last changed the gear.
    pub shift_version: u64,
    /// The cluster shifts by its load.
    pub auto_gear: bool,
    pub credentials: Register,
    /// No shard has had a higher incarnation.
    pub incarnation: u8,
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
    /// What it draws while awake, where the operator has said.
    pub watts: Option<u32>,
    pub power: Power,
    pub power_since: Timestamp,
    /// Before `power_since`.
    pub slept_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Power {
    Awake,
    /// Still up, while its votes move to the nodes that stay awake.
    Settling,
    Asleep(Holdings),
    /// Called by the map of that version, and not yet heard from.
    Waking {
        holdings: Holdings,
        version: u64,
    },
}

/// What a sleeper cannot be asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holdings {
    pub blocks: u64,
    pub block_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
}

impl NodeInfo {
    /// A member that is awake.
    pub fn new(disk: DiskId, node: FoundingNode) -> Self {
        let FoundingNode {
            name,
            address,
            rack,
            gear,
            capacity,
            watts,
        } = node;
        let (standing, power, power_since) = (Standing::Member, Power::Awake, Timestamp::default());
        Self {
            id: disk.node(),
            name,
            address,
            disk,
            rack,
            gear,
            capacity,
            standing,
            watts,
            power,
            power_since,
            slept_seconds: 0,
        }
    }

    /// `None` for a node that should answer.
    pub fn holdings_asleep(&self) -> Option<Holdings> {
        match self.power {
            Power::Asleep(holdings) | Power::Waking { holdings, .. } => Some(holdings),
            Power::Awake | Power::Settling => None,
        }
    }

    pub fn is_shifting(&self) -> bool {
        matches!(self.power, Power::Settling | Power::Waking { .. })
    }

    pub fn slept_seconds_at(&self, now: Timestamp) -> u64 {
        let since = now.seconds.saturating_sub(self.power_since.seconds).max(0) as u64;
        self.slept_seconds
            .saturating_add(if matches!(self.power, Power::Asleep(_)) {
                since
            } else {
                0
            })
    }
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
    /// A line for each credential that is about to expire, with the command that renews it.
    pub fn credential_warnings(&self, now: Timestamp) -> Vec<String> {
        let matters = |it: &Peer| it.role != Role::Node || self.node_named(&it.name).is_some();
        self.credentials.warnings(now, matters)
    }

    /// The nodes that have not been removed.
    pub fn present_nodes(&self) -> impl Iterator<Item = &NodeInfo> {
        self.nodes
            .iter()
            .filter(|node| node.standing != Standing::Removed)
    }

    pub fn node(&self, id: NodeId) -> Option<&NodeInfo> {
        self.present_nodes().find(|node| node.id == id)
    }

    /// Whether no copy of the block is on a node that is leaving or has left.
    pub fn is_on_members(&self, block: &Block) -> bool {
        block.files().iter().all(|(_, copy)| {
            self.holder(copy.disk)
                .is_some_and(|node| node.standing == Standing::Member)
        })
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

    fn member_gears(&self) -> impl Iterator<Item = u8> {
        self.nodes
            .iter()
            .filter(|node| node.standing == Standing::Member)
            .map(|node| node.gear)
    }

    /// The gear whose nodes never sleep: 1, unless all of those have been removed.
    pub fn low_gear(&self) -> u8 {
        self.member_gears().min().unwrap_or(1)
    }

    pub fn top_gear(&self) -> u8 {
        self.member_gears().max().unwrap_or(1)
    }

    /// The gear that the cluster is in, or on its way to.
    pub fn gear(&self) -> u8 {
        self.gear_limit.unwrap_or_else(|| self.top_gear())
    }

    pub fn awake_in(&self, gear: u8) -> usize {
        self.member_gears().filter(|own| *own <= gear).count()
    }

    pub fn is_shifting(&self) -> bool {
        self.present_nodes().any(NodeInfo::is_shifting)
    }

    /// The nodes to turn to for anything: not asleep, and not about to be.
    pub fn awake_nodes(&self) -> impl Iterator<Item = &NodeInfo> {
        self.present_nodes()
            .filter(|node| node.power == Power::Awake)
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
    pub watts: Option<u32>,
}
