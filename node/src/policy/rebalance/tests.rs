use std::collections::BTreeSet;

use rdfs_common::limits::MAX_BLOCK_BYTES;

use super::*;
use crate::policy::Liveness;
use crate::policy::samples::{Census, classes, written};

/// A cluster, and blocks that were written before its last node joined.
fn grown(nodes: u16, racks: usize, blocks: usize, rng: &mut Rng) -> (ClusterView, Census) {
    let before = ClusterView::uniform(nodes - 1, racks, 3);
    let census = written(&before, blocks, |_| true, rng);
    (ClusterView::uniform(nodes, racks, 3), census)
}

fn plan(cluster: &ClusterView, census: &Census, limit_blocks: u64, rng: &mut Rng) -> Vec<Shift> {
    let homes: Vec<NodeId> = census.keys().map(|(home, _)| *home).collect();
    plan_rebalance(cluster, &classes(census), &homes, limit_blocks, rng)
}

/// Carries plans out, checking each shift, until there is none. Returns how many blocks moved.
fn settle(cluster: &ClusterView, census: &mut Census, limit_blocks: u64, rng: &mut Rng) -> u64 {
    let racks = |holders: &[DiskId]| {
        let nodes = holders.iter().filter_map(|disk| cluster.holder(*disk));
        nodes.map(|node| node.rack).collect::<BTreeSet<_>>().len()
    };
    let mut moved = 0;
    for _ in 0..500 {
        let shifts = plan(cluster, census, limit_blocks, rng);
        let blocks: u64 = shifts.iter().map(|shift| shift.transfer.blocks).sum();
        assert!(blocks <= limit_blocks);
        if shifts.is_empty() {
            return moved;
        }
        moved += blocks;
        let keys: Vec<_> = census.keys().cloned().collect();
        for Shift { transfer, drop } in shifts {
            let key @ (home, before) = &keys[transfer.class];
            assert!(before.contains(&transfer.from) && !before.contains(&transfer.to));
            assert_ne!(drop.node(), *home);
            let mut after = [before, &[transfer.to][..]].concat();
            assert!(Rule::of(cluster).may_drop(&after, &[drop]).is_ok());
            after.retain(|disk| *disk != drop);
            after.sort();
            assert!(racks(&after) >= racks(before));
            *census.get_mut(key).unwrap() -= transfer.blocks;
            *census.entry((*home, after)).or_default() += transfer.blocks;
        }
    }
    panic!("rebalancing does not end");
}

fn held(census: &Census, node: &NodeView) -> u64 {
    let here = (census.iter()).filter(|((_, holders), _)| holders.contains(&node.disk));
    here.map(|(_, blocks)| blocks).sum()
}

#[test]
fn a_newcomer_gets_its_share_and_little_else_moves() {
    for (nodes, racks) in [(4, 1), (6, 1), (6, 2), (6, 3), (9, 9)] {
        let rng = &mut Rng::with_seed(0);
        let (cluster, mut census) = grown(nodes, racks, 400 * usize::from(nodes), rng);
        let moved = settle(&cluster, &mut census, 100, rng);
        for node in &cluster.nodes {
            let blocks = held(&census, node);
            assert!((1130..=1270).contains(&blocks), "{nodes}/{racks}: {blocks}");
        }
        assert!(moved <= 1300, "{nodes}/{racks}: {moved}");
    }
}

#[test]
fn a_node_twice_the_size_holds_twice_the_blocks() {
    let rng = &mut Rng::with_seed(0);
    let (mut cluster, mut census) = grown(8, 1, 3000, rng);
    cluster.nodes[7].used_bytes = cluster.nodes[7].free_bytes;
    settle(&cluster, &mut census, u64::MAX, rng);
    assert!((1890..=2000).contains(&held(&census, &cluster.nodes[7])));
}

#[test]
fn nothing_moves_while_a_member_is_down_or_the_blocks_are_short() {
    let rng = &mut Rng::with_seed(0);
    let (mut cluster, census) = grown(6, 1, 500, rng);
    cluster.nodes[0].liveness = Liveness::Down;
    assert_eq!(plan(&cluster, &census, u64::MAX, rng), []);
    cluster.nodes[0].liveness = Liveness::Up;
    cluster.copies = 4;
    assert_eq!(plan(&cluster, &census, u64::MAX, rng), []);
    assert_eq!(plan(&cluster, &Census::new(), u64::MAX, rng), []);
}

#[test]
fn a_receiver_gets_no_more_than_it_has_room_for() {
    let rng = &mut Rng::with_seed(0);
    let (mut cluster, census) = grown(4, 1, 500, rng);
    cluster.nodes[3].used_bytes = cluster.nodes[3].free_bytes;
    cluster.nodes[3].free_bytes = 7 * MAX_BLOCK_BYTES as u64;
    let shifts = plan(&cluster, &census, u64::MAX, rng);
    let blocks = shifts.iter().map(|shift| shift.transfer.blocks);
    assert_eq!(blocks.sum::<u64>(), 7);
}

#[test]
fn rebalancing_ends_on_any_sizes_and_racks() {
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let (mut cluster, mut census) = grown(rng.u16(2..=8), 1, rng.usize(..300), rng);
        for node in &mut cluster.nodes {
            node.rack = rng.usize(..3);
            node.free_bytes = rng.u64(..5) << 38;
        }
        settle(&cluster, &mut census, rng.u64(20..200), rng);
    }
}
