//! A running node: its parts, and its life from start to stop.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::RwLock;
use rdfs_common::address::Address;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::{Identity, IdentityError, Role};
use rdfs_common::ids::{DiskId, GroupId, NodeId, ShardId};
use rdfs_common::map::Power;
use rdfs_common::router::Router;
use rdfs_common::transport::{Transport, TransportError};
use rdfs_common::wire::Refusal;
use thiserror::Error;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::timeout;

use crate::admission::{Admission, records};
use crate::consensus::{Consensus, ConsensusError, Group, discard_diverged};
use crate::map_machine::MapMachine;
use crate::namespace::Namespace;
use crate::policy::history::may_adopt;
use crate::recovery::{open_database, remember_nodes};
use crate::service::blocks::BlockService;
use crate::service::cluster_map::stored_map;
use crate::service::peers::Peers;
use crate::service::recover::finish_recovery;
use crate::service::tenure::Tenure;
use crate::service::throttle::Throttle;
use crate::service::vitals::Watch;
use crate::storage::blocks::BlockStore;
use crate::storage::data_dir::Kept;
use crate::storage::{DataDir, DataDirError, Database, DatabaseError, Owner};
use crate::table::{Machine, TableError};
use crate::workers::comparing::recall_undecided;
use crate::workers::kept::warn_of_kept;
use crate::workers::shrinking::shrink_database_when_full;

