//! The mount's side of the protocol: a link to each shard, and blocks to and from their nodes.

mod claim_timer;
mod cut_short;
mod download;
mod link;
mod queue;
mod recalls;
mod upload;
mod write_behind;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use rdfs_common::clock::Instant;
use rdfs_common::ids::{BlockId, DiskId, Ino, MountId, NodeId, ShardId};
use rdfs_common::inode::Name;
use rdfs_common::router::Router;
use rdfs_common::wire::{Call, Caller, ShardRequest};
use tokio::sync::{Notify, oneshot};

pub use self::link::Link;
use crate::cache::Metadata;
use crate::error::Result;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// The kernel's caches, when there is a kernel.
pub trait Kernel: Send + Sync {
    /// Never blocks. False if the kernel does not have the inode.
    fn forget_attr(&self, ino: Ino) -> bool;
    /// The receiver gets a value once the name is forgotten, which may be never.
    fn forget_name(&self, directory: Ino, name: Name, until: Instant) -> oneshot::Receiver<()>;
    /// Blocks while a page is being read or written.
    fn forget_pages(&self, ino: Ino, from: u64);
}

type FenceHandler = Box<dyn Fn(ShardId) + Send + Sync>;

pub struct Remote {
    pub router: Router,
    pub cache: Mutex<Metadata>,
    pub kernel: OnceLock<Arc<dyn Kernel>>,
    /// For the placement of this mount's blocks.
    pub deadline: OnceLock<Duration>,
    pub mount: MountId,
    links: RwLock<HashMap<ShardId, Arc<Link>>>,
    /// The fate of a change that was cut short has become known.
    doubt_ended: Notify,
    /// Called between the end of one session and the start of the next.
    on_fenced: FenceHandler,
    /// Nodes that lately failed to serve a block, and when.
    failed_nodes: Mutex<HashMap<NodeId, Instant>>,
    /// How much has lately been read from each node.
    asked_bytes: Mutex<HashMap<NodeId, usize>>,
    /// Copies that are being reported to their shards.
    reported_copies: Arc<Mutex<HashSet<(BlockId, DiskId)>>>,
}

impl Remote {
    pub fn new(router: Router, cache_bytes: usize, on_fenced: FenceHandler) -> Arc<Self> {
        // Two mounts with one id would share a session, so this must not be a mere clock seed.
        let mount = MountId(std::hash::BuildHasher::hash_one(
            &std::hash::RandomState::new(),
            std::process::id(),
        ));
        let cache = match router.snapshot() {
            Some(_) => Metadata::of_snapshot(cache_bytes),
            None => Metadata::new(cache_bytes),
        };
        Arc::new(Self {
            router,
            cache: Mutex::new(cache),
            kernel: OnceLock::new(),
            deadline: OnceLock::new(),
            mount,
            links: RwLock::default(),
            doubt_ended: Notify::new(),
            on_fenced,
            failed_nodes: Mutex::default(),
            asked_bytes: Mutex::default(),
            reported_copies: Arc::default(),
        })
    }

    /// A shard gets a link, and so a session, only once it is used.
    pub fn link(self: &Arc<Self>, shard: ShardId) -> Arc<Link> {
        // Reading a snapshot takes no session.
        if self.router.snapshot().is_some() {
            return Link::idle(self.clone(), shard);
        }
        if let Some(link) = self.links.read().get(&shard) {
            return link.clone();
        }
        self.links
            .write()
            .entry(shard)
            .or_insert_with(|| Link::start(self.clone(), shard))
            .clone()
    }

    /// Reads an inode from its shard, once that has all that we did to it.
    pub async fn fetch<C: Call<ShardRequest>, T>(
        self: &Arc<Self>,
        ino: Ino,
        call: impl FnOnce(Option<Caller>) -> C,
        absorb: impl FnOnce(&mut Metadata, C::Reply) -> T,
    ) -> Result<T> {
        self.link(ino.shard()).catch_up(ino).await;
        self.fetch_now(ino.shard(), call, absorb).await
    }

    pub fn links(&self) -> Vec<Arc<Link>> {
        self.links.read().values().cloned().collect()
    }

    /// Reads from a shard as its session's holder, and takes the reply into the cache.
    pub async fn fetch_now<C: Call<ShardRequest>, T>(
        self: &Arc<Self>,
        shard: ShardId,
        call: impl FnOnce(Option<Caller>) -> C,
        absorb: impl FnOnce(&mut Metadata, C::Reply) -> T,
    ) -> Result<T> {
        let caller = match self.router.snapshot() {
            Some(_) => None,
            None => Some(self.link(shard).caller().await),
        };
        let reply = self.router.ask_shard(shard, call(caller)).await?;
        let mut cache = self.cache.lock();
        cache.trim(Instant::now());
        Ok(absorb(&mut cache, reply))
    }

    /// Ends every session, so that no shard has to wait for this mount's leases or locks to lapse.
    pub async fn close(&self) {
        let links: Vec<Arc<Link>> = self.links.write().drain().map(|(_, link)| link).collect();
        // A shard that misses this fences the session in its own time.
        let _ = tokio::time::timeout(
            CLOSE_TIMEOUT,
            join_all(links.iter().map(|link| link.close())),
        )
        .await;
        self.router.transport().close().await;
    }
}
