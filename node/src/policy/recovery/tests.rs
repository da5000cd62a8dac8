use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use rdfs_common::map::{FoundingNode, Holdings, ShardInfo};

use super::*;
use crate::policy::samples::{disk, disks};

pub const SHARD: GroupId = GroupId::Shard(ShardId(0));

pub fn now() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000)
}

/// Nodes `n1` and so on, and one shard, whose home is `n1`.
pub fn map_of(nodes: u16) -> ClusterMap {
    let node = |id| {
        let node = FoundingNode {
            name: format!("n{id}"),
            address: format!("host{id}").parse().unwrap(),
            rack: String::new(),
            gear: 1,
            capacity: None,
            watts: None,
        };
        NodeInfo::new(disk(id), node)
    };
    ClusterMap {
        version: 7,
        nodes: (1..=nodes).map(node).collect(),
        shards: vec![ShardInfo {
            id: ShardId(0),
            home: NodeId(1),
            founders: disks(&[1]),
        }],
        founders: disks(&[1]),
        ..ClusterMap::default()
    }
}

/// A cluster after an accident, as the command would find it.
pub struct Wreck {
    pub map: ClusterMap,
    pub answers: Answers,
    pub lost: Vec<String>,
}

impl Wreck {
    /// Every node answers, and none has a replica yet.
    pub fn new(nodes: u16) -> Self {
        let map = map_of(nodes);
        let answer = |node: &NodeInfo| {
            let state = NodeState {
                disk: node.disk,
                map: Some(map.clone()),
                hears: vec![node.disk],
                replicas: Vec::new(),
            };
            (node.id, Answer::State(state.into()))
        };
        Self {
            answers: map.nodes.iter().map(answer).collect(),
            lost: Vec::new(),
            map,
        }
    }

    /// Three nodes that each have the shard and the map, up to the same entry.
    pub fn of_three() -> Self {
        let mut wreck = Self::new(3);
        for node in 1..=3 {
            wreck.put(node, SHARD, (1, 10), &[1, 2, 3]);
            wreck.put(node, GroupId::Map, (1, 10), &[1, 2, 3]);
        }
        wreck
    }

    /// Up to seven nodes, of which some are lost, draining or on new disks, and up to four shards.
    /// The replicas of a group, learners among them, agree on its voters.
    pub fn random(rng: &mut Rng) -> Self {
        let nodes = rng.u16(1..=7);
        let mut wreck = Self::new(nodes);
        wreck.map.shards = Vec::from_iter((0..rng.u16(1..=4)).map(|id| ShardInfo {
            id: ShardId(id),
            home: NodeId(rng.u16(1..=nodes)),
            founders: Vec::new(),
        }));
        wreck.map.incarnation = rng.u8(..3);
        for group in wreck.groups() {
            let voters = rng.choose_multiple(1..=nodes, 3);
            for node in 1..=nodes {
                if voters.contains(&node) || rng.u8(..4) == 0 {
                    wreck.put(node, group, (rng.u64(1..4), rng.u64(1..6)), &voters);
                }
            }
        }
        for node in 1..=nodes {
            let is_home = |shard: &ShardInfo| shard.home == NodeId(node);
            if rng.u8(..3) == 0 && !wreck.map.shards.iter().any(is_home) {
                wreck.map.nodes[usize::from(node) - 1].standing = Standing::Draining;
            }
            match rng.u8(..6) {
                0 | 1 => wreck.lose(&[node]),
                2 => wreck.replace_disk(node),
                _ => {}
            }
        }
        wreck
    }

    pub fn groups(&self) -> Vec<GroupId> {
        let shards = self.map.shards.iter().map(|it| GroupId::Shard(it.id));
        shards.chain([GroupId::Map]).collect()
    }

    pub fn state(&mut self, node: u16) -> &mut NodeState {
        match self.answers.get_mut(&NodeId(node)) {
            Some(Answer::State(state)) => state,
            _ => panic!("n{node} has no state"),
        }
    }

    pub fn put(&mut self, node: u16, group: GroupId, end: (u64, u64), voters: &[u16]) {
        let replicas = &mut self.state(node).replicas;
        replicas.retain(|it| it.group != group);
        replicas.push(ReplicaReport {
            group,
            end,
            electorates: vec![disks(voters)],
            changed: Some((UNIX_EPOCH + Duration::from_secs(end.1)).into()),
        });
    }

    pub fn lose(&mut self, nodes: &[u16]) {
        for node in nodes {
            let silence = Answer::Silence("timed out".into());
            self.answers.insert(NodeId(*node), silence);
            self.lost.push(format!("n{node}"));
        }
    }

    pub fn replace_disk(&mut self, node: u16) {
        let state = self.state(node);
        (state.disk, state.map) = (DiskId::new(NodeId(node), 1), None);
        state.replicas.clear();
    }

    pub fn survivors(&self) -> Result<Survivors, Obstacle> {
        Survivors::new(&self.map, &self.answers, &self.lost)
    }

