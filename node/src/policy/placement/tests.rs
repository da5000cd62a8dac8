use std::collections::BTreeSet;

use super::*;
use crate::policy::{Liveness, samples};

fn nodes(
    cluster: &ClusterView,
    stored: &[DiskId],
    failed: &[DiskId],
    seed: u64,
) -> Result<Vec<u16>, NoPlace> {
    let disks = samples::place(
        cluster,
        NodeId(2),
        stored,
        failed,
        &mut Rng::with_seed(seed),
    )?;
    Ok(disks.iter().map(|disk| disk.node().0).collect())
}

#[test]
fn the_home_comes_first_and_copies_spread_over_racks() {
    let cluster = ClusterView::uniform(9, 3, 3);
    let mut used = BTreeSet::new();
    for seed in 0..100 {
        let chosen = nodes(&cluster, &[], &[], seed).unwrap();
        assert_eq!(chosen[0], 2);
        assert_eq!(
            chosen
                .iter()
                .map(|node| node % 3)
                .collect::<BTreeSet<_>>()
                .len(),
            3
        );
        used.extend(chosen);
    }
    assert_eq!(used, BTreeSet::from([1, 2, 3, 4, 6, 7, 9]));
}

#[test]
fn a_home_much_fuller_than_the_rest_loses_its_privilege() {
    let mut cluster = ClusterView::uniform(9, 9, 3);
    cluster.nodes[1].free_bytes /= 100;
    let at_home = (0..100).filter(|seed| nodes(&cluster, &[], &[], *seed).unwrap().contains(&2));
    assert!(at_home.count() < 5);
}

#[test]
fn a_node_that_failed_is_asked_again_only_while_it_is_up_and_needed() {
    let mut cluster = ClusterView::uniform(4, 4, 3);
    let disks: Vec<DiskId> = cluster.nodes.iter().map(|node| node.disk).collect();
    assert_eq!(nodes(&cluster, &disks[..2], &disks[2..3], 0), Ok(vec![4]));
    cluster.nodes[3].liveness = Liveness::Down;
    assert_eq!(nodes(&cluster, &disks[..2], &disks[2..3], 0), Ok(vec![3]));
    cluster.nodes[2].liveness = Liveness::Down;
    assert_eq!(nodes(&cluster, &disks[..2], &disks[2..3], 0), Ok(vec![]));
}

#[test]
fn one_full_node_of_three_is_left_out_and_two_mean_no_space() {
    let mut cluster = ClusterView::uniform(3, 3, 3);
    cluster.nodes[0].free_bytes = 0;
    assert_eq!(nodes(&cluster, &[], &[], 0), Ok(vec![2, 3]));
    cluster.nodes[2].free_bytes = 0;
    assert_eq!(nodes(&cluster, &[], &[], 0), Err(NoPlace::NoSpace));
}

/// Table 4 of Varma and Khatri, in units of 0.0001. The diagonal is the disk's time alone.
const PAPER_TIMES: [[u64; 6]; 6] = [
    [365, 520, 535, 501, 500, 490],
    [500, 370, 750, 780, 730, 725],
    [500, 530, 380, 755, 830, 860],
    [495, 465, 530, 365, 845, 810],
    [485, 480, 470, 465, 375, 735],
    [480, 490, 530, 510, 505, 390],
];

fn paper_time(from: NodeId, to: NodeId) -> Option<Duration> {
    Some(Duration::from_micros(
        PAPER_TIMES[usize::from(from.0 - 1)][usize::from(to.0 - 1)],
    ))
}

fn paper_cluster() -> ClusterView {
    let mut cluster = ClusterView::uniform(6, 1, 3);
    (0..6).for_each(|index| cluster.nodes[index].rack = index / 2);
    cluster
}

