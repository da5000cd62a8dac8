//! What a decision knows of the cluster.

use rdfs_common::ids::{DiskId, NodeId};
use rdfs_common::limits::MAX_BLOCK_BYTES;
use rdfs_common::map::Standing;
use rdfs_common::tier::Coding;

#[derive(Clone, Debug, Default)]
pub struct ClusterView {
    /// The nodes that have not been removed, by id.
    pub nodes: Vec<NodeView>,
    /// How many copies a block should have.
    pub copies: usize,
    pub coding: Coding,
}

#[derive(Clone, Debug)]
pub struct NodeView {
    pub disk: DiskId,
    /// Equal for nodes that share a rack.
    pub rack: usize,
    pub gear: u8,
    /// Asleep, or on its way there or back. It keeps its copies, and gets no new ones and no vote.
    pub resting: bool,
    pub standing: Standing,
    pub liveness: Liveness,
    /// Its disk has just failed a write.
    pub failing: bool,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// How many tasks it can run. At least 1.
    pub capacity: u32,
    /// As a share of what one node can carry.
    pub load: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Up,
    /// Which is not failed: it starts no repair.
    Asleep,
    /// Not answering, but expected back.
    Down,
    /// Down for so long that what it held is rebuilt elsewhere.
    Overdue,
}

impl NodeView {
    pub fn is_up(&self) -> bool {
        self.liveness == Liveness::Up
    }

    /// Whether copies and votes may stay here.
    pub fn keeps(&self) -> bool {
        self.standing == Standing::Member && self.liveness != Liveness::Overdue
    }

    /// Whether it could take a new copy, given room.
    pub fn is_usable(&self) -> bool {
        self.is_up() && self.keeps() && !self.failing && !self.resting
    }

    pub fn can_receive(&self) -> bool {
        self.is_usable() && self.has_room()
    }

    pub fn has_room(&self) -> bool {
        self.free_bytes >= MAX_BLOCK_BYTES as u64
    }

    /// The share of its disk that is used.
    pub fn fill(&self) -> f64 {
        self.used_bytes as f64 / self.used_bytes.saturating_add(self.free_bytes).max(1) as f64
    }

    /// How many more blocks surely fit.
    pub fn room_blocks(&self) -> u64 {
        self.free_bytes / MAX_BLOCK_BYTES as u64
    }
}

impl ClusterView {
    /// `None` for a disk that is gone.
    pub fn holder(&self, disk: DiskId) -> Option<&NodeView> {
        self.node(disk.node()).filter(|node| node.disk == disk)
    }

    /// The index of that disk's node. `None` for a disk that is gone.
    pub fn position(&self, disk: DiskId) -> Option<usize> {
        (self.nodes.binary_search_by_key(&disk, |node| node.disk)).ok()
    }

    pub fn node(&self, id: NodeId) -> Option<&NodeView> {
        let index = self
            .nodes
            .binary_search_by_key(&id, |node| node.disk.node())
            .ok()?;
        self.nodes.get(index)
    }

    pub fn is_up(&self, disk: DiskId) -> bool {
        self.holder(disk).is_some_and(NodeView::is_up)
    }

    pub fn members(&self) -> impl Iterator<Item = &NodeView> {
        self.nodes
            .iter()
            .filter(|node| node.standing == Standing::Member)
    }

    /// The gear whose nodes never sleep. Every block has a copy there.
    pub fn low_gear(&self) -> u8 {
        self.members().map(|node| node.gear).min().unwrap_or(1)
    }

    /// Whether the same nodes are up, and stand as they did.
    pub fn is_like(&self, other: &Self) -> bool {
        let outline = |node: &NodeView| (node.disk, node.standing, node.liveness, node.resting);
        self.nodes
            .iter()
            .map(outline)
            .eq(other.nodes.iter().map(outline))
    }

    /// How many of these disks are in that rack.
    pub fn in_rack(&self, disks: &[DiskId], rack: usize) -> usize {
        disks
            .iter()
            .filter(|disk| self.holder(**disk).is_some_and(|node| node.rack == rack))
            .count()
    }

    /// Healthy, empty and equal nodes, dealt to the racks in turn.
    pub fn uniform(nodes: u16, racks: usize, copies: usize) -> Self {
        let node = |index: u16| NodeView {
            disk: DiskId::new(NodeId(index + 1), 0),
            rack: usize::from(index) % racks.max(1),
            gear: 1,
            resting: false,
            standing: Standing::Member,
            liveness: Liveness::Up,
            failing: false,
            used_bytes: 0,
            free_bytes: 1 << 40,
            capacity: 1,
            load: 0.0,
        };
        Self {
            nodes: (0..nodes).map(node).collect(),
            copies,
            coding: Coding::Auto,
        }
    }
}
