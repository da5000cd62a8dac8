//! A stretch of a file's extent map.

use std::collections::HashMap;
use std::time::Duration;

use rdfs_common::clock::Instant;
use rdfs_common::ids::BlockId;
use rdfs_common::inode::{Block, Extent, Location};
use rdfs_common::wire::ExtentMap;

/// A new copy recalls no lease, so a busy reader learns of one only by asking again.
const LOCATIONS_LIFETIME: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Window {
    pub start: u64,
    pub end: u64,
    /// The file's size when this map was read.
    pub file_size: u64,
    extents: Vec<Extent>,
    blocks: HashMap<BlockId, Block>,
    expires: Option<Instant>,
}

impl Window {
    pub fn new(map: ExtentMap, now: Instant) -> Self {
        let ExtentMap {
            inode,
            start,
            end,
            extents,
            blocks,
        } = map;
        let is_inline = |block: &Block| matches!(block.location, Location::Inline { .. });
        let expires = (!blocks.iter().all(is_inline)).then(|| now + LOCATIONS_LIFETIME);
        let blocks = blocks.into_iter().map(|block| (block.id, block)).collect();
        Self {
            start,
            end,
            file_size: inode.attr.size,
            extents,
            blocks,
            expires,
        }
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }

    pub fn covers(&self, offset: u64) -> bool {
        (self.start..self.end).contains(&offset)
    }

    /// The extents that overlap `start..end`, whole.
    pub fn extents(&self, start: u64, end: u64) -> impl Iterator<Item = &Extent> {
        let first = self.extents.partition_point(|extent| extent.end() <= start);
        self.extents[first..]
            .iter()
            .take_while(move |extent| extent.offset < end)
    }

    pub fn block(&self, id: BlockId) -> Option<&Block> {
        self.blocks.get(&id)
    }

    pub fn weight_bytes(&self) -> usize {
        const PER_BLOCK: usize = 256;
        let inline_bytes = |block: &Block| match &block.location {
            Location::Inline { data, .. } => data.len(),
            Location::Copies(_) => 0,
            Location::Coded(stripe) => size_of_val(&stripe.fragments[..]),
        };
        let blocks: usize = self
            .blocks
            .values()
            .map(|block| PER_BLOCK + inline_bytes(block))
            .sum();
        size_of::<Self>() + self.extents.len() * size_of::<Extent>() + blocks
    }
}
