//! Reading part of a block from whichever copy is sound and answers.

use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rdfs_common::block::{self, GetError};
use rdfs_common::ids::{BlockCopy, DiskId};
use rdfs_common::inode::{Block, Location};
use rdfs_common::wire::DoubtCopy;
use tokio::time::timeout;

use super::Remote;

/// After this long, the next copy is asked as well.
const HEDGE_AFTER: Duration = Duration::from_millis(1000);
/// How long a node that failed us is asked last.
const SUSPICION: Duration = Duration::from_secs(10);
const MAX_DOUBTS: usize = 64;

/// Why no copy served. The greater reason is the one with more hope in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Miss {
    /// Every copy is missing or corrupt.
    Unsound,
    /// Some copy is on a node that does not answer.
    Unreachable,
}

impl Remote {
    pub async fn download(&self, block: &Block, range: Range<u32>) -> Result<Bytes, Miss> {
        let copies = match &block.location {
            Location::Copies(copies) => copies,
            Location::Inline { data, checksums } => {
                return block::inline_range(block.id, data, checksums, range).ok_or(Miss::Unsound);
            }
        };
        let mut untried = self.by_preference(block, copies).into_iter();
        let mut asks = FuturesUnordered::new();
        let mut miss = Miss::Unsound;
        loop {
            let asked = untried.next();
            asks.extend(asked.map(|disk| self.download_from(disk, block, range.clone())));
            match timeout(HEDGE_AFTER, asks.next()).await {
                Ok(Some(Ok(data))) => return Ok(data),
                Ok(Some(Err(why))) => miss = miss.max(why),
                Ok(None) => return Err(miss),
                Err(_) => asked.into_iter().for_each(|disk| self.suspect(disk)),
            }
        }
    }

    /// Successive blocks start at different copies, so that a stream draws on all of them.
    fn by_preference(&self, block: &Block, copies: &[BlockCopy]) -> Vec<DiskId> {
        let mut disks: Vec<DiskId> = copies.iter().map(|copy| copy.disk).collect();
        let turn = block
            .id
            .sequence
            .wrapping_add(self.mount.0)
            .checked_rem(disks.len() as u64);
        disks.rotate_left(turn.unwrap_or(0) as usize);
        let mut suspects = self.suspects.lock();
        suspects.retain(|_, since| since.elapsed() < SUSPICION);
        disks.sort_by_key(|disk| suspects.contains_key(&disk.node()));
        disks
    }

    /// Has the shard check a copy, and repair it. What goes unreported here is left to the scrub.
    fn doubt(&self, doubt: DoubtCopy) {
        let (key, doubts) = ((doubt.block, doubt.disk), self.doubts.clone());
        if doubts.lock().len() < MAX_DOUBTS && doubts.lock().insert(key) {
            let router = self.router.clone();
            tokio::spawn(async move {
                let _ = timeout(SUSPICION, router.ask_shard(doubt.block.shard, doubt)).await;
                doubts.lock().remove(&key);
            });
        }
    }

    fn suspect(&self, disk: DiskId) {
        self.suspects.lock().insert(disk.node(), Instant::now());
    }

    async fn download_from(
        &self,
        disk: DiskId,
        block: &Block,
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
        let node = map.holder(disk).ok_or(Miss::Unsound)?;
        let result = block::get(
            self.router.transport(),
            &node.address,
            block.id,
            block.length,
            range,
        )
        .await;
        result.map_err(|error| match error {
            GetError::Missing | GetError::Corrupt => {
                tracing::debug!(block = %block.id, node = node.name, %error, "skipping a copy");
                self.doubt(DoubtCopy {
                    block: block.id,
                    disk,
                });
                Miss::Unsound
            }
            _ => {
                self.suspect(disk);
                Miss::Unreachable
            }
        })
    }
}
