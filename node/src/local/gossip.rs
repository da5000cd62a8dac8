//! Nodes ping each other: that detects failures, spreads the map, and founds a new cluster.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdfs_common::address::Address;
use rdfs_common::beat::nap;
use rdfs_common::ids::{DiskId, NodeId};
use rdfs_common::map::{Founding, NodeInfo, Power};
use rdfs_common::wire::{NodeReport, Refusal};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::context::Local;
use super::maps::MapStore;
use super::probes::probe_gently;
use crate::error::NodeError;
use crate::peer_wire::{Ping, ReplaceDisk};
use crate::policy::map::found;

const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);
const JOIN_INTERVAL: Duration = Duration::from_millis(100);
/// How long a node that knows of no other waits for a ping, in case the cluster has grown.
pub const LONE_PATIENCE: Duration = PING_TIMEOUT;

/// Gives this node's report on itself, which every ping carries.
pub type OwnReport = Box<dyn Fn() -> NodeReport + Send + Sync>;

pub struct Gossip {
    local: Arc<Local>,
    maps: Arc<MapStore>,
    own_report: OwnReport,
}

impl Gossip {
    pub fn new(local: Arc<Local>, maps: Arc<MapStore>, own_report: OwnReport) -> Self {
        Self {
            local,
            maps,
            own_report,
        }
    }

    pub async fn pong(&self, Ping { report, map }: Ping) -> Result<Ping, Refusal> {
        let theirs = report.map_version;
        self.take_in(Ping { report, map }).await;
        Ok(self.ping_for(Some(theirs)))
    }

    fn ping_for(&self, their_version: Option<u64>) -> Ping {
        let map = self.local.map();
        let newer = their_version.is_some_and(|theirs| theirs < map.version);
        Ping {
            report: (self.own_report)(),
            map: newer.then(|| (*map).clone()),
        }
    }

    async fn take_in(&self, Ping { report, map }: Ping) {
        if let Some(map) = map {
            self.maps.adopt(map).await;
        }
        let (map, id) = (self.local.map(), report.disk.node());
        for &group in &report.leads {
            self.local.router().note_leader(group, id);
        }
        if self.local.peers().is_of_new_run(&report)
            && let Some(node) = map.node(id)
        {
            self.local.router().transport().note_start(&node.address);
        }
        if self.local.peers().heard(report)
            && let Some(node) = map.node(id)
        {
            tracing::info!("{} is up", node.name);
        }
        self.local.peers().refresh(&map);
    }

    async fn ping(
        &self,
        address: &Address,
        their_version: Option<u64>,
    ) -> Result<NodeReport, Refusal> {
        let pong = timeout(
            PING_TIMEOUT,
            self.local
                .calls()
                .ask_peer(address, self.ping_for(their_version)),
        )
        .await;
        let pong = pong.map_err(|_| Refusal::NotReady)??;
        let report = pong.report.clone();
        self.take_in(pong).await;
        Ok(report)
    }

    /// Pings one node of the map, and notes whether it answered.
    pub async fn check_on(&self, id: NodeId) {
        let map = self.local.map();
        let Some(node) = map.node(id) else { return };
        if id == self.local.disk().node() {
            self.local.peers().heard((self.own_report)());
        } else {
            let version = self
                .local
                .peers()
                .report(id)
                .map(|report| report.map_version);
            let sent = Instant::now();
            let mut answer = self.ping(&node.address, version).await;
            // One that is further behind than we knew may be an old image, and about to serve.
            if let Ok(NodeReport { map_version, .. }) = answer
                && map_version < version.unwrap_or(map.version)
            {
                answer = self.ping(&node.address, Some(map_version)).await;
            }
            if !answer.is_ok_and(|report| report.disk.node() == id)
                && self.local.peers().missed(id, sent)
                && self
                    .local
                    .map()
                    .node(id)
                    .is_some_and(|node| node.power == Power::Awake)
            {
                tracing::warn!("{} is down", node.name);
            }
        }
        self.local.peers().refresh(&self.local.map());
    }

    /// Returns once every node that is up has our map.
    pub async fn spread_map(&self) {
        let map = self.local.map();
        let behind = |id: &NodeId| {
            self.local
                .peers()
                .report(*id)
                .is_some_and(|report| report.map_version < map.version)
        };
        // A sleeper may have just gone, and is not worth the wait for a ping to fail.
        let patience = |node: &NodeInfo| {
            if node.holdings_asleep().is_some() {
                JOIN_INTERVAL * 3
            } else {
                PING_TIMEOUT
            }
        };
        join_all(
            map.present_nodes()
                .filter(|node| behind(&node.id))
                .map(|node| timeout(patience(node), self.check_on(node.id))),
        )
        .await;
    }

