//! Finds block files that no shard lists: those of writes that were never committed, and those
//! that a node kept when its database was rebuilt. Only the shard decides what becomes of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdfs_common::beat::nap;
use rdfs_common::ids::{BlockId, SessionId, ShardId};
use rdfs_common::wire::{Caller, Refusal};
use tokio::time::timeout;

use super::spares::Spares;
use crate::namespace::strays::{Worth, worth};
use crate::namespace::{Command, query};
use crate::node::Node;
use crate::service::peer_wire::{CheckCopies, FindStrays};
use crate::service::tenure::Tenure;
use crate::storage::blocks::{BUCKETS, BlockStore};

const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const MIN_INTERVAL: Duration = Duration::from_secs(5);
/// Sweeping takes about this share of the time at most.
const REST_PER_SWEEP: u32 = 100;
const BLOCKS_PER_QUESTION: usize = 1024;
const SHARD_TIMEOUT: Duration = Duration::from_secs(10);
/// Adopting means reading the file, so one question adopts only so many.
const ADOPTIONS_PER_QUESTION: usize = 64;

impl Node {
    pub async fn sweep_now_and_then(&self) {
        loop {
            let start = Instant::now();
            self.sweep().await;
            let took = start.elapsed().min(SHARD_TIMEOUT);
            // Until then, this disk may have the only copies of blocks that count as lost.
            nap(match self.has_offered_blocks.load(Ordering::Relaxed) {
                true => (took * REST_PER_SWEEP).max(MIN_INTERVAL),
                false => took.max(FIRST_INTERVAL),
            })
            .await;
        }
    }

    /// Leaves the disk alone unless blocks have arrived since the last sweep that settled all.
    pub async fn sweep(&self) {
        let _one_at_a_time = self.sweeping.lock().await;
        if self
            .router
            .map()
            .holder(self.disk)
            .is_none_or(|node| node.holdings_asleep().is_some())
            || !self.unswept.swap(false, Ordering::Relaxed)
        {
            return;
        }
        let mut waiting: BTreeMap<ShardId, Vec<BlockId>> = BTreeMap::new();
        let mut silent = BTreeSet::new();
        let mut settled = true;
        for bucket in 0..BUCKETS {
            let list = move |store: &BlockStore| {
                store
                    .list(bucket)?
                    .map(|file| Ok(file?.0))
                    .collect::<std::io::Result<Vec<BlockId>>>()
            };
            match self.on_disk(self.disk, list).await {
                Ok(Ok(blocks)) => blocks
                    .into_iter()
                    .for_each(|block| waiting.entry(block.shard).or_default().push(block)),
                _ => settled = false,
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
                    settled &= answer == Some(true);
                }
            }
        }
        self.unswept.fetch_or(!settled, Ordering::Relaxed);
        self.has_offered_blocks
            .fetch_or(silent.is_empty(), Ordering::Relaxed);
    }

    /// Whether the shard has decided about them all; `None` if it does not answer.
    async fn ask_about(&self, shard: ShardId, blocks: &[BlockId]) -> Option<bool> {
        // A file of a shard that does not exist is nobody's to judge, and nothing to wait for.
        if self.router.map().shard(shard).is_none() {
            return Some(false);
        }
        loop {
            let call = FindStrays {
                disk: self.disk,
                blocks: blocks.to_vec(),
            };
            let (progress, undecided) = timeout(SHARD_TIMEOUT, self.ask_shard(shard, call))
                .await
                .ok()?
                .ok()?;
            if progress == 0 || undecided == 0 {
                return Some(undecided == 0);
            }
        }
    }
}

impl Tenure {
    /// Returns for how many files reading has brought news, and how many must be asked about again.
    pub async fn find_strays(
        &self,
        FindStrays { disk, blocks }: FindStrays,
    ) -> Result<(u64, u64), Refusal> {
        self.confirm().await?;
        let (map, cluster) = (self.node.router.map(), self.node.peers.settled_view().await);
        let node = map.holder(disk).ok_or(Refusal::NotReady)?;
        let (mut wanted, mut drop, mut undecided) = (Vec::new(), Vec::new(), 0);
        let mut spares = Spares::default();
        for block in blocks.into_iter().filter(|block| block.shard == self.shard) {
            if self.read(|view| query::is_listed(view, block, disk))? {
                continue;
            }
            // An attempt that fails, or a drop of an earlier generation, leaves the file where it is.
            if !self.read(|view| query::is_stray(view, block, disk))? {
                undecided += 1;
                continue;
            }
            // The writer comes first: if it was done before we look, what we see is final.
            let abandoned = self.writer_is_done(block.whole())?;
            let Some(stored) = self.read(|view| query::block(view, block.whole()))? else {
                drop.extend(abandoned.then_some(block));
                undecided += usize::from(!abandoned);
                continue;
            };
            match worth(&cluster, &stored, block, disk) {
                // After a recovery, the copies that are listed may be the ones that do not exist.
                Worth::Spare { .. } if self.read(query::header)?.unreconciled => undecided += 1,
                Worth::Spare { read_first } if read_first.is_empty() => drop.push(block),
                Worth::Spare { read_first } => {
                    undecided += usize::from(!spares.add(block, stored, read_first))
                }
                Worth::Needed if wanted.len() < ADOPTIONS_PER_QUESTION => wanted.push(block),
                Worth::Needed | Worth::Uncertain => undecided += 1,
            }
        }
        let mut adopt = Vec::new();
        if !wanted.is_empty() {
            let verdicts = self
                .node
                .ask_peer(
                    &node.address,
                    CheckCopies {
                        disk,
                        blocks: wanted.clone(),
                        deep: true,
                    },
                )
                .await?;
            adopt.extend(
                wanted
                    .iter()
                    .zip(verdicts)
                    .filter(|(_, sound)| *sound)
                    .map(|(block, _)| *block),
            );
            undecided += wanted.len() - adopt.len();
        }
        let doubted = spares.count();
        let (confirmed, damaged) = spares.confirm(self, &cluster).await?;
        undecided += doubted - confirmed.len();
        let progress = (adopt.len() + confirmed.len()) as u64 + damaged;
        drop.extend(confirmed);
        if adopt.len() + drop.len() > 0 {
            self.commit(Command::SettleStrays { disk, adopt, drop })
                .await?;
        }
        Ok((progress, undecided as u64))
    }

    /// Whether the block's writer will never commit it, unless it has already.
    fn writer_is_done(&self, block: BlockId) -> Result<bool, Refusal> {
        let header = self.read(query::header)?;
        if block.incarnation < header.incarnation {
            return Ok(!header.unreconciled);
        }
        if block.incarnation > header.incarnation || block.session.0 > header.last_session {
            // Of a history that this shard does not know, so not its to delete.
            return Ok(false);
        }
        if block.session == SessionId::SHARD {
            return Ok(block.sequence <= header.last_generation
                && !self.rewriting.lock().contains(&block.sequence));
        }
        let session: Option<Caller> = self.read(|view| query::session(view, block.session))?;
        Ok(session.is_none()
            || block.sequence < self.leases.lock().blocks_settled_below(block.session))
    }
}
