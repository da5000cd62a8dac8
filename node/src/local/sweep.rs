//! Finds block files that no shard lists: those of writes that were never committed, and those
//! that a node kept when its database was rebuilt. Only the shard decides what becomes of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rdfs_common::beat::nap;
use rdfs_common::ids::{BlockId, ShardId};
use rdfs_common::wire::Refusal;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::context::Local;
use crate::job::{Backlog, Job, LastError, Obstacle, Outcome};
use crate::peer_wire::FindStrays;
use crate::storage::blocks::{BUCKETS, BlockStore};

const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const MIN_INTERVAL: Duration = Duration::from_secs(5);
/// Sweeping takes about this share of the time at most.
const REST_PER_SWEEP: u32 = 100;
const BLOCKS_PER_QUESTION: usize = 1024;
const SHARD_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Sweeper {
    local: Arc<Local>,
    has_offered_blocks: AtomicBool,
    sweeping: Mutex<()>,
    /// The files that the last sweep had to leave for later.
    undecided: AtomicU64,
    failures: LastError,
}

impl Sweeper {
    pub fn new(local: Arc<Local>) -> Self {
        Self {
            local,
            has_offered_blocks: AtomicBool::new(false),
            sweeping: Mutex::default(),
            undecided: AtomicU64::new(0),
            failures: LastError::default(),
        }
    }

    /// Whether every shard has been told of its blocks on this disk since the node started.
    pub fn has_offered_blocks(&self) -> bool {
        self.has_offered_blocks.load(Ordering::Relaxed)
    }

    /// For when the shards may go back to a state that does not list some of this disk's blocks.
    pub fn offer_blocks_again(&self) {
        self.has_offered_blocks.store(false, Ordering::Relaxed);
        self.local.store().request_sweep();
    }

    /// Leaves the disk alone unless blocks have arrived since the last sweep that settled all.
    pub async fn sweep(&self) {
        let _one_at_a_time = self.sweeping.lock().await;
        if self
            .local
            .map()
            .holder(self.local.disk())
            .is_none_or(|node| node.holdings_asleep().is_some())
            || !self.local.store().take_sweep_request()
        {
            return;
        }
        let mut waiting: BTreeMap<ShardId, Vec<BlockId>> = BTreeMap::new();
        let mut silent = BTreeSet::new();
        let (mut undecided, mut outcome) = (0, Ok(()));
        for bucket in 0..BUCKETS {
            let list = move |store: &BlockStore| {
                store
                    .list(bucket)?
                    .map(|file| Ok(file?.0))
                    .collect::<std::io::Result<Vec<BlockId>>>()
            };
            match self.local.on_disk(self.local.disk(), list).await {
                Ok(Ok(blocks)) => blocks
                    .into_iter()
                    .for_each(|block| waiting.entry(block.shard).or_default().push(block)),
                _ => {
                    outcome = Err(Obstacle::Other(
                        "a directory of blocks cannot be listed".into(),
                    ))
                }
            }
            for (&shard, blocks) in waiting
                .iter_mut()
                .filter(|(_, blocks)| bucket == BUCKETS - 1 || blocks.len() >= BLOCKS_PER_QUESTION)
            {
                for some in std::mem::take(blocks).chunks(BLOCKS_PER_QUESTION) {
                    let answer = if silent.contains(&shard) {
                        None
                    } else {
                        self.ask_about(shard, some).await
                    };
                    silent.extend(answer.is_none().then_some(shard));
                    undecided += answer.unwrap_or(some.len() as u64);
                }
            }
        }
        if undecided > 0 || outcome.is_err() {
            self.local.store().request_sweep();
        }
        self.undecided.store(undecided, Ordering::Relaxed);
        self.failures
            .note(outcome.and(silent.is_empty().then_some(()).ok_or(Obstacle::ShardSilent)));
        self.has_offered_blocks
            .fetch_or(silent.is_empty(), Ordering::Relaxed);
    }

    /// How many of them the shard has left undecided; `None` if it does not answer.
    async fn ask_about(&self, shard: ShardId, blocks: &[BlockId]) -> Option<u64> {
        // A file of a shard that does not exist is nobody's to judge, and nothing to wait for.
        if self.local.map().shard(shard).is_none() {
            return Some(blocks.len() as u64);
        }
        loop {
            let call = FindStrays {
                disk: self.local.disk(),
                blocks: blocks.to_vec(),
            };
            let (progress, undecided) =
                timeout(SHARD_TIMEOUT, self.local.calls().ask_shard(shard, call))
                    .await
                    .ok()?
                    .ok()?;
            if progress == 0 || undecided == 0 {
                return Some(undecided);
            }
        }
    }
}

impl Job for Sweeper {
    const NAME: &'static str = "sweep";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        Ok(Backlog::waiting(self.undecided.load(Ordering::Relaxed)))
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        let start = Instant::now();
        self.sweep().await;
        let took = start.elapsed().min(SHARD_TIMEOUT);
        // Until then, this disk may have the only copies of blocks that count as lost.
        nap(match self.has_offered_blocks() {
            true => (took * REST_PER_SWEEP).max(MIN_INTERVAL),
            false => took.max(FIRST_INTERVAL),
        })
        .await;
        Ok(Ok(()))
    }

    fn failures(&self) -> Option<&LastError> {
        Some(&self.failures)
    }
}