/// How long a request waits for a leader that has just been elected to take office.
const OFFICE_PATIENCE: Duration = Duration::from_millis(500);
const WANTED_REPLICAS: usize = 256;
/// A file in the data directory of a node whose process has exited in order to sleep.
pub const ASLEEP_MARKER: &str = "asleep";
const STOP_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Error)]
pub enum NodeError {
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error("{0} is not a node's certificate")]
    NotANode(String),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: Address, cause: String },
    #[error(transparent)]
    DataDir(#[from] DataDirError),
    #[error(transparent)]
    Unopened(DatabaseError),
    #[error(transparent)]
    Database(#[from] DatabaseError),
    #[error("cannot open the block store: {0}")]
    Blocks(String),
    #[error(transparent)]
    Consensus(#[from] ConsensusError),
    #[error(transparent)]
    Table(#[from] TableError),
    #[error("the replica of {group} stopped: {cause}")]
    Replica { group: GroupId, cause: String },
    #[error("a task crashed: {0}")]
    Crashed(String),
    #[error("this node belongs to a second cluster that was founded with the same credentials")]
    FoundedTwice,
    #[error(
        "this node's data directory holds another file system than that of {0}. Nodes that all \
         start without their disks found a new one. Keep every data directory: stop all nodes, \
         mount each one's own disk, and start them again"
    )]
    OtherFileSystem(String),
    #[error("this node is to recover groups from its own state")]
    Recovering,
    #[error("this node has been removed from the cluster")]
    Removed,
}

impl NodeError {
    /// The storage failed under a running node. Opening it afresh finds out whether it is full or
    /// damaged, and the node recovers from both.
    pub fn calls_for_restart(&self) -> bool {
        matches!(
            self,
            Self::Recovering
                | Self::Database(_)
                | Self::Consensus(_)
                | Self::Table(_)
                | Self::Replica { .. }
        )
    }
}

pub struct Replica {
    pub group: Group<Namespace>,
    pub tenure: watch::Sender<Option<Arc<Tenure>>>,
}

pub struct Node {
    pub disk: DiskId,
    pub router: Router,
    pub peers: Peers,
    pub database: Database,
    pub consensus: Consensus,
    pub admission: Admission,
    pub store: Arc<BlockStore>,
    pub blocks: BlockService,
    pub replicas: RwLock<HashMap<ShardId, Arc<Replica>>>,
    pub map_group: RwLock<Option<Group<MapMachine>>>,
    pub adopting: tokio::sync::Mutex<()>,
    pub throttle: Throttle,
    pub blocks_to_rebalance: AtomicU64,
    pub database_check_wanted: Notify,
    /// Blocks may have arrived that no shard lists.
    pub unswept: AtomicBool,
    /// Since it started, every shard has been told of its blocks on this disk.
    pub has_offered_blocks: AtomicBool,
    pub sweeping: tokio::sync::Mutex<()>,
    /// Held while a table is staged for a restore, or an order to recover is stored.
    pub staging: tokio::sync::Mutex<()>,
    /// The one that it started with.
    pub identity: Identity,
    pub watch: Watch,
    /// As of the last census.
    pub stranded_blocks: AtomicU64,
    pub dozing: AtomicBool,
    pub sleep_ordered: Notify,
    wanted_replicas: mpsc::Sender<GroupId>,
    failures: mpsc::Sender<NodeError>,
}

/// Runs a node until `shutdown` resolves, or until it cannot go on safely. With `suspect`, it
/// checks its whole database first.
pub async fn run(
    config: NodeConfig,
    suspect: bool,
    shutdown: impl Future<Output = ()>,
) -> Result<(), NodeError> {
    let identity = Identity::load(&config.credentials)?;
    if identity.peer().role != Role::Node {
        return Err(NodeError::NotANode(
            config.credentials.certificate.display().to_string(),
        ));
    }
    // The port comes before the data directory, so that a busy one leaves the disk untouched.
    let transport = Transport::server(&identity, listen_address(&config.listen).await?)?;
    transport.follow_renewals();
    let owner = Owner {
        cluster_id: identity.cluster_id(),
        node: config.id,
        name: config.name.clone(),
    };
    let mut directory = DataDir::open(&config.data, &owner)?;
    let mut shutdown = std::pin::pin!(shutdown);
    let database = tokio::select! {
        database = open_database(&config, &identity, &mut directory, suspect) => database.map_err(NodeError::Unopened)?,
        () = &mut shutdown => return Ok(()),
    };
    let store = BlockStore::open(&directory.blocks_path())
        .map_err(|error| NodeError::Blocks(error.to_string()))?;

    let (disk, store) = (directory.disk(), Arc::new(store));
    let admission = Admission::open(&database)?;
    discard_diverged(&database, || directory.path_for(Kept::Diverged))?;
    finish_recovery(&database, disk)?;
    // A hint for whoever starts nodes. If it is wrong, the cluster wakes the node or sends it back.
    let asleep_marker = config.data.join(ASLEEP_MARKER);
    let _ = std::fs::remove_file(&asleep_marker);
    let router = Router::new(transport.clone(), stored_map(&database)?);
    router.screen_maps(move |ours, theirs| may_adopt(ours, theirs, disk));
    let maps = router.watch_map();
    let addresses = Arc::new(move |disk: DiskId| {
        maps.borrow()
            .holder(disk)
            .filter(|node| !matches!(node.power, Power::Asleep(_)))
            .map(|node| node.address.clone())
    });
    let gate = Arc::new(admission.gate(router.watch_map()));
    let (wanted_replicas, wanted) = mpsc::channel(WANTED_REPLICAS);
    let (failures, mut failed) = mpsc::channel(1);
    let node = Arc::new(Node {
        disk,
        router,
        peers: Peers::default(),
        consensus: Consensus::gated(
            database.clone(),
            disk,
            transport.clone(),
            addresses.clone(),
            gate,
        ),
        admission,
        database,
        blocks: BlockService::new(store.clone(), disk, transport.clone(), addresses),
        store,
        replicas: RwLock::default(),
        map_group: RwLock::default(),
        adopting: tokio::sync::Mutex::default(),
        throttle: Throttle::default(),
        blocks_to_rebalance: AtomicU64::new(0),
        database_check_wanted: Notify::new(),
        unswept: AtomicBool::new(true),
        has_offered_blocks: AtomicBool::new(false),
        sweeping: tokio::sync::Mutex::default(),
        staging: tokio::sync::Mutex::default(),
        identity,
        watch: Watch::new(&config),
        stranded_blocks: AtomicU64::new(0),
        dozing: AtomicBool::new(false),
        sleep_ordered: Notify::new(),
        wanted_replicas,
        failures,
    });
    recall_undecided(&node)?;

    let server = node.clone();
    let serve = transport
        .serve(move |peer, request, stream| server.clone().dispatch(peer, request, stream));
    let live = async {
        node.join(&config.seeds, config.founding.as_ref()).await;
        let replicas = async {
            node.admission.await_opening(&node).await;
            node.clone().run_replicas(wanted).await
        };
        tokio::select! {
            error = Admission::run(node.clone()) => Err(error),
            () = node.clone().watch_peers() => Ok(()),
            () = node.scrub_database() => Ok(()),
            () = remember_nodes(&node.router, &config.data) => Ok(()),
            () = warn_of_kept(&node.watch.problems, &config.data) => Ok(()),
            () = node.rest_when_quiet() => Ok(()),
            () = node.wake_those_called(&config.power) => Ok(()),
            () = node.sleep_when_ordered(&config.power) => {
                let _ = std::fs::write(&asleep_marker, "");
                Ok(())
            }
            () = node.sweep_now_and_then() => Ok(()),
            () = node.enrol_callers() => Ok(()),
            error = shrink_database_when_full(&node) => Err(error.into()),
            error = node.keep_place() => Err(error),
            error = replicas => Err(error),
        }
    };
    let result = tokio::select! {
        () = shutdown => Ok(()),
        () = serve => Ok(()),
        Some(error) = failed.recv() => Err(error),
        result = live => result,
    };
    transport.close().await;
    // A replica whose storage has failed may never finish stopping.
    let _ = timeout(STOP_PATIENCE, node.stop_replicas()).await;
    if let Err(NodeError::Database(DatabaseError::Outdated(how))) = result {
        records::mark_outdated(&node.database, how)?;
    }
    result
}

async fn listen_address(address: &Address) -> Result<std::net::SocketAddr, NodeError> {
    let failed = |cause: String| NodeError::Listen {
        address: address.clone(),
        cause,
    };
    let resolved = address
        .resolve()
        .await
        .map_err(|error| failed(error.to_string()))?;
    resolved
        .into_iter()
        .next()
        .ok_or_else(|| failed("the name has no address".into()))
}

impl Node {
    /// Stops the node: its stored state can no longer be trusted.
    pub fn fail(&self, error: impl Into<NodeError>) {
        // If the channel is full, an earlier failure is stopping it already.
        let _ = self.failures.try_send(error.into());
    }

    pub fn want_replica(&self, group: GroupId) {
        // If the channel is full, the group's leader will ask again.
        let _ = self.wanted_replicas.try_send(group);
    }

    async fn stop_replicas(&self) {
        let replicas = std::mem::take(&mut *self.replicas.write());
        let map_group = self.map_group.write().take();
        for replica in replicas.into_values() {
            replica.group.shutdown().await;
        }
        if let Some(group) = map_group {
            group.shutdown().await;
        }
    }

    pub fn replica(&self, shard: ShardId) -> Option<Arc<Replica>> {
        self.replicas.read().get(&shard).cloned()
    }

    /// Who leads a group: as our replica knows, or else as the others have said.
    pub fn leader_of(&self, id: GroupId) -> Option<NodeId> {
        fn known<M: Machine>(group: &Group<M>, disk: DiskId) -> Option<Option<DiskId>> {
            group
                .members()
                .voters
                .contains(&disk)
                .then(|| group.leadership().borrow().leader)
        }
        let as_voter = match id {
            GroupId::Map => self
                .map_group
                .read()
                .as_ref()
                .and_then(|group| known(group, self.disk)),
            GroupId::Shard(shard) => self
                .replica(shard)
                .and_then(|replica| known(&replica.group, self.disk)),
        };
        let leader = as_voter.map_or_else(
            || self.peers.claimant(id),
            |leader| leader.map(DiskId::node),
        );
        leader.filter(|leader| *leader == self.disk.node() || !self.peers.is_down(*leader))
    }

    /// Our tenure as the shard's leader, or the way to whoever has it.
    pub async fn tenure(&self, shard: ShardId) -> Result<Arc<Tenure>, Refusal> {
        if let Some(replica) = self.replica(shard) {
            if let Some(tenure) = replica.tenure.borrow().clone() {
                return Ok(tenure);
            }
            if replica.group.leadership().borrow().leader == Some(self.disk) {
                let mut office = replica.tenure.subscribe();
                let _ = timeout(OFFICE_PATIENCE, office.wait_for(Option::is_some)).await;
                return office.borrow().clone().ok_or(Refusal::NotReady);
            }
        }
        Err(Refusal::NotLeader(self.leader_of(GroupId::Shard(shard))))
    }

    pub fn tenures(&self) -> Vec<Arc<Tenure>> {
        self.replicas
            .read()
            .values()
            .filter_map(|replica| replica.tenure.borrow().clone())
            .collect()
    }

    /// The map's group if we lead it, or the way to whoever does.
    pub fn led_map(&self) -> Result<Group<MapMachine>, Refusal> {
        let group = self.map_group.read().clone();
        let led = group.filter(|group| group.leadership().borrow().leader == Some(self.disk));
        led.ok_or_else(|| Refusal::NotLeader(self.leader_of(GroupId::Map)))
    }
}
