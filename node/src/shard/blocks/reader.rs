//! Reads a stored block, for work that the shard does on it.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rdfs_common::block::stripe::{self, Source};
use rdfs_common::block::{self, GetError, Miss};
use rdfs_common::ids::{BlockCopy, SessionId};
use rdfs_common::inode::{Block, Location};
use rdfs_common::level::Level;
use rdfs_common::wire::{DoubtCopy, Refusal};
use tokio::time::timeout;

use super::checks::doubt_copy;
use crate::namespace::{CopyId, StoredBlock};
use crate::peer_wire::ReadLabels;
use crate::shard::leader::ShardLeader;

const LABEL_TIMEOUT: Duration = Duration::from_secs(5);

/// Reads one block's copies or fragments, and remembers those that were unsound.
pub struct Reader<'a> {
    leader: &'a ShardLeader,
    stored: &'a StoredBlock,
    files: Vec<CopyId>,
    doubts: Mutex<Vec<DoubtCopy>>,
}

impl Source for Reader<'_> {
    async fn fetch(&self, index: usize, range: Range<u32>) -> Result<Bytes, Miss> {
        let (local, map) = (self.leader.local(), self.leader.local().map());
        let &CopyId {
            block,
            copy: BlockCopy { disk, .. },
        } = self.files.get(index).ok_or(Miss::Unsound)?;
        let holder = map
            .holder(disk)
            .filter(|_| local.peers().view().is_up(disk))
            .ok_or(Miss::Unreachable)?;
        let read = block::get(
            local.router().transport(),
            &holder.address,
            block,
            self.stored.block.file_length(),
            range,
        )
        .await;
        read.map_err(|error| match error {
            GetError::Unreachable => Miss::Unreachable,
            GetError::Missing | GetError::Corrupt => {
                self.doubts.lock().push(DoubtCopy { block, disk });
                Miss::Unsound
            }
        })
    }

    fn is_doubtful(&self, index: usize) -> bool {
        self.files.get(index).is_none_or(|file| {
            self.stored.damaged.contains(&file.copy.disk)
                || !self.leader.local().peers().view().is_up(file.copy.disk)
        })
    }
}

impl<'a> Reader<'a> {
    pub fn new(leader: &'a ShardLeader, stored: &'a StoredBlock) -> Self {
        Self {
            leader,
            stored,
            files: stored.files(),
            doubts: Mutex::default(),
        }
    }

    pub async fn read(&self, range: Range<u32>) -> Option<Bytes> {
        let Block {
            id,
            length,
            location,
        } = &self.stored.block;
        match location {
            Location::Inline { data, checksums } => {
                block::inline_range(*id, data, checksums, range)
            }
            Location::Coded(coded) => stripe::read(coded.code, *length, range, self).await.ok(),
            Location::Copies(copies) => {
                let mut order: Vec<usize> = (0..copies.len()).collect();
                order.sort_by_cached_key(|index| {
                    (
                        self.is_doubtful(*index),
                        copies[*index].disk != self.leader.local().disk(),
                    )
                });
                for index in order {
                    if let Ok(bytes) = self.fetch(index, range.clone()).await {
                        return Some(bytes);
                    }
                }
                None
            }
        }
    }

    /// From any of its files. `None` if the block may have one, and no node answers.
    pub async fn label(&self) -> Option<Bytes> {
        if self.leader.level() < Level::TWO || self.stored.block.id.session != SessionId::SHARD {
            return Some(Bytes::new());
        }
        let (local, mut found) = (self.leader.local(), self.files.is_empty().then(Bytes::new));
        let mut order: Vec<usize> = (0..self.files.len()).collect();
        order.sort_by_cached_key(|index| self.is_doubtful(*index));
        for CopyId { block, copy } in order.into_iter().map(|index| self.files[index]) {
            let (map, disk, blocks) = (local.map(), copy.disk, vec![block]);
            let Some(node) = map
                .holder(disk)
                .filter(|_| local.peers().view().is_up(disk))
            else {
                continue;
            };
            let asking = (local.calls()).ask_peer(&node.address, ReadLabels { disk, blocks });
            if let Ok(Ok(mut labels)) = timeout(LABEL_TIMEOUT, asking).await {
                found = labels.pop();
                if found.as_ref().is_some_and(|label| !label.is_empty()) {
                    break;
                }
            }
        }
        found
    }

    pub async fn raise_doubts(self) -> Result<(), Refusal> {
        for doubt in self.doubts.into_inner() {
            doubt_copy(self.leader, doubt).await?;
        }
        Ok(())
    }
}
