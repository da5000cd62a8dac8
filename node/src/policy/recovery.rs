//! Recovery: which Raft groups can never elect a leader again, and which survivor each restarts from.

#[cfg(test)]
pub(super) mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use rdfs_common::ids::{DiskId, GroupId, NodeId, ShardId};
use rdfs_common::inode::Timestamp;
use rdfs_common::map::{ClusterMap, NodeInfo, Power, RECOVERY_LEAP, Standing};
use rdfs_common::wire::admin::SavedShard;
use rdfs_common::wire::{Recover, ReplicaReport};
use thiserror::Error;

use super::{gears, history, members};

/// What came of asking a node for its state.
#[derive(Clone, Debug)]
pub enum Answer {
    State(Box<NodeState>),
    /// The node is running, but gave no state, for this reason.
    Unusable(String),
    /// Nothing shows that the node is running. The text is the error.
    Silence(String),
}

#[derive(Clone, Debug)]
pub struct NodeState {
    pub disk: DiskId,
    /// `None` on a node with a new database that has not joined a cluster.
    pub map: Option<ClusterMap>,
    /// The nodes that answer this node's pings.
    pub hears: Vec<DiskId>,
    pub replicas: Vec<ReplicaReport>,
}

pub type Answers = BTreeMap<NodeId, Answer>;

/// Why a recovery or a restore may not go on.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum Obstacle {
    #[error("the nodes have started a new, empty cluster, which is a different file system")]
    OtherFileSystem,
    #[error("there is no node {0}")]
    UnknownNode(String),
    #[error("{0} answers, so it is not lost")]
    LostNodeAnswers(String),
    #[error("{node} does not answer this machine, but {witness} can reach it, so it is not lost")]
    LostNodeIsHeard { node: String, witness: String },
    #[error("{node} does not answer, and may have newer metadata than the others: {cause}")]
    Unanswered { node: String, cause: String },
    #[error("another node answers at {address}, the address of {node}")]
    WrongNode { node: String, address: String },
    #[error("every node is named as lost")]
    NoSurvivor,
    #[error("every shard is alive, and so is the cluster map: there is nothing to bring back")]
    NothingLost,
    #[error("no surviving node has a replica of shard {0}")]
    NoReplica(ShardId),
    #[error("the backup is of another cluster")]
    OtherCluster,
    #[error("the cluster has reached its limit of 255 recoveries")]
    TooManyRecoveries,
}

/// A group that restarts with one node as its only voter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Takeover {
    pub group: GroupId,
    pub node: NodeId,
    pub source: Source,
}

/// Where a group's state comes from. Every later change to the group is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The node's own replica of the shard.
    Replica { last_change: Option<Timestamp> },
    /// The newest cluster map that is known.
    NewestMap,
    /// The shard's table in a backup. It overwrites any older replica.
    Backup(SavedShard),
    /// An empty table, for a shard that is in no replica and was made after the backup.
    Empty(SavedShard),
}

