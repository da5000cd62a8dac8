//! Reading part of a block from whichever copies or fragments are sound and answer.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rdfs_common::block::stripe::{self, Source};
use rdfs_common::block::warmth::warm_copy;
use rdfs_common::block::{self, GetError, Miss};
use rdfs_common::clock::Instant;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId};
use rdfs_common::inode::{Block, Location, Stripe};
use rdfs_common::limits::MIB;
use rdfs_common::map::{ClusterMap, Power};
use rdfs_common::wire::DoubtCopy;
use tokio::time::timeout;

use super::Remote;

/// After this long, the next copy is asked as well.
const HEDGE_AFTER: Duration = Duration::from_millis(1000);
/// For this long after a failed read, a node is asked last.
const FAILED_NODE_PENALTY: Duration = Duration::from_secs(10);
const MAX_REPORTED_COPIES: usize = 64;
const REMEMBERED_BYTES: usize = 64 * MIB;
/// A warm copy is preferred until its node has been asked for this much more than another.
const WARM_LEAD_BYTES: usize = 12 * MIB;

/// How good a node is to read from. The best comes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum SourceRank {
    Good,
    Suspect,
    Resting,
    RestingAndSuspect,
}

struct Fragments<'a> {
    remote: &'a Remote,
    block: &'a Block,
    stripe: &'a Stripe,
}

impl Fragments<'_> {
    fn disk(&self, index: usize) -> Option<DiskId> {
        Some(self.stripe.fragments.get(index)?.copy.disk)
    }
}

impl Source for Fragments<'_> {
    async fn fetch(&self, index: usize, range: Range<u32>) -> Result<Bytes, Miss> {
        let (disk, id) = (
            self.disk(index).ok_or(Miss::Unsound)?,
            self.block.id.fragment(index),
        );
        self.remote
            .download_from(disk, id, self.block.file_length(), range)
            .await
    }

    fn is_doubtful(&self, index: usize) -> bool {
        let map = self.remote.router.map();
        self.disk(index).is_none_or(|disk| {
            map.holder(disk).is_none() || self.remote.rank(&map, disk) != SourceRank::Good
        })
    }

    fn note_slow(&self, index: usize) {
        self.disk(index)
            .into_iter()
            .for_each(|disk| self.remote.note_failed(disk));
    }
}

impl Remote {
    pub async fn download(&self, block: &Block, range: Range<u32>) -> Result<Bytes, Miss> {
        let copies = match &block.location {
            Location::Copies(copies) => copies,
            Location::Coded(stripe) => {
                let fragments = Fragments {
                    remote: self,
                    block,
                    stripe,
                };
                return stripe::read(stripe.code, block.length, range, &fragments).await;
            }
            Location::Inline { data, checksums } => {
                return block::inline_range(block.id, data, checksums, range).ok_or(Miss::Unsound);
            }
        };
        let mut untried = self.by_preference(block, copies, range.len()).into_iter();
        let mut asks = FuturesUnordered::new();
        let mut miss = Miss::Unsound;
        loop {
            let asked = untried.next();
            asks.extend(
                asked.map(|disk| self.download_from(disk, block.id, block.length, range.clone())),
            );
            match timeout(HEDGE_AFTER, asks.next()).await {
                Ok(Some(Ok(data))) => return Ok(data),
                Ok(Some(Err(why))) => miss = miss.max(why),
                Ok(None) => return Err(miss),
                Err(_) => asked.into_iter().for_each(|disk| self.note_failed(disk)),
            }
        }
    }

    fn rank(&self, map: &ClusterMap, disk: DiskId) -> SourceRank {
        let is_resting = (map.holder(disk)).is_some_and(|node| node.power != Power::Awake);
        let failed = self.failed_nodes.lock().get(&disk.node()).copied();
        match (
            is_resting,
            failed.is_some_and(|since| since.elapsed() < FAILED_NODE_PENALTY),
        ) {
            (false, false) => SourceRank::Good,
            (false, true) => SourceRank::Suspect,
            (true, false) => SourceRank::Resting,
            (true, true) => SourceRank::RestingAndSuspect,
        }
    }

    /// The warm copy comes first, and else the holder that we have asked least of. The lowest gear
    /// holds more than its share of the copies, so asking the holders in rotation would load it more.
    fn by_preference(&self, block: &Block, copies: &[BlockCopy], bytes: usize) -> Vec<DiskId> {
        let map = self.router.map();
        let mut disks: Vec<DiskId> = copies.iter().map(|copy| copy.disk).collect();
        fastrand::shuffle(&mut disks);
        let warm = warm_copy(block.id, block.length, copies).map(|copy| copy.disk);
        let mut asked = self.asked_bytes.lock();
        disks.sort_by_cached_key(|disk| {
            (
                self.rank(&map, *disk),
                asked.get(&disk.node()).copied().unwrap_or(0)
                    + usize::from(warm != Some(*disk)) * WARM_LEAD_BYTES,
            )
        });
        if let Some(first) = disks.first() {
            let total = asked.entry(first.node()).or_default();
            *total += bytes;
            if *total > REMEMBERED_BYTES {
                asked.values_mut().for_each(|total| *total /= 2);
            }
        }
        disks
    }

    /// Has the shard check a copy, and repair it. What goes unreported here is left to the scrub.
    fn report_bad_copy(&self, copy: DoubtCopy) {
        let (key, reported_copies) = ((copy.block, copy.disk), self.reported_copies.clone());
        if reported_copies.lock().len() < MAX_REPORTED_COPIES && reported_copies.lock().insert(key)
        {
            let router = self.router.clone();
            tokio::spawn(async move {
                let _ = timeout(
                    FAILED_NODE_PENALTY,
                    router.ask_shard(copy.block.shard, copy),
                )
                .await;
                reported_copies.lock().remove(&key);
            });
        }
    }

    fn note_failed(&self, disk: DiskId) {
        let mut failed_nodes = self.failed_nodes.lock();
        failed_nodes.retain(|_, since| since.elapsed() < FAILED_NODE_PENALTY);
        failed_nodes.insert(disk.node(), Instant::now());
    }

    async fn download_from(
        &self,
        disk: DiskId,
        id: BlockId,
        length: u32,
        range: Range<u32>,
    ) -> Result<Bytes, Miss> {
        if self.router.map().holder(disk).is_none() {
            // The disk is either gone, or newer than our map.
            self.router
                .refresh_map()
                .await
                .map_err(|_| Miss::Unreachable)?;
        }
        let map = self.router.map();
        // A node keeps its block files when it loses its database, and serves them before the shard
        // lists them under its new disk. The checksums show whether they are the right ones.
        let node = map.node(disk.node()).ok_or(Miss::Unsound)?;
        let result = block::get(self.router.transport(), &node.address, id, length, range).await;
        result.map_err(|error| match error {
            GetError::Missing | GetError::Corrupt => {
                tracing::debug!(block = %id, node = node.name, %error, "skipping a copy");
                if node.disk == disk {
                    self.report_bad_copy(DoubtCopy { block: id, disk });
                }
                Miss::Unsound
            }
            _ => {
                self.note_failed(disk);
                Miss::Unreachable
            }
        })
    }
}
