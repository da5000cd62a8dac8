//! The few things that all work of the map's leader is made of.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::beat::nap;
use rdfs_common::ids::{NodeId, ShardId};
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::Refusal;
use tokio::time::timeout;

use crate::consensus::Group;
use crate::local::context::Local;
use crate::local::gossip::Gossip;
use crate::local::maps::MapStore;
use crate::local::reply::DEPOSED;
use crate::map_machine::MapMachine;
use crate::peer_wire::{Census, TakeCensus};

const CENSUS_TIMEOUT: Duration = Duration::from_secs(3);
const PUBLISH_INTERVAL: Duration = Duration::from_secs(1);

/// Each shard's census; `None` for a shard that did not answer.
pub type Censuses = Vec<(ShardId, Option<Census>)>;

/// It keeps no state of its own, and refuses to edit the map unless this node leads.
pub struct MapLeader {
    local: Arc<Local>,
    maps: Arc<MapStore>,
    gossip: Arc<Gossip>,
}

impl MapLeader {
    pub fn new(local: Arc<Local>, maps: Arc<MapStore>, gossip: Arc<Gossip>) -> Self {
        Self {
            local,
            maps,
            gossip,
        }
    }

    pub fn local(&self) -> &Local {
        &self.local
    }

    pub fn shared_local(&self) -> Arc<Local> {
        self.local.clone()
    }

    /// Pings a node now, so that a decision does not rest on the last ping.
    pub async fn check_on(&self, node: NodeId) {
        self.gossip.check_on(node).await;
    }

    /// Like [`Self::check_on`], but a node is down only if it misses two pings. The first may have
    /// used a dial or a connection from before the node restarted.
    pub async fn double_check_on(&self, node: NodeId) {
        self.check_on(node).await;
        if self.local.peers().is_down(node) {
            self.check_on(node).await;
        }
    }

    /// Returns once the nodes that are up have the result.
    pub async fn edit_map(
        &self,
        edit: impl Fn(&mut ClusterMap) -> Result<(), Refusal>,
    ) -> Result<ClusterMap, Refusal> {
        let group = self.local.replicas().led_map()?;
        loop {
            group.confirm().await.map_err(|_| DEPOSED)?;
            let logged = MapMachine::read(&group.view()).map_err(|error| {
                self.local.fail(error);
                DEPOSED
            })?;
            // Until the first edit the log is empty, and every node has the founding map.
            let present = logged.unwrap_or_else(|| (*self.local.map()).clone());
            let mut next = present.clone();
            edit(&mut next)?;
            if next != present {
                next.version += 1;
                if !group.propose(&next).await.map_err(|_| DEPOSED)? {
                    continue;
                }
            }
            self.maps.adopt(next.clone()).await;
            self.gossip.spread_map().await;
            return Ok(next);
        }
    }

    /// Spreads a map that an earlier leader committed and told nobody of.
    pub async fn publish_map(&self, group: &Group<MapMachine>) {
        loop {
            let logged = MapMachine::read(&group.view());
            match logged {
                Ok(Some(map)) => self.maps.adopt(map).await,
                Ok(None) => {}
                Err(error) => self.local.fail(error),
            }
            nap(PUBLISH_INTERVAL).await;
        }
    }

    pub async fn take_census(&self, whole: bool) -> Censuses {
        let map = self.local.map();
        let ask = |shard: ShardId| async move {
            let census = timeout(
                CENSUS_TIMEOUT,
                self.local.calls().ask_shard(shard, TakeCensus { whole }),
            )
            .await;
            (shard, census.ok().and_then(Result::ok))
        };
        join_all(map.shards.iter().map(|shard| ask(shard.id))).await
    }
}
