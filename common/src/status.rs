//! The state of the whole cluster, gathered by asking every shard and node.

mod backlogs;
mod facts;
mod jobs;
mod mounts;
mod power;
mod space;
#[cfg(test)]
mod tests;
mod undo;
mod upgrade;
mod verdict;

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout};

pub use self::backlogs::{BacklogStatus, LastError};
use self::facts::Known;
pub use self::jobs::{Job, JobKind};
pub use self::mounts::MountStatus;
pub use self::power::PowerUse;
pub use self::space::SpaceUse;
pub use self::undo::{SnapshotStatus, SnapshotsStatus, TrashStatus};
pub use self::upgrade::UpgradeStatus;
use crate::address::Address;
use crate::ids::ShardId;
use crate::level::Level;
use crate::limits::MAX_BLOCK_BYTES;
use crate::map::{ClusterMap, Holdings, NodeInfo, ShardInfo, Standing};
use crate::policy_status::PolicyStatus;
use crate::router::Router;
use crate::wire::{
    GetNodeReport, GetShardReport, NodeMetrics, NodeReport, Reflection, ShardReport,
};

const NODE_PATIENCE: Duration = Duration::from_secs(2);
/// Long enough to sit out an election.
const SHARD_PATIENCE: Duration = Duration::from_secs(4);
const POLL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    pub health: Health,
    /// What the health means just now, for people.
    pub meaning: &'static str,
    /// Every shard has answered. If not, the counts of blocks, entries, tiers and work are too low.
    pub complete: bool,
    /// Writes fail for lack of space.
    pub full: bool,
    pub space: SpaceUse,
    pub snapshots: SnapshotsStatus,
    pub trash: TrashStatus,
    pub gear: u8,
    pub top_gear: u8,
    pub auto_gear: bool,
    /// How many of the awake nodes can fail at once, with nothing lost and service going on.
    pub survives_failures: usize,
    pub power: PowerUse,
    pub nodes: Vec<NodeStatus>,
    pub shards: Vec<ShardStatus>,
    pub mounts: Vec<MountStatus>,
    /// The progress of the long operations that are under way.
    pub jobs: Vec<Job>,
    /// What every background job has left, and its last error.
    pub backlogs: Vec<BacklogStatus>,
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
    /// Which formats the cluster uses.
    pub level: Level,
    pub upgrade: UpgradeStatus,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Ok,
    /// Everything can be read, but there is less to spare than there should be, or no room.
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
            Self::Degraded => {
                "files can be read and written, but redundancy or capacity is reduced"
            }
            Self::Unavailable => "some files or directories cannot be reached",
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
    /// The highest level that its build knows. `None` unless it answers.
    pub version: Option<u32>,
    pub rack: String,
    pub gear: u8,
    pub capacity: Option<u32>,
    pub blocks: u64,
    pub block_bytes: u64,
    /// In the shards that it votes in, as far as they have been counted.
    pub small_file_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// How many nodes it hears from, itself included.
    pub reachable: usize,
    /// Its disk has just refused a write.
    pub failing: bool,
    /// It has another disk than the cluster counts on.
    #[serde(skip)]
    pub rejoining: bool,
    /// On its way to sleep, or being woken.
    pub shifting: bool,
    /// It has yet to catch up in some group that it votes in.
    pub behind: bool,
    pub load: u64,
    /// Where it serves its page and its metrics.
    pub http: Option<String>,
    /// For metadata and small files, since it started.
    pub read_requests: u64,
    #[serde(skip)]
    pub metrics: NodeMetrics,
}

/// A shard that does not answer has no leader, and its counts are 0.
#[derive(Clone, Debug, Serialize)]
pub struct ShardStatus {
    pub id: ShardId,
    pub home: String,
    pub leader: Option<String>,
    pub voters: Vec<String>,
    /// Those of the voters whose nodes still have the disks that vote.
    #[serde(skip)]
    pub real_voters: Vec<String>,
    pub entries: u64,
    pub inodes: u64,
    /// `None` until its leader has counted them.
    pub small_file_bytes: Option<u64>,
    pub sessions: u64,
    pub pending: u64,
    pub scrubbing: bool,
    pub reflection: Reflection,
    pub unreconciled: bool,
    /// It follows the cluster's within seconds. `None` unless its leader can tell.
    pub level: Option<Level>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct BlockCounts {
    pub degraded: u64,
    pub lost: u64,
    pub offloaded: u64,
    /// The fewest sound copies that any data has on nodes that are up or asleep. A coded block that
    /// can lose `n` fragments counts as `n + 1`. `None` if some shard cannot say.
    pub least_copies: Option<usize>,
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
    let (mut answering, mut down) = (Vec::new(), Vec::new());
    for (node, report) in map.present_nodes().zip(&nodes) {
        match report {
            Some(_) => answering.push(node),
            None if node.holdings_asleep().is_none() => down.push(node.id),
            None => {}
        }
    }
    let known = Known::ask(router, &answering, down).await;
    let mut status = Status::with_facts(&map, nodes, shards, &known);
    // Whatever changed the map meanwhile may have made work that the reports do not show.
    status.pending += u64::from(is_outdated);
    status
}

/// Gathers until the status is as wished, or for `patience` after the first that is not. Returns
/// the last one either way.
///
/// One look can miss a node that has just restarted: the connection to it, or the dial that is
/// under way, may date from before. So a process that refuses because of a status looks again.
pub async fn gather_until(
    router: &Router,
    patience: Duration,
    is_wished: impl Fn(&Status) -> bool,
) -> Status {
    let mut first_miss = None;
    loop {
        let status = gather(router).await;
        if is_wished(&status) || first_miss.get_or_insert_with(Instant::now).elapsed() >= patience {
            return status;
        }
        sleep(POLL).await;
    }
}

impl Status {
    /// The reports are in the order of the map's present nodes and of its shards.
    pub fn new(
        map: &ClusterMap,
        nodes: Vec<Option<NodeReport>>,
        shards: Vec<Option<ShardReport>>,
    ) -> Self {
        Self::with_facts(map, nodes, shards, &Known::default())
    }

