use std::collections::BTreeSet;

use rdfs_common::limits::MAX_BLOCK_BYTES;
use rdfs_common::map::Standing;

use super::receivers::Choices;
use super::*;
use crate::policy::Liveness;
use crate::policy::safety::{Rule, Safety};
use crate::policy::samples::{classes, disk, disks, some_holders, troubled_cluster, written};

const BALANCED: [RepairPolicy; 2] = [RepairPolicy::Ring, RepairPolicy::Optimal];
const POLICIES: [RepairPolicy; 3] = RepairPolicy::ALL;

fn class(nodes: &[u16], blocks: u64) -> Class {
    let holders = disks(nodes);
    Class {
        want: Default::default(),
        holders,
        blocks,
    }
}

/// A cluster whose first node is overdue, and `blocks` that had a copy on it.
fn loss(nodes: u16, racks: usize, blocks: usize, rng: &mut Rng) -> (ClusterView, Vec<Class>) {
    let mut cluster = ClusterView::uniform(nodes, racks, 3);
    let census = written(&cluster, blocks, |holders| holders.contains(&disk(1)), rng);
    cluster.nodes[0].liveness = Liveness::Overdue;
    (cluster, classes(&census))
}

fn loads(cluster: &ClusterView, plan: &[Transfer], side: fn(&Transfer) -> DiskId) -> Vec<u64> {
    let mut loads = vec![0; cluster.nodes.len()];
    for transfer in plan {
        loads[cluster.position(side(transfer)).unwrap()] += transfer.blocks;
    }
    loads
}

fn planned(plan: &[Transfer], class: usize) -> u64 {
    let transfers = plan.iter().filter(|transfer| transfer.class == class);
    transfers.map(|transfer| transfer.blocks).sum()
}

fn variation(loads: &[u64]) -> f64 {
    let mean = loads.iter().sum::<u64>() as f64 / loads.len() as f64;
    let squares = loads.iter().map(|load| (*load as f64 - mean).powi(2));
    (squares.sum::<f64>() / loads.len() as f64).sqrt() / mean
}

fn busiest_first(mut loads: Vec<u64>) -> Vec<u64> {
    loads.sort_by(|a, b| b.cmp(a));
    loads
}

/// The most even loads that any choice of one node for each block gives.
fn brute_force(blocks: &[Vec<usize>], loads: &mut [u64], room: &[u64]) -> Option<Vec<u64>> {
    let Some((nodes, rest)) = blocks.split_first() else {
        let fits = loads.iter().zip(room).all(|(load, room)| load <= room);
        return fits.then(|| busiest_first(loads.to_vec()));
    };
    let outcomes = nodes.iter().filter_map(|node| {
        loads[*node] += 1;
        let best = brute_force(rest, loads, room);
        loads[*node] -= 1;
        best
    });
    outcomes.min()
}

#[test]
fn the_flow_equals_brute_force_from_any_start() {
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let room: Vec<u64> = (0..rng.usize(1..=6)).map(|_| rng.u64(1..12)).collect();
        let mut assignment = assignment::Assignment::new(room.clone());
        let (mut counts, mut blocks) = (Vec::new(), Vec::new());
        for _ in 0..4 {
            let mut nodes: Vec<usize> = (0..room.len()).collect();
            rng.shuffle(&mut nodes);
            nodes.truncate(rng.usize(1..=3));
            assignment.add_job(nodes.clone());
            let count = rng.usize(..=3);
            counts.push(count as u64);
            blocks.extend(vec![nodes; count]);
        }
        if assignment.deal(&counts, |_| 0, RepairPolicy::Random, rng) {
            flow::level(&mut assignment);
            let best = brute_force(&blocks, &mut vec![0; room.len()], &room);
            assert_eq!(Some(busiest_first(assignment.loads)), best, "seed {seed}");
        }
    }
}

