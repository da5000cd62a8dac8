//! The handles that all components of a node share.

use std::sync::Arc;
use std::time::Duration;

use rdfs_common::environment::unblock;
use rdfs_common::ids::DiskId;
use rdfs_common::map::{ClusterMap, Power};
use rdfs_common::router::Router;
use rdfs_common::wire::Refusal;
use tokio::sync::mpsc;

use super::blocks::BlockService;
use super::blocks::load::Load;
use super::blocks::meter::Meter;
use super::calls::Calls;
use super::peers::Peers;
use super::problems::Problems;
use super::replicas::Replicas;
use super::throttle::Throttle;
use crate::consensus::Addresses;
use crate::error::NodeError;
use crate::policy::ClusterView;
use crate::storage::Database;
use crate::storage::blocks::BlockStore;

/// It only lends what it holds. Logic and state belong to the components.
pub struct Local {
    disk: DiskId,
    router: Router,
    peers: Arc<Peers>,
    calls: Calls,
    replicas: Replicas,
    database: Database,
    store: Arc<BlockStore>,
    blocks: BlockService,
    throttle: Throttle,
    problems: Problems,
    failures: mpsc::Sender<NodeError>,
}

impl Local {
    /// The first error that is given to [`Self::fail`] goes to `failures`.
    pub fn new(
        disk: DiskId,
        router: Router,
        database: Database,
        store: BlockStore,
        failures: mpsc::Sender<NodeError>,
    ) -> Self {
        let (peers, store) = (Arc::new(Peers::default()), Arc::new(store));
        let transport = router.transport().clone();
        Self {
            disk,
            calls: Calls::new(disk.node(), router.clone(), peers.clone()),
            replicas: Replicas::new(disk, peers.clone()),
            blocks: BlockService::new(store.clone(), disk, transport, addresses(&router)),
            router,
            peers,
            database,
            store,
            throttle: Throttle::default(),
            problems: Problems::default(),
            failures,
        }
    }

    pub fn disk(&self) -> DiskId {
        self.disk
    }

    /// The newest cluster map that this node knows.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.router.map()
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    pub fn calls(&self) -> &Calls {
        &self.calls
    }

    pub fn replicas(&self) -> &Replicas {
        &self.replicas
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    pub fn store(&self) -> &BlockStore {
        &self.store
    }

    pub fn blocks(&self) -> &BlockService {
        &self.blocks
    }

    pub fn load(&self) -> &Load {
        &self.blocks.load
    }

    pub fn meter(&self) -> &Meter {
        &self.blocks.meter
    }

    pub fn throttle(&self) -> &Throttle {
        &self.throttle
    }

    pub fn problems(&self) -> &Problems {
        &self.problems
    }

    /// Stops the node: its stored state can no longer be trusted.
    pub fn fail(&self, error: impl Into<NodeError>) {
        // If the channel is full, an earlier failure is stopping it already.
        let _ = self.failures.try_send(error.into());
    }

    /// Runs disk work, provided that this is still the disk that the caller means.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        disk: DiskId,
        work: impl FnOnce(&BlockStore) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        if disk != self.disk {
            return Err(Refusal::NotReady);
        }
        let store = self.store.clone();
        unblock(move || work(&store))
            .await
            .map_err(|_| Refusal::NotReady)
    }
}

/// The cluster as it will be in a minute, unless a node comes or goes. A repair that starts by then
/// counts as pending already.
pub fn imminent_view(local: &Local) -> Arc<ClusterView> {
    local.peers.foresee(&local.map(), Duration::from_secs(60))
}

/// Looks up where each disk's node listens. A sleeping node has no address.
pub fn addresses(router: &Router) -> Addresses {
    let maps = router.watch_map();
    Arc::new(move |disk: DiskId| {
        maps.borrow()
            .holder(disk)
            .filter(|node| !matches!(node.power, Power::Asleep(_)))
            .map(|node| node.address.clone())
    })
}