    pub fn replicas(&self, group: GroupId) -> impl Iterator<Item = (NodeId, &ReplicaReport)> {
        states(&self.answers)
            .flat_map(|(node, state)| state.replicas.iter().map(move |it| (node, it)))
            .filter(move |(_, it)| it.group == group)
    }

    /// Counts the voters that still have their replica.
    pub fn has_majority(&self, group: GroupId) -> bool {
        self.replicas(group).next().is_some_and(|(_, report)| {
            let voters = &report.electorates[0];
            let votes = (self.replicas(group)).filter(|(node, _)| voters.contains(&disk(node.0)));
            2 * votes.count() > voters.len()
        })
    }

    /// What must hold of every plan, with or without a backup.
    pub fn check(&self, plan: &Plan) {
        let dead = self
            .groups()
            .into_iter()
            .filter(|it| !self.has_majority(*it));
        assert!(dead.eq(plan.takeovers.iter().map(|it| it.group)));
        let left = Vec::from_iter(states(&self.answers).map(|(_, state)| state.disk));
        assert!(plan.map.present_nodes().map(|it| it.disk).eq(left));
        assert!(plan.map.version >= self.map.version + RECOVERY_LEAP);
        assert!(plan.map.incarnation > self.map.incarnation);
        for shard in &plan.map.shards {
            let home = plan.map.node(shard.home).unwrap();
            assert_eq!(home.standing, Standing::Member);
        }
        let orders = plan.orders();
        assert_eq!(orders.len(), plan.map.present_nodes().count());
        assert!(plan.map_node().is_none_or(|node| orders[0].0.id == node));
        let mut ordered = Vec::new();
        for (node, order) in &orders {
            ordered.extend(order.groups.iter().map(|group| (*group, node.id, None)));
            let tables = order.restored.iter();
            ordered.extend(tables.map(|it| (GroupId::Shard(it.shard), node.id, Some(*it))));
        }
        assert_eq!(ordered.len(), plan.takeovers.len());
        for it in &plan.takeovers {
            assert!(ordered.contains(&(it.group, it.node, it.source.table())));
        }
    }

    fn plan(&self) -> Result<Plan, Obstacle> {
        plan(&self.survivors()?, now())
    }

    fn obstacle(&self) -> Obstacle {
        self.plan().unwrap_err()
    }

    fn takeovers(&self) -> Vec<(GroupId, u16)> {
        let takeovers = self.plan().unwrap().takeovers.into_iter();
        takeovers.map(|it| (it.group, it.node.0)).collect()
    }
}

#[test]
fn exactly_the_dead_groups_restart_and_each_from_its_newest_replica() {
    let mut plans = 0;
    for seed in 0..2000 {
        println!("seed {seed}");
        let wreck = Wreck::random(&mut Rng::with_seed(seed));
        match wreck.plan() {
            Ok(plan) => {
                plans += 1;
                wreck.check(&plan);
                for it in plan.takeovers.iter().filter(|it| it.group != GroupId::Map) {
                    let own = wreck.replicas(it.group).find(|(node, _)| *node == it.node);
                    let (_, own) = own.unwrap();
                    assert!(wreck.replicas(it.group).all(|(_, it)| it.end <= own.end));
                    let last_change = own.changed;
                    assert_eq!(it.source, Source::Replica { last_change });
                }
            }
            Err(Obstacle::NothingLost) => {
                assert!(wreck.groups().into_iter().all(|it| wreck.has_majority(it)))
            }
            Err(Obstacle::NoReplica(shard)) => {
                assert_eq!(wreck.replicas(GroupId::Shard(shard)).count(), 0)
            }
            Err(Obstacle::NoSurvivor) => assert_eq!(states(&wreck.answers).count(), 0),
            Err(other) => panic!("{other}"),
        }
    }
    assert!(plans > 500, "{plans}");
}

#[test]
fn a_later_term_beats_a_longer_log_and_a_learner_may_be_the_newest() {
    let mut wreck = Wreck::new(4);
    wreck.put(3, SHARD, (1, 90), &[1, 2, 3]);
    wreck.put(4, SHARD, (2, 50), &[1, 2, 3]);
    wreck.put(3, GroupId::Map, (1, 1), &[3]);
    wreck.lose(&[1, 2]);
    assert_eq!(wreck.takeovers(), [(SHARD, 4)]);
    assert_eq!(wreck.plan().unwrap().map.version, 7 + RECOVERY_LEAP);
}

#[test]
fn a_group_is_judged_by_the_voters_in_its_newest_replica() {
    let mut wreck = Wreck::of_three();
    wreck.put(3, SHARD, (1, 20), &[3]);
    wreck.put(2, SHARD, (1, 15), &[1]);
    wreck.lose(&[1]);
    assert_eq!(wreck.obstacle(), Obstacle::NothingLost);
}