#[test]
fn optimal_equals_brute_force_for_senders_and_for_receivers() {
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let (cluster, classes) = loss(rng.u16(4..=6), rng.usize(1..=3), rng.usize(1..=8), rng);
        let plan = plan_repair(&cluster, &classes, RepairPolicy::Optimal, u64::MAX, rng);
        let (rule, nodes) = (Rule::of(&cluster), cluster.nodes.len());
        let best = |allowed: &dyn Fn(&[DiskId], DiskId) -> bool| {
            let blocks = classes.iter().flat_map(|class| {
                let allowed = |node: &usize| allowed(&class.holders, cluster.nodes[*node].disk);
                vec![(1..nodes).filter(allowed).collect(); class.blocks as usize]
            });
            let blocks: Vec<Vec<usize>> = blocks.collect();
            brute_force(&blocks, &mut vec![0; nodes], &vec![u64::MAX; nodes]).unwrap()
        };
        assert_eq!(
            busiest_first(loads(&cluster, &plan, |transfer| transfer.from)),
            best(&|holders, disk| holders.contains(&disk)),
            "seed {seed}"
        );
        assert_eq!(
            busiest_first(loads(&cluster, &plan, |transfer| transfer.to)),
            best(&|holders, disk| rule.assess(&[holders, &[disk]].concat()) == Safety::Safe),
            "seed {seed}"
        );
    }
}

#[test]
fn the_heuristic_alone_is_as_even_as_in_the_paper_and_random_is_not() {
    const SEEDS: u64 = 30;
    for nodes in [6, 32] {
        let (mut heuristic, mut random) = (0.0, 0.0);
        for seed in 0..SEEDS {
            let rng = &mut Rng::with_seed(seed);
            let (cluster, classes) = loss(nodes, 1, 80 * usize::from(nodes - 1), rng);
            let jobs = jobs::most_urgent(&cluster, &classes, u64::MAX, rng);
            let blocks: Vec<u64> = jobs.iter().map(|job| job.blocks).collect();
            let choices = Choices {
                cluster: &cluster,
                jobs: &jobs,
                ring: &Ring::shuffled(&cluster, rng),
            };
            let on_ring = choices.solve_ring(&blocks, RepairPolicy::Ring, rng);
            heuristic += variation(&on_ring.unwrap().loads[1..]) / SEEDS as f64;
            let plan = plan_repair(&cluster, &classes, RepairPolicy::Random, u64::MAX, rng);
            random +=
                variation(&loads(&cluster, &plan, |transfer| transfer.to)[1..]) / SEEDS as f64;
        }
        println!("{nodes} nodes: heuristic {heuristic:.4}, random {random:.4}");
        assert!(heuristic <= 0.012);
        assert!((0.07..0.13).contains(&random));
    }
}

#[test]
fn six_nodes_share_400_blocks_within_five_percent_on_both_sides() {
    for (racks, draining) in [1, 2, 3, 6].map(|r| [(r, false), (r, true)]).concat() {
        for seed in 0..30 {
            let rng = &mut Rng::with_seed(seed);
            let (mut cluster, classes) = loss(6, racks, 400, rng);
            if draining {
                cluster.nodes[0].liveness = Liveness::Up;
                cluster.nodes[0].standing = Standing::Draining;
            }
            let holders = classes.iter().flat_map(|class| &class.holders);
            let senders: BTreeSet<_> = holders.filter(|disk| cluster.is_up(**disk)).collect();
            for policy in BALANCED {
                let plan = plan_repair(&cluster, &classes, policy, u64::MAX, rng);
                let received = busiest_first(loads(&cluster, &plan, |transfer| transfer.to));
                let sent = busiest_first(loads(&cluster, &plan, |transfer| transfer.from));
                let case = format!("{policy}, {racks} racks, seed {seed}: {sent:?} {received:?}");
                assert_eq!(received.iter().sum::<u64>(), 400, "{case}");
                assert!(received[0] <= 84, "{case}");
                assert!(sent[0] * senders.len() as u64 <= 420, "{case}");
            }
        }
    }
}