    /// Gets a map: from any node that has one, or by founding the cluster.
    ///
    /// Only the first node founds, and only when *every* founder says it has no map. So a node that
    /// has lost its disk does not start a second cluster beside the first.
    pub async fn join(&self, seeds: &[Address], founding: Option<&Founding>) {
        let founding = founding.filter(|_| self.local.disk().node() == NodeId(1));
        let addresses: Vec<&Address> = match founding {
            Some(founding) => founding.nodes.iter().map(|node| &node.address).collect(),
            None => seeds.iter().collect(),
        };
        if founding.is_some_and(|founding| founding.nodes.len() == 1) {
            // A lone founder has nobody to ask, but any node that was added since will call.
            let mut maps = self.local.router().watch_map();
            let _ = timeout(LONE_PATIENCE, maps.wait_for(|map| map.version > 0)).await;
        }
        let mut warned = false;
        while self.local.map().version == 0 {
            let answers = join_all(addresses.iter().map(|address| self.ping(address, None))).await;
            if let Some(Err(Refusal::Rejected(cause))) = answers
                .iter()
                .find(|answer| matches!(answer, Err(Refusal::Rejected(_))))
                && !std::mem::replace(&mut warned, true)
            {
                tracing::warn!("cannot join the cluster: {cause}");
            }
            let blank = |(answer, id): (&Result<NodeReport, Refusal>, u16)| {
                let report = answer.as_ref().ok()?;
                (report.map_version == 0 && report.disk.node() == NodeId(id)).then_some(report.disk)
            };
            let disks: Option<Vec<DiskId>> = answers.iter().zip(1..).map(blank).collect();
            if let Some((founding, disks)) = founding
                .zip(disks)
                .filter(|_| !self.local.peers().any_has_map())
            {
                self.maps.adopt(found(founding, &disks)).await;
                self.spread_map().await;
            } else if self.local.map().version == 0 {
                sleep(JOIN_INTERVAL).await;
            }
        }
    }

    /// Keeps a task pinging each node of the map, and one timing the links to them.
    pub async fn watch_peers(self: Arc<Self>) {
        let mut maps = self.local.router().watch_map();
        let mut tasks = JoinSet::new();
        tasks.spawn(probe_gently(self.local.clone()));
        let mut watched = HashMap::new();
        loop {
            let map = maps.borrow_and_update().clone();
            for id in map.present_nodes().map(|node| node.id) {
                watched
                    .entry(id)
                    .or_insert_with(|| tasks.spawn(self.clone().watch_peer(id)));
            }
            if maps.changed().await.is_err() {
                return;
            }
        }
    }

    async fn watch_peer(self: Arc<Self>, id: NodeId) {
        let transport = self.local.router().transport();
        while let Some(address) = self.local.map().node(id).map(|node| node.address.clone()) {
            self.check_on(id).await;
            // One that says it is stopping is found to be down at once, and gets no more blocks.
            tokio::select! {
                () = nap(PING_INTERVAL) => {}
                () = transport.departure(&address), if !self.local.peers().is_down(id) => {}
            }
        }
    }

    /// Makes the map name our disk, and returns only if this node is taken out of the cluster.
    pub async fn keep_place(&self) -> NodeError {
        let mut maps = self.local.router().watch_map();
        loop {
            let map = maps.borrow_and_update().clone();
            let ours = map
                .nodes
                .iter()
                .find(|node| node.id == self.local.disk().node());
            match map.node(self.local.disk().node()) {
                None if ours.is_some() => return NodeError::Removed,
                Some(node) if node.disk != self.local.disk() => {
                    if node.disk != DiskId::new(node.id, 0) {
                        tracing::warn!(
                            "this node has another database than it last had: rejoining, to catch up from the others"
                        );
                    }
                    match self
                        .local
                        .calls()
                        .ask_map(ReplaceDisk {
                            old: node.disk,
                            new: self.local.disk(),
                        })
                        .await
                    {
                        Ok(map) => self.maps.adopt(map).await,
                        Err(_) => sleep(PING_INTERVAL).await,
                    }
                }
                // The sender lives as long as this node.
                _ => drop(maps.changed().await),
            }
        }
    }
}
