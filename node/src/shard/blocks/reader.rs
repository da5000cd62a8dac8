//! Reads a stored block, for work that the shard does on it.

use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;
use rdfs_common::block::stripe::{self, Source};
use rdfs_common::block::{self, GetError, Miss};
use rdfs_common::ids::BlockCopy;
use rdfs_common::inode::{Block, Location};
use rdfs_common::wire::{DoubtCopy, Refusal};

use super::checks::doubt_copy;
use crate::namespace::{CopyId, StoredBlock};
use crate::shard::leader::ShardLeader;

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

    pub async fn raise_doubts(self) -> Result<(), Refusal> {
        for doubt in self.doubts.into_inner() {
            doubt_copy(self.leader, doubt).await?;
        }
        Ok(())
    }
}
