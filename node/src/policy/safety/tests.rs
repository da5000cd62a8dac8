use fastrand::Rng;
use rdfs_common::ids::NodeId;

use super::*;
use crate::policy::placement::place;
use crate::policy::samples::{disk, disks, some_holders, troubled_cluster};

#[test]
fn a_down_copy_counts_and_an_overdue_draining_or_gone_one_does_not() {
    let mut cluster = ClusterView::uniform(6, 1, 3);
    cluster.nodes[2].liveness = Liveness::Down;
    cluster.nodes[3].liveness = Liveness::Overdue;
    cluster.nodes[4].standing = Standing::Draining;
    cluster.nodes[5].disk = DiskId::new(NodeId(6), 1);
    assert_eq!(assess(&cluster, &disks(&[1, 2, 3])), Safety::Safe);
    for third in [2, 4, 5, 6, 7] {
        assert_eq!(assess(&cluster, &disks(&[1, 2, third])), Safety::Short);
    }
    assert_eq!(assess(&cluster, &disks(&[3, 4, 6])), Safety::Unreachable);
    assert!(can_improve(&cluster, &disks(&[5])));
}

#[test]
fn a_block_in_one_rack_is_short_and_only_another_rack_helps() {
    let mut cluster = ClusterView::uniform(7, 2, 3);
    let holders = disks(&[1, 3, 5]);
    assert_eq!(assess(&cluster, &holders), Safety::Short);
    assert!(can_improve(&cluster, &holders));
    for index in [1, 3, 5] {
        cluster.nodes[index].free_bytes = 0;
    }
    assert!(!can_improve(&cluster, &holders));
    assert!(can_improve(&cluster, &holders[..2]));
    assert_eq!(
        may_drop(&cluster, &disks(&[1, 2, 3, 5]), disk(2)),
        Err(KeepReason::OneRack)
    );
}

#[test]
fn a_reduction_never_leans_on_a_node_that_is_down() {
    let mut cluster = ClusterView::uniform(4, 1, 3);
    cluster.nodes[3].liveness = Liveness::Down;
    let holders = disks(&[1, 2, 3, 4]);
    assert_eq!(
        may_drop(&cluster, &holders, disk(1)),
        Err(KeepReason::TooFew { left: 2, wanted: 3 })
    );
    assert!(may_drop(&cluster, &holders, disk(4)).is_ok());
    assert_eq!(
        may_drop(&cluster, &holders, disk(9)),
        Err(KeepReason::NotHeld)
    );
}

#[test]
fn an_outage_does_not_lower_the_bar_but_a_smaller_cluster_does() {
    let mut cluster = ClusterView::uniform(3, 1, 3);
    let holders = disks(&[1, 2, 3]);
    cluster.nodes[2].liveness = Liveness::Overdue;
    assert_eq!(assess(&cluster, &holders), Safety::Short);
    assert!(!can_improve(&cluster, &holders));
    assert_eq!(surplus(&cluster, &holders), None);
    cluster.nodes[2].standing = Standing::Draining;
    assert_eq!(surplus(&cluster, &holders).unwrap().disk(), disk(3));
}

#[test]
fn the_last_copy_stays_even_when_every_node_drains() {
    let mut cluster = ClusterView::uniform(1, 1, 3);
    cluster.nodes[0].standing = Standing::Draining;
    assert_eq!(surplus(&cluster, &disks(&[1])), None);
}

#[test]
fn surplus_goes_from_gone_then_draining_then_overdue_then_the_fullest() {
    let mut cluster = ClusterView::uniform(6, 1, 3);
    cluster.nodes[1].used_bytes = 1 << 30;
    cluster.nodes[4].liveness = Liveness::Overdue;
    cluster.nodes[5].standing = Standing::Draining;
    let (mut holders, mut dropped) = (disks(&[1, 7, 5, 2, 6, 3, 4]), Vec::new());
    while let Some(permit) = surplus(&cluster, &holders) {
        holders.retain(|disk| *disk != permit.disk());
        dropped.push(permit.disk());
    }
    assert_eq!(dropped, disks(&[7, 6, 5, 2]));
}

#[test]
fn a_freshly_placed_block_needs_no_work() {
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let cluster = troubled_cluster(rng);
        if let Ok(holders) = place(&cluster, NodeId(1), &[], &[], rng) {
            assert!(!can_improve(&cluster, &holders), "seed {seed}");
            assert_eq!(surplus(&cluster, &holders), None, "seed {seed}");
        }
    }
}

#[test]
fn copying_and_dropping_come_to_rest_and_a_drop_leaves_the_block_safe() {
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let cluster = troubled_cluster(rng);
        let (rule, mut holders) = (Rule::of(&cluster), some_holders(&cluster, rng));
        while let Some(need) = rule.need(&holders) {
            let receiver = cluster.nodes.iter().find(|node| need.is_met_by(node));
            holders.push(receiver.unwrap().disk);
        }
        while let Some(permit) = rule.surplus(&holders) {
            holders.retain(|disk| *disk != permit.disk());
            assert_eq!(rule.assess(&holders), Safety::Safe, "seed {seed}");
        }
    }
}
