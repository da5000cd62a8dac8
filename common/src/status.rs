//! The state of the whole cluster, gathered by asking every shard and node.

mod jobs;
mod mounts;

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::timeout;

pub use self::jobs::{Job, JobKind};
pub use self::mounts::MountStatus;
use crate::address::Address;
use crate::ids::ShardId;
use crate::inode::Timestamp;
use crate::limits::MAX_BLOCK_BYTES;
use crate::map::{ClusterMap, Holdings, NodeInfo, Power, ShardInfo, Standing};
use crate::policy_status::PolicyStatus;
use crate::router::Router;
use crate::wire::{GetNodeReport, GetShardReport, NodeReport, Reflection, ShardReport, Vitals};

const NODE_PATIENCE: Duration = Duration::from_secs(2);
/// Long enough to sit out an election.
const SHARD_PATIENCE: Duration = Duration::from_secs(4);

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    pub health: Health,
    pub gear: u8,
    pub top_gear: u8,
    pub auto_gear: bool,
    /// How many of the awake nodes can fail at once, with nothing lost and service going on.
    pub survives_failures: usize,
    pub power: PowerUse,
    pub nodes: Vec<NodeStatus>,
    pub shards: Vec<ShardStatus>,
    pub mounts: Vec<MountStatus>,
    pub jobs: Vec<Job>,
    pub blocks: BlockCounts,
    /// Background work in the shards and nodes that answered.
    pub pending: u64,
    /// The part of that which is copies to make, to repair, drain or rebalance.
    pub blocks_to_copy: u64,
    /// The setting. A new block gets the lesser of this and `usable_nodes`.
    pub copies: usize,
    pub usable_nodes: usize,
    #[serde(flatten)]
    pub policies: PolicyStatus,
    pub map_version: u64,
    pub warnings: Vec<String>,
}

/// Estimates. Watts count only for the nodes that have been given a figure.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct PowerUse {
    pub watts: u64,
    pub top_gear_watts: u64,
    pub saved_watt_hours: f64,
    pub saved_node_hours: f64,
}

impl PowerUse {
    fn of(map: &ClusterMap, now: Timestamp) -> Self {
        let mut power = Self::default();
        for node in map.present_nodes() {
            let (watts, hours) = (
                node.watts.unwrap_or(0),
                node.slept_seconds_at(now) as f64 / 3600.0,
            );
            power.top_gear_watts += u64::from(watts);
            power.watts += if matches!(node.power, Power::Asleep(_)) {
                0
            } else {
                watts.into()
            };
            power.saved_watt_hours += f64::from(watts) * hours;
            power.saved_node_hours += hours;
        }
        power
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Ok,
    /// Everything can be read and written, with less to spare than there should be.
    Degraded,
    /// Some names or data cannot be reached.
    Unavailable,
}

impl Health {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Degraded => "degraded",
            Self::Unavailable => "unavailable",
        }
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Ok => "every file can be read and written",
            Self::Degraded => "everything works, with less to spare than it should",
            Self::Unavailable => "some names or data cannot be reached",
        }
    }

    /// As monitoring plugins number it.
    pub fn code(self) -> u8 {
        match self {
            Self::Ok => 0,
            Self::Degraded => 1,
            Self::Unavailable => 2,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Up,
    Asleep,
    Down,
    Draining,
}

impl NodeState {
    pub const ALL: [Self; 4] = [Self::Up, Self::Draining, Self::Asleep, Self::Down];

    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Asleep => "asleep",
            Self::Down => "down",
            Self::Draining => "draining",
        }
    }
}

