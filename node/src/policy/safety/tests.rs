use fastrand::Rng;
use rdfs_common::ids::NodeId;

use super::*;
use crate::policy::Liveness;
use rdfs_common::map::Standing;
use crate::policy::samples::{disk, disks, place, some_holders, troubled_cluster};

#[test]
fn a_down_copy_counts_and_an_overdue_draining_or_gone_one_does_not() {
    let mut cluster = ClusterView::uniform(6, 1, 3);
    cluster.nodes[2].liveness = Liveness::Down;
    cluster.nodes[3].liveness = Liveness::Overdue;
    cluster.nodes[4].standing = Standing::Draining;
    cluster.nodes[5].disk = DiskId::new(NodeId(6), 1);
    assert_eq!(Rule::of(&cluster).assess(&disks(&[1, 2, 3])), Safety::Safe);
    for third in [2, 4, 5, 6, 7] {
        assert_eq!(Rule::of(&cluster).assess(&disks(&[1, 2, third])), Safety::Short);
    }
    assert_eq!(Rule::of(&cluster).assess(&disks(&[3, 4, 6])), Safety::Unreachable);
    assert!(Rule::of(&cluster).can_improve(&disks(&[5])));
}

#[test]
fn a_block_in_one_rack_is_short_and_only_another_rack_helps() {
    let mut cluster = ClusterView::uniform(7, 2, 3);
    let holders = disks(&[1, 3, 5]);
    assert_eq!(Rule::of(&cluster).assess(&holders), Safety::Short);
    assert!(Rule::of(&cluster).can_improve(&holders));
    for index in [1, 3, 5] {
        cluster.nodes[index].free_bytes = 0;
    }
    assert!(!Rule::of(&cluster).can_improve(&holders));
    assert!(Rule::of(&cluster).can_improve(&holders[..2]));
    assert_eq!(
        Rule::of(&cluster).may_drop(&disks(&[1, 2, 3, 5]), &[disk(2)]),
        Err(KeepReason::OneRack)
    );
}

#[test]
fn a_reduction_never_leans_on_a_node_that_is_down() {
    let mut cluster = ClusterView::uniform(4, 1, 3);
    cluster.nodes[3].liveness = Liveness::Down;
    let holders = disks(&[1, 2, 3, 4]);
    assert_eq!(
        Rule::of(&cluster).may_drop(&holders, &[disk(1)]),
        Err(KeepReason::TooFew { left: 2, wanted: 3 })
    );
    assert!(Rule::of(&cluster).may_drop(&holders, &[disk(4)]).is_ok());
    assert_eq!(
        Rule::of(&cluster).may_drop(&holders, &[disk(9)]),
        Err(KeepReason::NotHeld)
    );
}

#[test]
fn an_outage_does_not_lower_the_bar_but_a_smaller_cluster_does() {
    let mut cluster = ClusterView::uniform(3, 1, 3);
    let holders = disks(&[1, 2, 3]);
    cluster.nodes[2].liveness = Liveness::Overdue;
    assert_eq!(Rule::of(&cluster).assess(&holders), Safety::Short);
    assert!(!Rule::of(&cluster).can_improve(&holders));
    assert!(!Rule::of(&cluster).has_surplus(&holders));
    cluster.nodes[2].standing = Standing::Draining;
    assert_eq!(Rule::of(&cluster).stale(&holders).unwrap().disks(), [disk(3)]);
}

#[test]
fn the_last_copy_stays_even_when_every_node_drains() {
    let mut cluster = ClusterView::uniform(1, 1, 3);
    cluster.nodes[0].standing = Standing::Draining;
    assert_eq!(Rule::of(&cluster).stale(&disks(&[1])), None);
}

#[test]
fn gone_draining_and_overdue_copies_are_stale_once_the_rest_suffice() {
    let mut cluster = ClusterView::uniform(6, 1, 3);
    
    cluster.nodes[4].liveness = Liveness::Overdue;
    cluster.nodes[5].standing = Standing::Draining;
    let (rule, holders) = (Rule::of(&cluster), disks(&[1, 7, 5, 2, 6, 3, 4]));
assert_eq!(rule.stale(&holders).unwrap().disks(), disks(&[7, 5, 6]));
assert_eq!(rule.stale(&holders[..5]), None);
assert!(rule.wanting(Want { copies: Some(2), extra: 0 }).stale(&holders[..5]).is_some());
}

#[test]
fn a_freshly_placed_block_needs_no_work() {
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let cluster = troubled_cluster(rng);
        if let Ok(holders) = place(&cluster, NodeId(1), &[], &[], rng) {
            assert!(!Rule::of(&cluster).can_improve(&holders), "seed {seed}");
            assert!(!Rule::of(&cluster).has_surplus(&holders), "seed {seed}");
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
        while let Some(permit) = holders.iter().find_map(|disk| rule.may_drop(&holders, &[*disk]).ok()) { holders.retain(|disk| !permit.disks().contains(disk));
            assert_eq!(rule.assess(&holders), Safety::Safe, "seed {seed}");
        }
    }
}