#[test]
fn every_node_must_give_its_state_or_be_lost_and_none_may_be_both() {
    let silence = || Answer::Silence("why".into());
    let unusable = || Answer::Unusable("why".into());
    let with = |answer, is_lost: bool| {
        let mut wreck = Wreck::of_three();
        wreck.lose(&[1]);
        wreck.lost.extend(is_lost.then(|| "n2".into()));
        wreck
            .answers
            .extend(Option::map(answer, |it| (NodeId(2), it)));
        wreck.plan().map(drop)
    };
    let (node, cause) = ("n2".into(), "why".into());
    let unanswered = Err(Obstacle::Unanswered { node, cause });
    let answers = Err(Obstacle::LostNodeAnswers("n2".into()));
    assert_eq!(with(Some(silence()), true), Ok(()));
    assert_eq!(with(Some(silence()), false), unanswered);
    assert_eq!(with(Some(unusable()), false), unanswered);
    assert_eq!(with(Some(unusable()), true), answers);
    assert_eq!(with(None, true), answers);
}

#[test]
fn a_node_that_a_survivor_can_reach_is_not_lost() {
    let mut wreck = Wreck::of_three();
    wreck.lose(&[1, 2]);
    wreck.state(3).hears.push(disk(2));
    let (node, witness) = ("n2".into(), "n3".into());
    assert_eq!(
        wreck.obstacle(),
        Obstacle::LostNodeIsHeard { node, witness }
    );
}

#[test]
fn a_node_that_only_a_newer_map_names_must_be_asked_too() {
    let mut wreck = Wreck::of_three();
    wreck.lose(&[1, 2]);
    wreck.state(3).map = Some(ClusterMap {
        version: 8,
        ..map_of(4)
    });
    assert!(matches!(wreck.obstacle(), Obstacle::Unanswered { node, .. } if node == "n4"));
    // Not having been asked, it is not known to be silent either.
    wreck.lost.push("n4".into());
    assert!(matches!(wreck.obstacle(), Obstacle::Unanswered { node, .. } if node == "n4"));
    wreck.lose(&[4]);
    assert_eq!(wreck.plan().unwrap().map.nodes.len(), 4);
}

#[test]
fn replicas_of_another_file_system_or_from_another_address_are_never_used() {
    let mut wreck = Wreck::of_three();
    wreck.lose(&[1, 2]);
    wreck.state(3).disk = disk(2);
    assert!(matches!(wreck.obstacle(), Obstacle::WrongNode { .. }));
    wreck.state(3).map = Some(ClusterMap {
        version: 1,
        founders: disks(&[3]),
        ..map_of(3)
    });
    assert_eq!(wreck.obstacle(), Obstacle::OtherFileSystem);
}

#[test]
fn a_misspelt_name_is_refused_and_a_removed_node_may_be_named_again() {
    let mut wreck = Wreck::of_three();
    wreck.lose(&[1, 2]);
    wreck.map = wreck.plan().unwrap().map;
    assert_eq!(wreck.takeovers(), [(SHARD, 3), (GroupId::Map, 3)]);
    wreck.lost.push("m3".into());
    assert_eq!(wreck.obstacle(), Obstacle::UnknownNode("m3".into()));
}

#[test]
fn a_voter_on_a_new_disk_has_no_vote_and_is_pointed_out() {
    let mut wreck = Wreck::of_three();
    wreck.lose(&[1]);
    wreck.replace_disk(2);
    assert_eq!(wreck.takeovers(), [(SHARD, 3), (GroupId::Map, 3)]);
    assert_eq!(wreck.plan().unwrap().replaced_disks, [NodeId(2)].into());
}

#[test]
fn a_draining_node_that_is_the_only_survivor_stays() {
    let mut wreck = Wreck::of_three();
    wreck.map.nodes[2].standing = Standing::Draining;
    wreck.lose(&[1, 2]);
    let map = wreck.plan().unwrap().map;
    assert_eq!(map.nodes[2].standing, Standing::Member);
    assert_eq!(map.shards[0].home, NodeId(3));
}

#[test]
fn the_map_needs_no_replica_but_a_shard_does() {
    let mut wreck = Wreck::new(4);
    wreck.lose(&[1, 2, 3]);
    assert_eq!(wreck.obstacle(), Obstacle::NoReplica(ShardId(0)));
    wreck.put(4, SHARD, (1, 1), &[1, 2, 4]);
    assert_eq!(wreck.takeovers(), [(SHARD, 4), (GroupId::Map, 4)]);
}

#[test]
fn the_new_map_wakes_every_node_and_is_ahead_of_any_earlier_recovery() {
    let mut wreck = Wreck::of_three();
    (wreck.map.gear_limit, wreck.map.auto_gear) = (Some(1), true);
    wreck.map.nodes[2].power = Power::Asleep(Holdings::default());
    wreck.lose(&[1, 2]);
    let map = wreck.plan().unwrap().map;
    assert_eq!((map.gear_limit, map.auto_gear), (None, false));
    assert_eq!(map.awake_nodes().count(), 1);
    let an_hour_ago = now() - Duration::from_secs(3600);
    let earlier = plan(&wreck.survivors().unwrap(), an_hour_ago).unwrap().map;
    assert!(map.version > earlier.version + RECOVERY_LEAP);

    wreck.map.incarnation = u8::MAX;
    assert_eq!(wreck.obstacle(), Obstacle::TooManyRecoveries);
}