/// The counts of a node that is down are 0, and a sleeper's are from when it went to sleep.
#[derive(Clone, Debug, Serialize)]
pub struct NodeStatus {
    pub name: String,
    pub address: String,
    pub state: NodeState,
    pub rack: String,
    pub gear: u8,
    pub capacity: Option<u32>,
    pub blocks: u64,
    pub block_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// How many nodes it hears from, itself included.
    pub reachable: usize,
    /// Its disk has just refused a write.
    pub failing: bool,
    /// On its way to sleep, or being woken.
    pub shifting: bool,
    pub load: u64,
    /// Where it serves its page and its metrics.
    pub http: Option<String>,
    /// For metadata and small files, since it started.
    pub read_requests: u64,
    #[serde(skip)]
    pub vitals: Vitals,
}

/// A shard that does not answer has no leader, and its counts are 0.
#[derive(Clone, Debug, Serialize)]
pub struct ShardStatus {
    pub id: ShardId,
    pub home: String,
    pub leader: Option<String>,
    pub voters: Vec<String>,
    pub entries: u64,
    pub inodes: u64,
    pub sessions: u64,
    pub pending: u64,
    pub scrubbing: bool,
    pub reflection: Reflection,
    pub unreconciled: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct BlockCounts {
    pub degraded: u64,
    pub lost: u64,
    pub offloaded: u64,
}

pub async fn gather(router: &Router) -> Status {
    // The map in hand will do if no newer one can be had.
    let _ = timeout(NODE_PATIENCE, router.refresh_map()).await;
    let map = router.map();
    let shards = join_all(map.shards.iter().map(async |shard| {
        let asking = router.ask_shard(shard.id, GetShardReport);
        timeout(SHARD_PATIENCE, asking).await.ok()?.ok()
    }));
    // Nodes go second, so that their counts include all that the shards had finished.
    let shards = shards.await;
    let nodes = join_all(map.present_nodes().map(async |node| {
        let asking = node
            .holdings_asleep()
            .is_none()
            .then(|| router.ask_node(node, GetNodeReport))?;
        timeout(NODE_PATIENCE, asking).await.ok()?.ok()
    }));
    let nodes = nodes.await;
    let is_outdated = nodes
        .iter()
        .flatten()
        .any(|report| report.map_version > map.version);
    let mut status = Status::new(&map, nodes, shards);
    // Whatever changed the map meanwhile may have made work that the reports do not show.
    status.pending += u64::from(is_outdated);
    status
}

impl Status {
    /// The reports are in the order of the map's present nodes and of its shards.
    pub fn new(
        map: &ClusterMap,
        nodes: Vec<Option<NodeReport>>,
        shards: Vec<Option<ShardReport>>,
    ) -> Self {
        let policies = PolicyStatus::new(map, &nodes, &shards);
        let jobs = jobs::running(map, &nodes, &shards);
        let details = nodes.iter().flatten();
        let mounts = mounts::list(details.filter_map(|report| report.vitals.details.as_deref()));
        let total = |count: fn(&ShardReport) -> u64| {
            let counts = shards.iter().flatten().map(count);
            counts.fold(0, u64::saturating_add)
        };
        let of_nodes = |count: fn(&NodeReport) -> u64| {
            nodes
                .iter()
                .flatten()
                .map(count)
                .fold(0, u64::saturating_add)
        };
        // A node that has lost its disk is about to be rebuilt.
        let rejoining = nodes
            .iter()
            .flatten()
            .filter(|report| map.holder(report.disk).is_none());
        let pending = [
            total(|report| report.pending),
            of_nodes(|report| report.pending),
            rejoining.count() as u64,
            map.is_shifting().into(),
        ];
        let pending = pending.into_iter().fold(0, u64::saturating_add);
        let blocks_to_copy = total(|report| report.blocks_to_copy)
            .saturating_add(of_nodes(|report| report.blocks_to_rebalance));
        let blocks = BlockCounts {
            degraded: total(|report| report.degraded_blocks),
            lost: total(|report| report.lost_blocks),
            offloaded: total(|report| report.offloaded),
        };
        let nodes: Vec<_> = (map.present_nodes().zip(nodes))
            .map(|(node, report)| NodeStatus::new(node, report))
            .collect();
        let shards: Vec<_> = (map.shards.iter().zip(shards))
            .map(|(shard, report)| ShardStatus::new(map, shard, report))
            .collect();
        let usable =
            |node: &&NodeStatus| node.state == NodeState::Up && !node.failing && !node.is_full();
        let is_up = |name: &&String| {
            nodes
                .iter()
                .any(|node| node.name == **name && node.answers())
        };
        let spare_votes = shards.iter().map(|shard| {
            shard
                .voters
                .iter()
                .filter(is_up)
                .count()
                .saturating_sub(shard.voters.len() / 2 + 1)
        });
        let spare_copies = map
            .wanted_copies()
            .min(nodes.iter().filter(usable).count())
            .saturating_sub(1);
        // A block that is short of copies may have had one on each node that is down.
        let down = nodes.iter().filter(|node| node.state == NodeState::Down);
        let spare_copies = match blocks {
            BlockCounts { lost: 1.., .. } => 0,
            BlockCounts { degraded: 1.., .. } => {
                spare_copies.min(map.wanted_copies().saturating_sub(1 + down.count().max(1)))
            }
            _ => spare_copies,
        };
        let mut status = Self {
            survives_failures: spare_votes.fold(spare_copies, usize::min),
            top_gear: map.top_gear(),
            auto_gear: map.auto_gear,
            power: PowerUse::of(map, SystemTime::now().into()),
            health: Health::Ok,
            gear: map.gear(),
            usable_nodes: nodes.iter().filter(usable).count(),
            nodes,
            shards,
            mounts,
            jobs,
            blocks,
            pending,
            blocks_to_copy,
            copies: map.settings.copies(),
            policies,
            map_version: map.version,
            warnings: Vec::new(),
        };
        status.health = status.judge();
        status.warnings = status.warn();
        status
            .warnings
            .extend(map.credential_warnings(SystemTime::now().into()));
        status
    }

