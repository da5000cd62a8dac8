//! How many bytes of files a shard keeps in its own table.
//!
//! From level 2 the shard keeps that sum. At level 1 it must be counted afresh. The blocks' rows hold the data itself, so reading them would take as long as reading every small
//! file. The extents are hundreds of times shorter, and show which blocks are small enough to be
//! there. A larger block that has been cut down to its first few bytes is taken for a small one
//! until it is compacted.

use std::collections::HashMap;

use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::{Extent, Location};
use rdfs_common::limits::MAX_INLINE_BYTES;
use serde::{Deserialize, Serialize};

use super::state::State;
use super::{StoredBlock, keys, query};
use crate::table::{TableError, View};

/// Each row may hold a small file's data.
const BLOCKS_PER_COUNT: usize = 256;

/// The sum of level 2. The blocks from before are added to it a few at a time, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SmallFileTally {
    bytes: u64,
    counted_through: Option<BlockId>,
    is_complete: bool,
}

impl SmallFileTally {
    /// `None` until every block has been counted.
    pub fn bytes(&self) -> Option<u64> {
        self.is_complete.then_some(self.bytes)
    }

    /// Call it with `false` before a block's record changes or goes, and with `true` after.
    pub(super) fn note(&mut self, stored: &StoredBlock, present: bool) {
        let key = stored.block.id.to_bytes();
        if self.is_complete || (self.counted_through).is_some_and(|last| key <= last.to_bytes()) {
            self.add(stored, present);
        }
    }

    fn add(&mut self, stored: &StoredBlock, present: bool) {
        if matches!(stored.block.location, Location::Inline { .. }) {
            let bytes = i64::from(stored.live_bytes.min(stored.block.length));
            self.bytes = (self.bytes).saturating_add_signed(if present { bytes } else { -bytes });
        }
    }
}

impl State<'_> {
    pub fn count_small_files(&mut self) -> Result<(), TableError> {
        let mut tally = self.extras.small_files;
        if !tally.is_complete {
            let blocks = query::blocks(self.view(), tally.counted_through, BLOCKS_PER_COUNT)?;
            blocks.iter().for_each(|stored| tally.add(stored, true));
            tally.counted_through = blocks.get(BLOCKS_PER_COUNT - 1).map(|last| last.block.id);
            tally.is_complete = tally.counted_through.is_none();
        }
        self.extras.small_files = tally;
        Ok(())
    }
}

/// A count of level 1 that is under way. It reads a page at a time, each from any view.
pub struct SmallFileCount {
    pub bytes: u64,
    /// The first key that has not been read.
    next: Vec<u8>,
}

impl Default for SmallFileCount {
    fn default() -> Self {
        let next = keys::extents(Ino(0)).into_bytes();
        Self { bytes: 0, next }
    }
}

impl SmallFileCount {
    /// Says whether there may be more.
    pub fn read_page(&mut self, view: &dyn View, limit: usize) -> Result<bool, TableError> {
        let end = keys::extents(Ino(u64::MAX)).into_bytes();
        let rows = view.scan(&self.next, &end, limit)?;
        let extents = rows.iter().map(|(key, value)| keys::decode(key, value));
        let extents: Vec<Extent> = extents.collect::<Result<_, _>>()?;
        self.bytes = self.bytes.saturating_add(bytes_in_small_blocks(&extents));
        if let Some((last, _)) = rows.last() {
            self.next = [&last[..], &[0]].concat();
        }
        Ok(rows.len() == limit)
    }
}

fn bytes_in_small_blocks(extents: &[Extent]) -> u64 {
    #[derive(Default)]
    struct Use {
        bytes: u64,
        end: u64,
    }
    let mut blocks = HashMap::<BlockId, Use>::new();
    for extent in extents {
        let (block, length) = (blocks.entry(extent.block).or_default(), extent.length);
        block.bytes += u64::from(length);
        block.end = (block.end).max(u64::from(extent.block_offset) + u64::from(length));
    }
    let small = (blocks.values()).filter(|block| block.end <= MAX_INLINE_BYTES as u64);
    small.map(|block| block.bytes).sum()
}

#[cfg(test)]
mod tests {
    use rdfs_common::ids::{SessionId, ShardId};

    use super::*;
    use crate::table::{MemoryTable, Table};

    #[test]
    fn only_the_bytes_of_small_blocks_count_on_every_page() {
        const LIMIT: u32 = MAX_INLINE_BYTES as u32;
        let mut table = MemoryTable::default();
        // The file, its block, and the part of the block that is used.
        for (ino, sequence, block_offset, length) in [
            (1, 1, 0, 100),
            (1, 1, 200, LIMIT),
            (2, 2, 0, LIMIT),
            (3, 3, 0, LIMIT + 1),
            (4, 4, 5, 7),
        ] {
            let extent = Extent {
                offset: block_offset.into(),
                length,
                block: BlockId {
                    shard: ShardId::ROOT,
                    incarnation: 0,
                    session: SessionId(1),
                    sequence,
                },
                block_offset,
            };
            let key = keys::extents(Ino(ino)).number(extent.end());
            table.put(key.into_bytes(), postcard::to_stdvec(&extent).unwrap());
        }
        let mut count = SmallFileCount::default();
        while count.read_page(&table, 2).unwrap() {}
        assert_eq!(count.bytes, u64::from(LIMIT) + 7);
    }
}
