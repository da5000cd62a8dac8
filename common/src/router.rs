//! Finds the leader of a group, and follows it when it changes.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use thiserror::Error;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::address::Address;
use crate::fat_btree::{Atlas, Search};
use crate::identity::Identity;
use crate::ids::{GroupId, Ino, NodeId, ShardId, SnapshotId};
use crate::inode::{Attr, Name};
use crate::map::{ClusterMap, NodeInfo, Power};
use crate::transport::{Transport, TransportError};
use crate::wire::{
    Call, Found, FsError, GetAttr, GetLeader, GetMap, Lookup, MapRequest, NodeRequest, Refusal,
    Request, ShardRequest,
};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// Longer than a leader holds any request on purpose.
const SUSPECT_AFTER: Duration = Duration::from_millis(700);
const SECOND_OPINION_INTERVAL: Duration = Duration::from_millis(250);
const NODE_TIMEOUT: Duration = Duration::from_secs(4);
/// A seed that is down delays every command by this much.
const SEED_GRACE: Duration = Duration::from_millis(50);
const NODES_ASKED_AT_ONCE: usize = 4;

#[derive(Clone, Debug, Error)]
pub enum RouteError {
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("{0} does not answer")]
    Silent(Address),
    #[error("{0} is waiting for the other nodes of the new cluster to start")]
    Unfounded(Address),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("no node address was given")]
    NoAddress,
}

/// Exponential backoff, with jitter so that competing callers do not retry together.
pub struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(FIRST_PAUSE)
    }
}

impl Backoff {
    pub async fn pause(&mut self) {
        sleep(self.0.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        self.0 = (self.0 * 2).min(LONGEST_PAUSE);
    }
}

#[derive(Clone)]
pub struct Router {
    shared: Arc<Shared>,
    /// The snapshot that files are read from, if they are not the live ones.
    snapshot: Option<SnapshotId>,
    atlas: Arc<Mutex<Atlas>>,
}

struct Shared {
    transport: Transport,
    map: watch::Sender<Arc<ClusterMap>>,
    leaders: Mutex<HashMap<GroupId, NodeId>>,
    screen: OnceLock<Screen>,
}

/// Given our map and an offered one, says whether the offered one may replace ours.
type Screen = Box<dyn Fn(&ClusterMap, &ClusterMap) -> bool + Send + Sync>;

type MapFetches = FuturesUnordered<BoxFuture<'static, Result<(), RouteError>>>;

/// Leaves the others in `asks`.
async fn first_success(asks: &mut MapFetches) -> Result<(), RouteError> {
    let mut cause = RouteError::NoAddress;
    while let Some(result) = asks.next().await {
        let Err(error) = result else { return Ok(()) };
        // An error from a node that answered explains more than a timeout does.
        cause = std::cmp::max_by_key(error, cause, |error| match error {
            RouteError::NoAddress => 0,
            RouteError::Transport(error) if error.is_permanent() => 3,
            RouteError::Transport(_) | RouteError::Silent(_) => 1,
            RouteError::Unfounded(_) | RouteError::Refused(_) => 2,
        });
    }
    Err(cause)
}

impl Router {
    pub fn new(transport: Transport, map: ClusterMap) -> Self {
        transport.revoke(map.credentials.revoked());
        let map = watch::Sender::new(Arc::new(map));
        let shared = Arc::new(Shared {
            transport,
            map,
            leaders: Mutex::default(),
            screen: OnceLock::new(),
        });
        Self {
            shared,
            snapshot: None,
            atlas: Arc::default(),
        }
    }

    /// A router on the same connections, which reads files as the snapshot has them.
    pub fn at(&self, snapshot: SnapshotId) -> Self {
        Self {
            shared: self.shared.clone(),
            snapshot: Some(snapshot),
            atlas: Arc::default(),
        }
    }

    pub fn snapshot(&self) -> Option<SnapshotId> {
        self.snapshot
    }

    /// Fetches the newest map that the seeds have.
    pub async fn connect(identity: &Identity, seeds: &[Address]) -> Result<Self, RouteError> {
        let router = Self::new(Transport::client(identity)?, ClusterMap::default());
        let start = Instant::now();
        let mut asks = router.fetch_maps(seeds.iter());
        first_success(&mut asks).await?;
        if !asks.is_empty() {
            // The first to answer may be a node that was given up for lost, and knows of no living
            // one. A seed that is too slow to wait for can still put that right.
            let hearing = tokio::spawn(asks.count());
            let _ = timeout(start.elapsed().min(SUSPECT_AFTER) + SEED_GRACE, hearing).await;
        }
        router.transport().follow_renewals();
        Ok(router)
    }

    pub fn transport(&self) -> &Transport {
        &self.shared.transport
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.shared.map.borrow().clone()
    }

    pub fn watch_map(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.shared.map.subscribe()
    }