    pub fn down_nodes(&self) -> impl Iterator<Item = &NodeStatus> {
        (self.nodes.iter()).filter(|node| node.state == NodeState::Down)
    }

    pub fn silent_shards(&self) -> impl Iterator<Item = &ShardStatus> {
        self.shards.iter().filter(|shard| shard.leader.is_none())
    }

    /// A node does not answer us, and some other has yet to miss it; or the reverse.
    pub fn has_unnoticed_change(&self) -> bool {
        let answering = self.nodes.iter().filter(|node| node.answers());
        answering
            .clone()
            .any(|node| node.reachable != answering.clone().count())
    }

    /// Every shard has answered, and none has work left.
    pub fn is_idle(&self) -> bool {
        self.pending == 0 && self.silent_shards().next().is_none()
    }

    fn judge(&self) -> Health {
        let ailing =
            |node: &NodeStatus| node.state == NodeState::Down || node.failing || node.is_full();
        if self.blocks.lost > 0 || self.silent_shards().next().is_some() {
            Health::Unavailable
        } else if self.blocks.degraded > 0 || self.nodes.iter().any(ailing) {
            Health::Degraded
        } else {
            Health::Ok
        }
    }

    fn warn(&self) -> Vec<String> {
        let down = (self.down_nodes()).map(|node| format!("{} is down", node.name));
        let silent =
            (self.silent_shards()).map(|shard| format!("shard {} has no leader", shard.id));
        let failing = self.nodes.iter().filter(|node| node.failing);
        let failing = failing.map(|node| format!("{} cannot write to its disk", node.name));
        let full = self
            .nodes
            .iter()
            .filter(|node| node.is_full())
            .map(|node| format!("{} is full", node.name));
        let mut warnings: Vec<_> = down.chain(failing).chain(full).chain(silent).collect();
        if self.shards.iter().any(|shard| shard.unreconciled) {
            warnings.push(
                "the cluster was recovered, and deletes nothing until `rdfs fsck` has been run"
                    .into(),
            );
        }
        let BlockCounts { degraded, lost, .. } = self.blocks;
        if lost > 0 {
            warnings.push(format!(
                "blocks with no sound copy on a node that is up: {lost}"
            ));
        }
        if degraded > 0 {
            warnings.push(format!("blocks with too few copies: {degraded}"));
        }
        let (usable, copies) = (self.usable_nodes, self.copies);
        if usable < copies {
            warnings.push(format!(
                "fewer nodes are usable than `copies`: new data gets {usable} of {copies} copies"
            ));
        }
        warnings
    }
}

impl NodeStatus {
    pub fn answers(&self) -> bool {
        matches!(self.state, NodeState::Up | NodeState::Draining)
    }

