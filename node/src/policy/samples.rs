//! Clusters and blocks for the planners' tests.

use std::collections::BTreeMap;

use fastrand::Rng;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, NodeId, SessionId, ShardId};
use rdfs_common::inode::{Block, Location};
use rdfs_common::limits::MAX_BLOCK_BYTES;
use rdfs_common::map::Standing;
use rdfs_common::tier::Want;

use super::placement::{self, NoPlace, Rotation, Wish};
use super::repair::Class;
use super::{ClusterView, Liveness};
use crate::namespace::StoredBlock;

/// The disk of that node in [`ClusterView::uniform`].
pub fn disk(node: u16) -> DiskId {
    DiskId::new(NodeId(node), 0)
}

pub fn disks(nodes: &[u16]) -> Vec<DiskId> {
    nodes.iter().copied().map(disk).collect()
}

/// By the default policy, with nothing measured and nothing remembered.
pub fn place(
    cluster: &ClusterView,
    home: NodeId,
    stored: &[DiskId],
    failed: &[DiskId],
    rng: &mut Rng,
) -> Result<Vec<DiskId>, NoPlace> {
    let wish = Wish {
        stored,
        failed,
        ..Wish::new(home, cluster.copies)
    };
    Ok(placement::place(cluster, &wish, &mut Rotation::default(), rng)?.disks)
}

/// Up to eight nodes in uneven racks, about half of them with something wrong.
pub fn troubled_cluster(rng: &mut Rng) -> ClusterView {
    let mut cluster = ClusterView::uniform(rng.u16(1..=8), 1, rng.usize(1..=4));
    let racks = rng.usize(1..=4);
    for node in &mut cluster.nodes {
        node.rack = rng.usize(..racks);
        match rng.u8(..12) {
            0 => node.liveness = Liveness::Down,
            1 => node.liveness = Liveness::Overdue,
            2 => node.standing = Standing::Draining,
            3 => node.failing = true,
            4 => node.free_bytes = 0,
            5 => node.free_bytes = rng.u64(1..6) * MAX_BLOCK_BYTES as u64,
            _ => {}
        }
    }
    cluster
}

/// Up to five disks, of which one may be gone.
pub fn some_holders(cluster: &ClusterView, rng: &mut Rng) -> Vec<DiskId> {
    let mut holders: Vec<_> = (1..=cluster.nodes.len() as u16 + 1).map(disk).collect();
    rng.shuffle(&mut holders);
    holders.truncate(rng.usize(..=5));
    holders
}

/// Blocks by their shard's home and their sorted holders.
pub type Census = BTreeMap<(NodeId, Vec<DiskId>), u64>;

/// Writes to the shards in turn, until `blocks` blocks have been placed as `wanted`.
pub fn written(
    cluster: &ClusterView,
    blocks: usize,
    wanted: impl Fn(&[DiskId]) -> bool,
    rng: &mut Rng,
) -> Census {
    let homes = cluster.nodes.iter().map(|node| node.disk.node()).cycle();
    let placed = homes.map(|home| (home, place(cluster, home, &[], &[], rng).unwrap()));
    let mut census = Census::new();
    for (home, mut holders) in placed.filter(|(_, holders)| wanted(holders)).take(blocks) {
        holders.sort();
        *census.entry((home, holders)).or_default() += 1;
    }
    census
}

pub fn classes(census: &Census) -> Vec<Class> {
    let class = |((_, holders), blocks): (&(NodeId, Vec<DiskId>), &u64)| Class {
        want: Default::default(),
        holders: holders.clone(),
        blocks: *blocks,
    };
    census.iter().map(class).collect()
}

pub const BLOCK: BlockId = BlockId {
    shard: ShardId::ROOT,
    incarnation: 0,
    session: SessionId::SHARD,
    sequence: 1,
};

pub fn stored(location: Location) -> StoredBlock {
    StoredBlock {
        block: Block {
            id: BLOCK,
            length: 1 << 20,
            location,
        },
        owner: Ino(2),
        live_bytes: 1 << 20,
        damaged: Vec::new(),
        owed_to: Vec::new(),
        want: Want::default(),
    }
}

pub fn copies_on(cluster: &ClusterView, count: usize) -> impl Iterator<Item = BlockCopy> {
    cluster.nodes[..count].iter().map(|node| BlockCopy {
        disk: node.disk,
        generation: 0,
    })
}