    fn with_facts(
        map: &ClusterMap,
        nodes: Vec<Option<NodeReport>>,
        shards: Vec<Option<ShardReport>>,
        known: &Known,
    ) -> Self {
        let mut policies = PolicyStatus::new(map, &nodes, &shards);
        let jobs = jobs::running(map, &nodes, &shards);
        let details = nodes.iter().flatten();
        let mounts = mounts::list(
            details.filter_map(|report| report.metrics.details.as_deref()),
            &known.versions,
        );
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
            least_copies: None,
        };
        let mut nodes: Vec<_> = (map.present_nodes().zip(nodes))
            .map(|(node, report)| NodeStatus::new(node, report, known))
            .collect();
        let shards: Vec<_> = (map.shards.iter().zip(shards))
            .map(|(shard, report)| ShardStatus::new(map, shard, report, known))
            .collect();
        for shard in &shards {
            let (bytes, warm) = (
                shard.small_file_bytes.unwrap_or(0),
                &mut policies.tiers.warm,
            );
            warm.file_bytes = warm.file_bytes.saturating_add(bytes);
            for voter in (nodes.iter_mut()).filter(|node| shard.voters.contains(&node.name)) {
                warm.stored_bytes = warm.stored_bytes.saturating_add(bytes);
                if voter.answers() {
                    voter.small_file_bytes = voter.small_file_bytes.saturating_add(bytes);
                }
            }
        }
        let usable =
            |node: &&NodeStatus| node.state == NodeState::Up && !node.failing && !node.is_full();
        let mut status = Self {
            meaning: "",
            complete: shards.iter().all(|shard| shard.leader.is_some()),
            full: false,
            space: SpaceUse::new(known, &nodes, &shards),
            snapshots: SnapshotsStatus::new(map, &known.snapshots, &known.snapshot_space),
            trash: TrashStatus::new(map, known),
            survives_failures: 0,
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
            backlogs: backlogs::sum(map, &known.jobs),
            blocks,
            pending,
            blocks_to_copy,
            copies: map.settings.copies(),
            policies,
            map_version: map.version,
            level: map.settings.level(),
            upgrade: known.versions.judge(map),
            warnings: Vec::new(),
        };
        status.judge(map, known);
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
}

impl NodeStatus {
    pub fn answers(&self) -> bool {
        matches!(self.state, NodeState::Up | NodeState::Draining)
    }

    pub fn is_full(&self) -> bool {
        self.total_bytes > 0 && self.free_bytes < MAX_BLOCK_BYTES as u64
    }

    /// Its blocks and its small files.
    pub fn stored_bytes(&self) -> u64 {
        self.block_bytes.saturating_add(self.small_file_bytes)
    }

    fn new(node: &NodeInfo, report: Option<NodeReport>, known: &Known) -> Self {
        let state = match (&report, node.standing) {
            (None, _) if node.holdings_asleep().is_some() => NodeState::Asleep,
            (None, _) => NodeState::Down,
            (Some(_), Standing::Draining) => NodeState::Draining,
            (Some(_), _) => NodeState::Up,
        };
        let rejoining = (report.as_ref()).is_some_and(|report| report.disk != node.disk);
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
        let http = (report.metrics.details.as_ref()).and_then(|details| details.http);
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
            version: known.versions.nodes.get(&node.id).copied(),
            rack: node.rack.clone(),
            gear: node.gear,
            capacity: node.capacity,
            blocks: report.blocks,
            block_bytes: report.block_bytes,
            small_file_bytes: 0,
            free_bytes: report.free_bytes,
            total_bytes: report.total_bytes,
            reachable: report.reachable.len(),
            failing: report.failing,
            rejoining,
            shifting: node.is_shifting(),
            behind: known.behind.contains(&node.id),
            load: report.load,
            http,
            read_requests: report.metrics.traffic.lookups.count,
            metrics: report.metrics,
        }
    }
}

impl ShardStatus {
    fn new(
        map: &ClusterMap,
        shard: &ShardInfo,
        report: Option<ShardReport>,
        known: &Known,
    ) -> Self {
        let name = |id| (map.node(id)).map_or_else(|| format!("#{id}"), |node| node.name.clone());
        let leader = report.as_ref().map(|report| name(report.leader));
        let small_file_bytes = leader
            .as_ref()
            .and(known.small_file_bytes.get(&shard.id))
            .copied();
        let report = report.unwrap_or_default();
        Self {
            id: shard.id,
            home: name(shard.home),
            leader,
            voters: report.voters.iter().map(|disk| name(disk.node())).collect(),
            real_voters: (report.voters.iter())
                .filter_map(|disk| Some(map.holder(*disk)?.name.clone()))
                .collect(),
            entries: report.entries,
            inodes: report.inodes,
            small_file_bytes,
            sessions: report.sessions,
            pending: report.pending,
            scrubbing: report.scrubbing,
            reflection: report.reflection,
            unreconciled: report.unreconciled,
            level: known.versions.shards.get(&shard.id).copied(),
        }
    }
}
