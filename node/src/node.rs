//! A running node: its components, and its life from start to stop.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use rdfs_common::address::Address;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::{Identity, Role};
use rdfs_common::ids::GroupId;
use rdfs_common::router::Router;
use rdfs_common::transport::Transport;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::admin::recovery::{Recovery, finish_recovery};
use crate::admin::report::Reporter;
use crate::cluster::leader::MapLeader;
use crate::cluster::running::{MapService, run_map};
use crate::consensus::{Consensus, HandOver, discard_diverged};
use crate::dispatch::Dispatcher;
use crate::error::NodeError;
use crate::job::Jobs;
use crate::local::admission::Admission;
use crate::local::comparing::recall_undecided;
use crate::local::context::{Local, addresses};
use crate::local::database_scrub::DatabaseScrub;
use crate::local::drops::Drops;
use crate::local::enrolment::enrol_callers;
use crate::local::gossip::Gossip;
use crate::local::idle::shed_memory_when_idle;
use crate::local::kept::warn_of_kept;
use crate::local::leading::WhileLeading;
use crate::local::maps::{MapStore, enforce_level, screen_maps, stored_map};
use crate::local::metrics::Metrics;
use crate::local::opening::{open_database, remember_nodes};
use crate::local::power::sleeping::Sleeper;
use crate::local::power::waking::wake_those_called;
use crate::local::shrinking::shrink_database_when_full;
use crate::local::sweep::Sweeper;
use crate::local::usage::UsageCache;
use crate::shard::running::Shards;
use crate::storage::blocks::BlockStore;
use crate::storage::data_dir::Kept;
use crate::storage::disk::{self, Access};
use crate::storage::runs::{self, Own};
use crate::storage::{DataDir, DatabaseError, Owner};

const WANTED_REPLICAS: usize = 256;
/// A file in the data directory of a node whose process has exited in order to sleep.
pub const ASLEEP_MARKER: &str = "asleep";
const STOP_PATIENCE: Duration = Duration::from_secs(5);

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

    let disk = directory.disk();
    let own_runs = runs::begin_run(&database)?;
    discard_diverged(&database, || directory.path_for(Kept::Diverged))?;
    finish_recovery(&database, disk)?;
    // A hint for whoever starts nodes. If it is wrong, the cluster wakes the node or sends it back.
    let _ = disk::disk().remove_file(&config.data.join(ASLEEP_MARKER));
    let router = Router::new(transport.clone(), stored_map(&database)?);
    enforce_level(&config.data, &transport, &router.map())?;
    screen_maps(&router, disk);
    let (failures, mut failed) = mpsc::channel(1);
    let local = Arc::new(Local::new(disk, router, database, store, failures));
    recall_undecided(&local)?;

    let (wanted_replicas, wanted) = mpsc::channel(WANTED_REPLICAS);
    let (node, dispatcher) =
        Node::assemble(config, identity, local.clone(), own_runs, wanted_replicas);
    let serve = transport
        .serve(move |peer, request, stream| dispatcher.clone().dispatch(peer, request, stream));
    let mut was_told_to_stop = false;
    let leave = async {
        shutdown.await;
        was_told_to_stop = true;
        node.hand_over().await;
    };
    let result = tokio::select! {
        () = leave => Ok(()),
        () = serve => Ok(()),
        Some(error) = failed.recv() => Err(error),
        error = local.database().failure() => Err(error.into()),
        result = node.live(wanted) => result,
    };
    transport.close().await;
    // A replica whose storage has failed may never finish stopping.
    let _ = timeout(STOP_PATIENCE, local.replicas().stop()).await;
    if let Err(NodeError::Database(DatabaseError::Outdated(how))) = result {
        runs::mark_outdated(local.database(), how)?;
    }
    match result {
        // The hand-over writes, and may be the first to find the disk full.
        Err(error) if was_told_to_stop && error.calls_for_restart() => {
            tracing::warn!("{error}");
            Ok(())
        }
        result => result,
    }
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

/// The components that work in the background.
struct Node {
    config: NodeConfig,
    local: Arc<Local>,
    consensus: Consensus,
    admission: Arc<Admission>,
    gossip: Arc<Gossip>,
    sleeper: Arc<Sleeper>,
    jobs: Arc<Jobs>,
    shards: Arc<Shards>,
    map_leader: Arc<MapLeader>,
    map_service: Arc<WhileLeading<MapService>>,
}