#[test]
fn a_node_sends_only_to_its_successor_where_that_is_even() {
    let cluster = ClusterView::uniform(5, 1, 2);
    let classes: Vec<Class> = (1..=5).map(|node| class(&[node], 50)).collect();
    for policy in BALANCED {
        let plan = plan_repair(&cluster, &classes, policy, 250, &mut Rng::with_seed(0));
        assert_eq!(plan.len(), 5);
        assert_eq!(loads(&cluster, &plan, |transfer| transfer.to), [50; 5]);
    }
}

#[test]
fn a_cut_takes_the_fewest_copies_first_and_equal_classes_in_proportion() {
    let cluster = ClusterView::uniform(6, 1, 3);
    let classes = [class(&[1, 2], 300), class(&[3], 20), class(&[4, 5], 100)];
    for policy in POLICIES {
        let plan = plan_repair(&cluster, &classes, policy, 60, &mut Rng::with_seed(0));
        assert_eq!([0, 1, 2].map(|class| planned(&plan, class)), [30, 20, 10]);
        assert!(plan.is_sorted_by_key(|transfer| transfer.class != 1));
    }
}

#[test]
fn scarce_room_goes_to_the_blocks_with_the_fewest_copies() {
    let mut cluster = ClusterView::uniform(4, 1, 3);
    for (node, room) in cluster.nodes.iter_mut().zip([0, 0, 5, 7]) {
        node.free_bytes = room * MAX_BLOCK_BYTES as u64;
    }
    let classes = [class(&[1, 2], 100), class(&[1], 10)];
    for policy in POLICIES {
        let plan = plan_repair(&cluster, &classes, policy, 500, &mut Rng::with_seed(0));
        assert_eq!([0, 1].map(|class| planned(&plan, class)), [2, 10]);
    }
}

#[test]
fn every_transfer_helps_and_no_limit_is_passed() {
    for seed in 0..1500 {
        let rng = &mut Rng::with_seed(seed);
        let cluster = troubled_cluster(rng);
        let class = |_| Class {
            want: Default::default(),
            holders: some_holders(&cluster, rng),
            blocks: rng.u64(..20),
        };
        let classes: Vec<Class> = (0..8).map(class).collect();
        let (rule, limit) = (Rule::of(&cluster), rng.u64(..100));
        let plan = plan_repair(&cluster, &classes, POLICIES[seed as usize % 3], limit, rng);
        for transfer in &plan {
            let holders = &classes[transfer.class].holders;
            let receiver = cluster.holder(transfer.to).unwrap();
            assert!(holders.contains(&transfer.from) && cluster.is_up(transfer.from));
            assert!(rule.need(holders).unwrap().is_met_by(receiver));
            assert!(planned(&plan, transfer.class) <= classes[transfer.class].blocks);
        }
        let received = loads(&cluster, &plan, |transfer| transfer.to);
        let room = || cluster.nodes.iter().map(|node| node.room_blocks());
        assert!(
            received
                .iter()
                .zip(room())
                .all(|(load, room)| *load <= room)
        );
        let short = (classes.iter()).filter(|class| rule.can_improve(&class.holders));
        let due = short.map(|class| class.blocks).sum::<u64>().min(limit);
        let total: u64 = received.iter().sum();
        if room().all(|room| room == 0 || room >= due) {
            assert_eq!(total, due, "seed {seed}");
        } else {
            assert!((1..=due).contains(&total), "seed {seed}");
        }
    }
}

#[test]
fn absurd_counts_and_empty_clusters_are_planned_for() {
    let classes = [1, 2, 3].map(|node| class(&[node, node], u64::MAX));
    let mut cluster = ClusterView::uniform(4, 2, 3);
    cluster.nodes[3].free_bytes = u64::MAX;
    let rng = &mut Rng::with_seed(0);
    assert!(!plan_repair(&cluster, &classes, RepairPolicy::Optimal, u64::MAX, rng).is_empty());
    for policy in POLICIES {
        let empty = ClusterView::default();
        assert_eq!(plan_repair(&empty, &classes, policy, u64::MAX, rng), []);
    }
}
