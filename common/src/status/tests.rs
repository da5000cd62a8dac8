//! The status that given reports lead to.

use super::*;
use crate::ids::{DiskId, NodeId};
use crate::map::{FoundingNode, Power};
use crate::wire::{Fact, Problem, Severity};

fn map(nodes: usize) -> ClusterMap {
    let node = |id| {
        let (name, address) = (format!("n{id}"), "host".parse().unwrap());
        let node = FoundingNode {
            name,
            address,
            rack: String::new(),
            gear: 1,
            capacity: None,
            watts: None,
        };
        NodeInfo::new(DiskId::new(NodeId(id), 0), node)
    };
    ClusterMap {
        version: 1,
        nodes: (1..=nodes as u16).map(node).collect(),
        shards: vec![ShardInfo {
            id: ShardId::ROOT,
            home: NodeId(1),
            founders: Vec::new(),
        }],
        ..ClusterMap::default()
    }
}

fn status(nodes_up: &[bool], shard: Option<ShardReport>) -> Status {
    let map = map(nodes_up.len());
    let report = |node: &NodeInfo| NodeReport {
        disk: node.disk,
        ..NodeReport::default()
    };
    let reports = nodes_up
        .iter()
        .zip(&map.nodes)
        .map(|(up, node)| up.then(|| report(node)));
    Status::new(&map, reports.collect(), vec![shard])
}

#[test]
fn a_cluster_smaller_than_copies_is_healthy_and_says_so() {
    let status = status(&[true], Some(ShardReport::default()));
    assert_eq!(status.health, Health::Ok);
    assert!(status.warnings[0].contains("1 of 3 copies"));
}

#[test]
fn a_node_that_is_down_degrades_the_cluster() {
    let status = status(&[true, false, true], Some(ShardReport::default()));
    assert_eq!(status.health, Health::Degraded);
    assert_eq!(status.warnings[0], "n2 is down");
}

#[test]
fn blocks_that_are_short_of_copies_lower_the_failures_that_it_survives() {
    let survives = |degraded_blocks| {
        let shard = ShardReport {
            voters: (1..=3).map(|id| DiskId::new(NodeId(id), 0)).collect(),
            degraded_blocks,
            ..ShardReport::default()
        };
        status(&[true, true, true, false, false], Some(shard)).survives_failures
    };
    assert_eq!((survives(0), survives(1)), (1, 0));
}

#[test]
fn a_disk_that_was_replaced_is_no_voter_though_its_node_is_up() {
    let (map, other) = (map(3), DiskId::new(NodeId(3), 9));
    let disks = [0, 1, 2].map(|index| map.nodes[index].disk);
    let status = |reported: DiskId, voter: DiskId| {
        let reports = [disks[0], disks[1], reported].map(|disk| {
            Some(NodeReport {
                disk,
                ..NodeReport::default()
            })
        });
        let shard = ShardReport {
            voters: vec![disks[0], disks[1], voter],
            ..ShardReport::default()
        };
        Status::new(&map, reports.into(), vec![Some(shard)])
    };
    assert_eq!(status(disks[2], disks[2]).survives_failures, 1);
    assert_eq!(status(disks[2], other).survives_failures, 0);
    let unheard = status(other, disks[2]);
    assert_eq!(
        (unheard.health, unheard.survives_failures),
        (Health::Degraded, 0)
    );
    assert_eq!(
        unheard.warnings[0],
        "n3 has another disk, and has yet to rejoin"
    );
}

#[test]
fn a_silent_shard_is_neither_available_nor_idle() {
    let status = status(&[true, true, true], None);
    assert_eq!(
        (status.health, status.is_idle()),
        (Health::Unavailable, false)
    );
}

/// Three voters, of which so many are full. The first gives the facts.
fn with_facts(full: usize, facts: &[Fact]) -> Status {
    let (map, mut known) = (map(3), Known::default());
    for fact in facts {
        known.add(NodeId(1), fact.clone());
    }
    let reports = map.nodes.iter().enumerate().map(|(index, node)| {
        Some(NodeReport {
            disk: node.disk,
            total_bytes: 1 << 30,
            free_bytes: if index < full { 0 } else { 1 << 29 },
            ..NodeReport::default()
        })
    });
    let shard = ShardReport {
        voters: map.nodes.iter().map(|node| node.disk).collect(),
        ..ShardReport::default()
    };
    Status::with_facts(&map, reports.collect(), vec![Some(shard)], &known)
}

#[test]
fn a_problem_of_a_node_is_a_warning_and_a_grave_one_degrades_the_cluster() {
    for (severity, health) in [
        (Severity::Warning, Health::Ok),
        (Severity::Degraded, Health::Degraded),
    ] {
        let text = "it is odd".into();
        let status = with_facts(0, &[Fact::Problem(Problem { severity, text })]);
        assert_eq!(
            (status.health, status.warnings),
            (health, vec!["n1: it is odd".into()])
        );
    }
}

#[test]
fn the_cluster_is_full_once_too_few_nodes_have_room_for_a_write() {
    assert_eq!(
        [0, 1, 2, 3].map(|full| with_facts(full, &[]).full),
        [false, false, true, true]
    );
}

#[test]
fn figures_that_no_node_gives_are_unknown_and_not_zero() {
    let status = with_facts(0, &[]);
    assert_eq!(
        (status.space, status.blocks.least_copies),
        (SpaceUse::default(), None)
    );
}

#[test]
fn what_a_removed_node_has_saved_neither_falls_nor_grows() {
    let mut map = map(1);
    let node = &mut map.nodes[0];
    (node.watts, node.slept_seconds) = (Some(10), 7200);
    (node.standing, node.power) = (Standing::Removed, Power::Asleep(Holdings::default()));
    let power = PowerUse::of(&map, SystemTime::now().into());
    assert_eq!((power.saved_watt_hours, power.top_gear_watts), (20.0, 0));
}