#[test]
fn the_fastest_policy_gives_the_three_rows_of_the_papers_example() {
    for (origin, deadline, nodes, cost, is_late) in [
        (1, 520, [1, 6, 5], 1355, false),
        (2, 750, [2, 6, 5], 1825, false),
        (3, 500, [3, 1, 2], 1410, true),
    ] {
        let wish = Wish {
            policy: PlacementPolicy::Fastest,
            deadline: Some(Duration::from_micros(deadline)),
            times: &paper_time,
            ..Wish::new(NodeId(origin), 3)
        };
        let placed = place(
            &paper_cluster(),
            &wish,
            &mut Rotation::default(),
            &mut Rng::with_seed(0),
        )
        .unwrap();
        assert_eq!(
            placed,
            Placed {
                disks: samples::disks(&nodes),
                is_late
            }
        );
        let times = nodes
            .iter()
            .filter_map(|node| paper_time(NodeId(origin), NodeId(*node)));
        assert_eq!(times.sum::<Duration>(), Duration::from_micros(cost));
    }
}

fn used_in_many_turns(cluster: &ClusterView, wish: &Wish) -> BTreeSet<u16> {
    let (mut turns, mut rng) = (Rotation::default(), Rng::with_seed(0));
    let disks = (0..100).flat_map(|_| place(cluster, wish, &mut turns, &mut rng).unwrap().disks);
    disks.map(|disk| disk.node().0).collect()
}

#[test]
fn qos_uses_every_node_that_meets_the_deadline_and_else_the_fastest() {
    let cluster = ClusterView::uniform(6, 6, 3);
    for (deadline, used) in [(510, &[1, 4, 5, 6][..]), (495, &[1, 5, 6]), (1, &[1, 5, 6])] {
        let wish = Wish {
            deadline: Some(Duration::from_micros(deadline)),
            times: &paper_time,
            ..Wish::new(NodeId(1), 3)
        };
        assert_eq!(
            used_in_many_turns(&cluster, &wish),
            BTreeSet::from_iter(used.iter().copied())
        );
    }
}

#[test]
fn with_no_deadline_qos_avoids_only_a_node_that_is_far_slower_in_either_direction() {
    let times = |from: NodeId, to: NodeId| {
        let is_slow = from == NodeId(5) || to == NodeId(6);
        Some(Duration::from_millis(if is_slow {
            1300
        } else {
            300 + 40 * u64::from(to.0)
        }))
    };
    let wish = Wish {
        times: &times,
        ..Wish::new(NodeId(1), 3)
    };
    assert_eq!(
        used_in_many_turns(&ClusterView::uniform(7, 7, 3), &wish),
        BTreeSet::from([1, 2, 3, 4, 7])
    );
}

#[test]
fn qos_fills_equal_nodes_evenly_even_with_few_blocks_and_old_reports() {
    for seed in 0..50 {
        let (cluster, mut rng) = (ClusterView::uniform(6, 6, 3), Rng::with_seed(seed));
        let (mut turns, mut copies): ([Rotation; 6], [u32; 6]) = Default::default();
        for home in (0..300).map(|turn| turn % 6) {
            let placed = place(
                &cluster,
                &Wish::new(NodeId(home + 1), 3),
                &mut turns[usize::from(home)],
                &mut rng,
            );
            placed
                .unwrap()
                .disks
                .iter()
                .for_each(|disk| copies[usize::from(disk.node().0 - 1)] += 1);
        }
        assert!(
            copies.iter().all(|count| (143..=157).contains(count)),
            "{copies:?}"
        );
    }
}

#[test]
fn every_policy_places_a_block_as_safely_as_it_can_be() {
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let mut cluster = samples::troubled_cluster(rng);
        cluster.nodes.truncate(6);
        let deadline = rng.bool().then(|| Duration::from_micros(rng.u64(400..900)));
        for policy in PlacementPolicy::ALL {
            let wish = Wish {
                policy,
                deadline,
                times: &paper_time,
                ..Wish::new(NodeId(1), cluster.copies)
            };
            if let Ok(placed) = place(&cluster, &wish, &mut Rotation::default(), rng) {
                assert!(
                    !crate::policy::safety::Rule::of(&cluster).can_improve(&placed.disks),
                    "{policy}, seed {seed}"
                );
            }
        }
    }
}