    pub fn is_full(&self) -> bool {
        self.total_bytes > 0 && self.free_bytes < MAX_BLOCK_BYTES as u64
    }

    fn new(node: &NodeInfo, report: Option<NodeReport>) -> Self {
        let state = match (&report, node.standing) {
            (None, _) if node.holdings_asleep().is_some() => NodeState::Asleep,
            (None, _) => NodeState::Down,
            (Some(_), Standing::Draining) => NodeState::Draining,
            (Some(_), _) => NodeState::Up,
        };
        let Holdings {
            blocks,
            block_bytes,
            free_bytes,
            total_bytes,
        } = node.holdings_asleep().unwrap_or_default();
        let report = report.unwrap_or(NodeReport {
            blocks,
            block_bytes,
            free_bytes,
            total_bytes,
            ..NodeReport::default()
        });
        let http = (report.vitals.details.as_ref()).and_then(|details| details.http);
        let http = http.map(|socket| {
            let mut address = Address::from(socket);
            if socket.ip().is_unspecified() {
                address.host.clone_from(&node.address.host);
            }
            address.to_string()
        });
        Self {
            name: node.name.clone(),
            address: node.address.to_string(),
            state,
            rack: node.rack.clone(),
            gear: node.gear,
            capacity: node.capacity,
            blocks: report.blocks,
            block_bytes: report.block_bytes,
            free_bytes: report.free_bytes,
            total_bytes: report.total_bytes,
            reachable: report.reachable.len(),
            failing: report.failing,
            shifting: node.is_shifting(),
            load: report.load,
            http,
            read_requests: report.vitals.traffic.lookups.count,
            vitals: report.vitals,
        }
    }
}

impl ShardStatus {
    fn new(map: &ClusterMap, shard: &ShardInfo, report: Option<ShardReport>) -> Self {
        let name = |id| (map.node(id)).map_or_else(|| format!("#{id}"), |node| node.name.clone());
        let leader = report.as_ref().map(|report| name(report.leader));
        let report = report.unwrap_or_default();
        Self {
            id: shard.id,
            home: name(shard.home),
            leader,
            voters: report.voters.iter().map(|disk| name(disk.node())).collect(),
            entries: report.entries,
            inodes: report.inodes,
            sessions: report.sessions,
            pending: report.pending,
            scrubbing: report.scrubbing,
            reflection: report.reflection,
            unreconciled: report.unreconciled,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::{DiskId, NodeId};
    use crate::map::FoundingNode;

    fn status(nodes_up: &[bool], shard: Option<ShardReport>) -> Status {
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
        let map = ClusterMap {
            version: 1,
            nodes: (1..=nodes_up.len() as u16).map(node).collect(),
            shards: vec![ShardInfo {
                id: ShardId::ROOT,
                home: NodeId(1),
                founders: Vec::new(),
            }],
            ..ClusterMap::default()
        };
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
    fn a_silent_shard_is_neither_available_nor_idle() {
        let status = status(&[true, true, true], None);
        assert_eq!(
            (status.health, status.is_idle()),
            (Health::Unavailable, false)
        );
    }
}