    /// From now on, takes only the maps that pass. Only the first call counts.
    pub fn screen_maps(
        &self,
        may_take: impl Fn(&ClusterMap, &ClusterMap) -> bool + Send + Sync + 'static,
    ) {
        self.shared.screen.get_or_init(|| Box::new(may_take));
    }

    /// Keeps the map if it is newer than ours.
    pub fn offer_map(&self, offered: ClusterMap) {
        if (self.shared.screen.get()).is_some_and(|may_take| !may_take(&self.map(), &offered)) {
            return;
        }
        self.transport().revoke(offered.credentials.revoked());
        self.shared.map.send_if_modified(|map| {
            let newer = offered.version > map.version;
            if newer {
                *map = Arc::new(offered);
            }
            newer
        });
    }

    pub async fn refresh_map(&self) -> Result<(), RouteError> {
        let map = self.map();
        let addresses = some_nodes(&map, None).into_iter().map(|node| &node.address);
        first_success(&mut self.fetch_maps(addresses)).await
    }

    fn fetch_maps<'a>(&self, from: impl Iterator<Item = &'a Address>) -> MapFetches {
        let fetch = |address: &Address| {
            let (router, address) = (self.clone(), address.clone());
            async move { router.fetch_map_from(&address).await }.boxed()
        };
        from.map(fetch).collect()
    }

    async fn fetch_map_from(&self, address: &Address) -> Result<(), RouteError> {
        match self.ask_address(address, GetMap).await {
            Ok(map) => {
                self.offer_map(map);
                Ok(())
            }
            Err(RouteError::Refused(Refusal::NotReady)) => {
                Err(RouteError::Unfounded(address.clone()))
            }
            Err(error) => Err(error),
        }
    }

    /// One try.
    pub async fn ask_node<C: Call<NodeRequest>>(
        &self,
        node: &NodeInfo,
        call: C,
    ) -> Result<C::Reply, RouteError> {
        self.ask_address(&node.address, call).await
    }

    /// One try, of a node that need not be in the map.
    pub async fn ask_address<C: Call<NodeRequest>>(
        &self,
        address: &Address,
        call: C,
    ) -> Result<C::Reply, RouteError> {
        let request = Request::Node(call.into());
        let reply = timeout(NODE_TIMEOUT, self.transport().call(address, &request)).await;
        Ok(reply.map_err(|_| RouteError::Silent(address.clone()))???)
    }

    /// Tries until the shard's leader answers, so the call must be safe to repeat.
    pub async fn ask_shard<C: Call<ShardRequest>>(
        &self,
        shard: ShardId,
        call: C,
    ) -> Result<C::Reply, Refusal> {
        let call: ShardRequest = call.into();
        let request = match self.snapshot.filter(|_| call.reads_files()) {
            Some(snapshot) => Request::InSnapshot(shard, snapshot, call),
            None => Request::Shard(shard, call),
        };
        self.ask_group(GroupId::Shard(shard), &request).await
    }

    /// Tries until the map's leader answers.
    pub async fn ask_map<C: Call<MapRequest>>(&self, call: C) -> Result<C::Reply, Refusal> {
        self.ask_group(GroupId::Map, &Request::Map(call.into()))
            .await
    }

    async fn ask_group<R: DeserializeOwned>(
        &self,
        group: GroupId,
        request: &Request,
    ) -> Result<R, Refusal> {
        self.ask_leader(group, |address| async move {
            self.transport().call(&address, request).await
        })
        .await
    }

    /// Makes `attempt` on one node after another until the group's leader has served it. A leader
    /// that is too old for the request is a [`Refusal::Rejected`].
    pub async fn ask_leader<R, F>(
        &self,
        group: GroupId,
        attempt: impl Fn(Address) -> F,
    ) -> Result<R, Refusal>
    where
        F: Future<Output = Result<Result<R, Refusal>, TransportError>>,
    {
        let mut backoff = Backoff::default();
        let mut redirected = false;
        loop {
            let map = self.map();
            let Some(target) = self.leader(group).and_then(|node| map.node(node)) else {
                self.shared.leaders.lock().remove(&group);
                // The group may be newer than our map. If this fails, the next round asks again.
                let _ = self.refresh_map().await;
                backoff.pause().await;
                continue;
            };
            let result = tokio::select! {
                biased;
                result = attempt(target.address.clone()) => result,
                other = self.await_other_leader(group, target.id) => Ok(Err(Refusal::NotLeader(Some(other)))),
            };
            let result = match result {
                // An old node cannot redirect a request that it was never sent.
                Err(error @ TransportError::RequestTooNew { .. }) => {
                    Ok(Err(match self.ask_node(target, GetLeader(group)).await {
                        Ok(Some(leader)) if leader == target.id => {
                            Refusal::Rejected(error.to_string())
                        }
                        opinion => Refusal::NotLeader(opinion.ok().flatten()),
                    }))
                }
                result => result,
            };
            match result {
                Ok(Err(Refusal::NotLeader(Some(leader)))) if leader != target.id => {
                    self.note_leader(group, leader);
                    if map
                        .node(leader)
                        .is_none_or(|node| node.holdings_asleep().is_some())
                    {
                        let _ = self.refresh_map().await;
                    }
                    if !std::mem::replace(&mut redirected, true) {
                        continue;
                    }
                }
                Ok(Err(Refusal::NotLeader(_) | Refusal::NotReady)) => {
                    self.try_next_node(&map, group, target.id)
                }
                Ok(reply) => return reply,
                Err(error) => {
                    tracing::debug!(%group, %error, "trying another node");
                    self.try_next_node(&map, group, target.id);
                }
            }
            backoff.pause().await;
        }
    }