impl Source {
    /// The table that must be sent to the node before its order.
    pub fn table(self) -> Option<SavedShard> {
        match self {
            Self::Backup(table) | Self::Empty(table) => Some(table),
            Self::Replica { .. } | Self::NewestMap => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Plan {
    /// The shards in the order of their ids, and then the map.
    pub takeovers: Vec<Takeover>,
    /// The map to go on with: in top gear, and without the lost nodes.
    pub map: ClusterMap,
    /// Running nodes that voted in one of these groups from a disk that they no longer have.
    /// That disk may hold changes that the plan gives up.
    pub replaced_disks: BTreeSet<NodeId>,
}

impl Plan {
    /// `None` if the map's group is alive. Its leader must then commit the plan's map first.
    pub fn map_node(&self) -> Option<NodeId> {
        let map = self.takeovers.iter().find(|it| it.group == GroupId::Map);
        map.map(|takeover| takeover.node)
    }

    /// An order for every surviving node, to be sent one after another. The map's node is first,
    /// so that a second try after an interruption finds the incarnation that this one took.
    pub fn orders(&self) -> Vec<(&NodeInfo, Recover)> {
        let mut nodes: Vec<_> = self.map.present_nodes().collect();
        nodes.sort_by_key(|node| Some(node.id) != self.map_node());
        let order = |node: NodeId| {
            let own = self.takeovers.iter().filter(|it| it.node == node);
            let from_own_state = own.clone().filter(|it| it.source.table().is_none());
            Recover {
                map: self.map.clone().into(),
                groups: from_own_state.map(|it| it.group).collect(),
                restored: own.filter_map(|it| it.source.table()).collect(),
            }
        };
        (nodes.into_iter().map(|node| (node, order(node.id)))).collect()
    }
}

/// The newest of these maps, provided that all are of the same file system as `known`.
pub fn newest_map<'a>(
    known: &'a ClusterMap,
    others: impl IntoIterator<Item = &'a ClusterMap>,
) -> Result<&'a ClusterMap, Obstacle> {
    others.into_iter().try_fold(known, |newest, other| {
        if other.founders != known.founders {
            return Err(Obstacle::OtherFileSystem);
        }
        Ok(std::cmp::max_by_key(other, newest, |map| map.version))
    })
}

pub fn maps_in(answers: &Answers) -> impl Iterator<Item = &ClusterMap> {
    states(answers).filter_map(|(_, state)| state.map.as_ref())
}

fn states(answers: &Answers) -> impl Iterator<Item = (NodeId, &NodeState)> {
    answers.iter().filter_map(|(node, answer)| match answer {
        Answer::State(state) => Some((*node, &**state)),
        _ => None,
    })
}

/// What is left of a cluster in which every node has either given its state or is lost.
#[derive(Debug)]
pub struct Survivors {
    /// The newest map, with the disks that the nodes have now.
    map: ClusterMap,
    lost: BTreeSet<NodeId>,
    replicas: Vec<(NodeId, ReplicaReport)>,
}

/// A group of which too few voters are left to elect a leader.
pub(super) struct DeadGroup<'a> {
    pub group: GroupId,
    /// The replica whose log is the most up to date, by Raft's rule, and its node.
    pub newest: Option<&'a (NodeId, ReplicaReport)>,
}

impl Survivors {
    /// `lost` names the nodes that the operator says will never return.
    pub fn new(known: &ClusterMap, answers: &Answers, lost: &[String]) -> Result<Self, Obstacle> {
        let map = newest_map(known, maps_in(answers))?;
        // A node that has been removed is accepted, so that an interrupted command can be repeated.
        let is_known = |name: &&String| map.nodes.iter().any(|node| node.name == **name);
        if let Some(name) = lost.iter().find(|name| !is_known(name)) {
            return Err(Obstacle::UnknownNode(name.clone()));
        }
        let mut survivors = Self {
            map: map.clone(),
            lost: BTreeSet::new(),
            replicas: Vec::new(),
        };
        for node in map.present_nodes() {
            survivors.add(node, answers.get(&node.id), lost.contains(&node.name))?;
        }
        // A node that only this machine cannot reach may still be committing changes.
        for (witness, state) in states(answers).filter_map(|(id, it)| Some((map.node(id)?, it))) {
            let mut heard = state.hears.iter().filter_map(|disk| map.node(disk.node()));
            if let Some(node) = heard.find(|node| survivors.lost.contains(&node.id)) {
                let (node, witness) = (node.name.clone(), witness.name.clone());
                return Err(Obstacle::LostNodeIsHeard { node, witness });
            }
        }
        Ok(survivors)
    }

    fn add(
        &mut self,
        info: &NodeInfo,
        answer: Option<&Answer>,
        is_lost: bool,
    ) -> Result<(), Obstacle> {
        let node = info.name.clone();
        match answer {
            Some(Answer::Silence(_)) if is_lost => _ = self.lost.insert(info.id),
            Some(_) if is_lost => return Err(Obstacle::LostNodeAnswers(node)),
            Some(Answer::State(state)) if state.disk.node() != info.id => {
                let address = info.address.to_string();
                return Err(Obstacle::WrongNode { node, address });
            }
            Some(Answer::State(state)) => {
                let entry = self.map.nodes.iter_mut().filter(|it| it.id == info.id);
                entry.for_each(|entry| entry.disk = state.disk);
                (self.replicas).extend(state.replicas.iter().map(|it| (info.id, it.clone())));
            }
            Some(Answer::Unusable(cause) | Answer::Silence(cause)) => {
                let cause = cause.clone();
                return Err(Obstacle::Unanswered { node, cause });
            }
            None => {
                let cause = "it has just joined, and was not asked".into();
                return Err(Obstacle::Unanswered { node, cause });
            }
        }
        Ok(())
    }

    pub fn map(&self) -> &ClusterMap {
        &self.map
    }