impl Node {
    /// Each component is given only those that were made before it.
    fn assemble(
        config: NodeConfig,
        identity: Identity,
        local: Arc<Local>,
        own_runs: Own,
        wanted_replicas: mpsc::Sender<GroupId>,
    ) -> (Arc<Self>, Arc<Dispatcher>) {
        let maps = Arc::new(MapStore::new(
            local.clone(),
            identity.clone(),
            config.data.clone(),
        ));
        let admission = Arc::new(Admission::new(local.clone(), maps.clone(), own_runs));
        let consensus = Consensus::gated(
            local.database().clone(),
            local.disk(),
            local.router().transport().clone(),
            addresses(local.router()),
            Arc::new(admission.gate()),
        );
        let sleeper = Arc::new(Sleeper::new(local.clone(), maps.clone()));
        let sweeper = Arc::new(Sweeper::new(local.clone()));
        let database_scrub = Arc::new(DatabaseScrub::new(local.clone()));
        let metrics = Arc::new(Metrics::new(&config));
        let shards = Arc::new(Shards::new(local.clone()));
        let map_service = Arc::new(WhileLeading::default());
        let jobs = Jobs::default()
            .with::<Sweeper>(sweeper.clone())
            .with::<DatabaseScrub>(database_scrub.clone());
        let jobs = Arc::new(jobs);
        let reporter = Arc::new(Reporter {
            local: local.clone(),
            shards: shards.clone(),
            map_service: map_service.clone(),
            node_jobs: jobs.clone(),
            sleeper: sleeper.clone(),
            sweeper: sweeper.clone(),
            metrics: metrics.clone(),
        });
        let own_reporter = reporter.clone();
        let own_report = Box::new(move || own_reporter.report());
        let gossip = Arc::new(Gossip::new(local.clone(), maps.clone(), own_report));
        let map_leader = Arc::new(MapLeader::new(local.clone(), maps.clone(), gossip.clone()));
        let dispatcher = Dispatcher {
            local: local.clone(),
            identity,
            consensus: consensus.clone(),
            wanted_replicas,
            admission: admission.clone(),
            gossip: gossip.clone(),
            sleeper: sleeper.clone(),
            sweeper: sweeper.clone(),
            drops: Drops::new(local.clone()),
            database_scrub,
            metrics,
            usage: UsageCache::default(),
            shards: shards.clone(),
            map_leader: map_leader.clone(),
            reporter,
            recovery: Recovery::new(local.clone(), maps, sweeper.clone()),
        };
        let node = Self {
            config,
            local,
            consensus,
            admission,
            gossip,
            sleeper,
            jobs,
            shards,
            map_leader,
            map_service,
        };
        (Arc::new(node), Arc::new(dispatcher))
    }

    /// Joins the cluster, and works until the node is to sleep or cannot go on.
    async fn live(self: &Arc<Self>, wanted: mpsc::Receiver<GroupId>) -> Result<(), NodeError> {
        let (config, local) = (&self.config, &*self.local);
        self.gossip
            .join(&config.seeds, config.founding.as_ref())
            .await;
        let replicas = async {
            self.admission.await_opening().await;
            self.clone().run_replicas(wanted).await
        };
        let shed_leases = || {
            for service in self.shards.all_led() {
                service.leader().leases().shed_memory();
            }
        };
        tokio::select! {
            error = self.admission.clone().run() => Err(error),
            () = self.gossip.clone().watch_peers() => Ok(()),
            _ = self.jobs.run() => Ok(()),
            () = remember_nodes(local.router(), &config.data) => Ok(()),
            () = warn_of_kept(local.problems(), &config.data) => Ok(()),
            () = shed_memory_when_idle(local, shed_leases) => Ok(()),
            () = wake_those_called(local, &config.power) => Ok(()),
            () = self.sleeper.sleep_when_ordered(&config.power) => {
                let _ = disk::disk().open(&config.data.join(ASLEEP_MARKER), Access::Replace);
                Ok(())
            }
            () = enrol_callers(local) => Ok(()),
            error = shrink_database_when_full(local) => Err(error.into()),
            error = self.gossip.keep_place() => Err(error),
            error = replicas => Err(error),
        }
    }

    /// Passes on what this node leads, so that nobody waits for an election when it stops.
    async fn hand_over(&self) {
        for (group, outcome) in self.consensus.hand_over().await {
            match outcome {
                HandOver::Needless | HandOver::NoHeir => {}
                HandOver::Done(disk) => tracing::info!("{group} is now led by {disk}"),
                HandOver::TimedOut => {
                    tracing::warn!(
                        "could not hand over {group} in time; the other nodes will elect a leader"
                    )
                }
            }
        }
    }

    /// Opens the groups that have state here, that we are a founder of, or that ask for us.
    async fn run_replicas(self: Arc<Self>, mut wanted: mpsc::Receiver<GroupId>) -> NodeError {
        let mut due = match self.local.database().groups() {
            Ok(groups) => groups,
            Err(error) => return error.into(),
        };
        let mut maps = self.local.router().watch_map();
        maps.mark_changed();
        let mut opened = HashSet::new();
        let mut replicas = JoinSet::new();
        loop {
            for id in due.drain(..).filter(|id| opened.insert(*id)) {
                replicas.spawn(self.clone().run_replica(id));
            }
            tokio::select! {
                Some(id) = wanted.recv() => due.extend(self.local.map().founders_of(id).map(|_| id)),
                Ok(()) = maps.changed() => {
                    let map = self.local.map();
                    let groups = map.shards.iter().map(|shard| GroupId::Shard(shard.id)).chain([GroupId::Map]);
                    due.extend(groups.filter(|id| map.founders_of(*id).is_some_and(|disks| disks.contains(&self.local.disk()))));
                }
                Some(ended) = replicas.join_next() => {
                    return ended.unwrap_or_else(|error| NodeError::Crashed(error.to_string()));
                }
            }
        }
    }

    async fn run_replica(self: Arc<Self>, id: GroupId) -> NodeError {
        let Err(error) = match id {
            GroupId::Map => run_map(&self.map_leader, &self.consensus, &self.map_service).await,
            GroupId::Shard(shard) => self.shards.run(&self.consensus, shard).await,
        };
        error
    }
}