    /// The best guess at the group's leader.
    pub fn leader(&self, group: GroupId) -> Option<NodeId> {
        let known = self.shared.leaders.lock().get(&group).copied();
        let known = known.filter(|node| {
            self.map()
                .node(*node)
                .is_none_or(|node| node.holdings_asleep().is_none())
        });
        known.or_else(|| {
            let map = self.map();
            match group {
                GroupId::Map => map.awake_nodes().next().map(|node| node.id),
                GroupId::Shard(shard) => {
                    let home = map.shard(shard)?.home;
                    let home = map.awake_nodes().find(|node| node.id == home);
                    home.or(map.awake_nodes().next()).map(|node| node.id)
                }
            }
        })
    }

    pub fn note_leader(&self, group: GroupId, leader: NodeId) {
        self.shared.leaders.lock().insert(group, leader);
    }

    fn try_next_node(&self, map: &ClusterMap, group: GroupId, failed: NodeId) {
        let next = map
            .awake_nodes()
            .find(|node| node.id > failed)
            .or(map.awake_nodes().next());
        // Another call may have found the leader meanwhile.
        if let Some(next) = next.filter(|_| self.leader(group) == Some(failed)) {
            self.note_leader(group, next.id);
        }
    }

    /// Returns once another node names a different leader, which is sooner than the connection
    /// to a dead or frozen one gives up.
    async fn await_other_leader(&self, group: GroupId, suspect: NodeId) -> NodeId {
        sleep(SUSPECT_AFTER).await;
        loop {
            // Whom to ask next depends on who is awake. If this fails, the next round tries again.
            let _ = timeout(SECOND_OPINION_INTERVAL, self.refresh_map()).await;
            let map = self.map();
            let others = some_nodes(&map, Some(suspect)).into_iter();
            let mut asks: FuturesUnordered<_> = others
                .map(|node| self.ask_node(node, GetLeader(group)))
                .collect();
            let round = async {
                while let Some(opinion) = asks.next().await {
                    if let Ok(Some(leader)) = opinion
                        && leader != suspect
                    {
                        return leader;
                    }
                }
                std::future::pending().await
            };
            if let Ok(leader) = timeout(SECOND_OPINION_INTERVAL, round).await {
                return leader;
            }
        }
    }

    pub fn atlas(&self) -> MutexGuard<'_, Atlas> {
        self.atlas.lock()
    }

    /// Takes no lease. For a spread directory, the reply names the part that holds the name.
    pub async fn look_up(&self, directory: Ino, name: &Name) -> Result<Found, Refusal> {
        let ask = |directory: Ino| {
            self.ask_shard(
                directory.shard(),
                Lookup {
                    caller: None,
                    directory,
                    name: name.clone(),
                },
            )
        };
        Search::new(self, directory, name).run(ask).await
    }

    /// The inode at a path from the root. Symbolic links are not followed.
    pub async fn resolve(&self, path: &[u8]) -> Result<Attr, Refusal> {
        let mut ino = Ino::ROOT;
        for name in path
            .split(|byte| *byte == b'/')
            .filter(|name| !matches!(*name, b"" | b"."))
        {
            ino = match name {
                b".." => {
                    self.ask_shard(ino.shard(), GetAttr { caller: None, ino })
                        .await?
                        .attr
                        .parent
                }
                _ => {
                    self.look_up(ino, &Bytes::copy_from_slice(name))
                        .await?
                        .entry
                        .ok_or(FsError::NotFound)?
                        .ino
                }
            };
        }
        Ok(self
            .ask_shard(ino.shard(), GetAttr { caller: None, ino })
            .await?
            .attr)
    }
}

fn some_nodes(map: &ClusterMap, except: Option<NodeId>) -> Vec<&NodeInfo> {
    let (awake, sleeping): (Vec<_>, Vec<_>) = map
        .present_nodes()
        .filter(|node| Some(node.id) != except)
        .partition(|node| node.power == Power::Awake);
    // One sleeping node is asked too, in case our map is old and it is now the only one up.
    [
        fastrand::choose_multiple(awake, NODES_ASKED_AT_ONCE),
        fastrand::choose_multiple(sleeping, 1),
    ]
    .concat()
}