    /// Any other group may still commit, and so must not be touched.
    fn dead_groups(&self) -> impl Iterator<Item = DeadGroup<'_>> {
        let shards = self.map.shards.iter().map(|shard| GroupId::Shard(shard.id));
        shards.chain([GroupId::Map]).filter_map(|group| {
            let replicas = self.replicas.iter().filter(|(_, it)| it.group == group);
            let newest = replicas.max_by_key(|(_, report)| report.end);
            let survives = |disk: &DiskId| {
                self.map.holder(*disk).is_some() && !self.lost.contains(&disk.node())
            };
            let is_alive = newest.is_some_and(|(_, report)| report.can_elect(survives));
            (!is_alive).then_some(DeadGroup { group, newest })
        })
    }

    /// `choose` picks the node and the source for a dead shard. It is given the shard's newest
    /// replica, and its home in the new map. `used_incarnation` is the highest in any backup used.
    pub(super) fn plan(
        &self,
        used_incarnation: u8,
        now: SystemTime,
        choose: impl Fn(
            ShardId,
            Option<&(NodeId, ReplicaReport)>,
            NodeId,
        ) -> Result<(NodeId, Source), Obstacle>,
    ) -> Result<Plan, Obstacle> {
        let mut plan = Plan {
            takeovers: Vec::new(),
            map: self.next_map(used_incarnation, now)?,
            replaced_disks: BTreeSet::new(),
        };
        let first = plan.map.present_nodes().next();
        let first = first.ok_or(Obstacle::NoSurvivor)?.id;
        for DeadGroup { group, newest } in self.dead_groups() {
            let (node, source) = match group {
                // Every node keeps a copy of the map, so this group needs no replica.
                GroupId::Map => (newest.map_or(first, |(node, _)| *node), Source::NewestMap),
                GroupId::Shard(id) => {
                    choose(id, newest, plan.map.shard(id).map_or(first, |it| it.home))?
                }
            };
            plan.takeovers.push(Takeover {
                group,
                node,
                source,
            });
            let voters = newest
                .into_iter()
                .flat_map(|(_, it)| it.electorates.concat());
            let is_replaced =
                |disk: &DiskId| (plan.map.node(disk.node())).is_some_and(|it| it.disk != *disk);
            (plan.replaced_disks).extend(voters.filter(is_replaced).map(DiskId::node));
        }
        if plan.takeovers.is_empty() {
            return Err(Obstacle::NothingLost);
        }
        if plan.map_node().is_some() {
            // A mount or a missing disk may hold the map of an earlier recovery that no node knows.
            let least = history::least_after_recovery(now, RECOVERY_LEAP);
            plan.map.version = plan.map.version.max(least);
        }
        Ok(plan)
    }

    fn next_map(&self, used_incarnation: u8, now: SystemTime) -> Result<ClusterMap, Obstacle> {
        let mut next = self.map.clone();
        next.version = next.version.saturating_add(RECOVERY_LEAP);
        // Inode numbers and block names contain the incarnation, so none may be used twice.
        next.incarnation = (next.incarnation.max(used_incarnation).checked_add(1))
            .ok_or(Obstacle::TooManyRecoveries)?;
        let survives =
            |node: &NodeInfo| node.standing != Standing::Removed && !self.lost.contains(&node.id);
        let stays = |node: &NodeInfo| survives(node) && node.standing == Standing::Member;
        if !next.nodes.iter().any(stays) {
            // All that is left was being drained. It now has nowhere to drain to.
            let draining = next.nodes.iter_mut().filter(|node| survives(node));
            draining.for_each(|node| node.standing = Standing::Member);
        }
        for node in &self.lost {
            members::dismiss(&mut next, *node, Standing::Removed)
                .map_err(|_| Obstacle::NoSurvivor)?;
        }
        (next.gear_limit, next.auto_gear) = (None, false);
        for node in &mut next.nodes {
            gears::set_power(node, Power::Awake, now.into());
        }
        Ok(next)
    }
}

/// Restarts each dead group from its newest surviving replica.
pub fn plan(survivors: &Survivors, now: SystemTime) -> Result<Plan, Obstacle> {
    survivors.plan(0, now, |shard, newest, _| {
        let (node, report) = newest.ok_or(Obstacle::NoReplica(shard))?;
        let last_change = report.changed;
        Ok((*node, Source::Replica { last_change }))
    })
}
