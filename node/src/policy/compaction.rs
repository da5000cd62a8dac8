//! Which extents of a file are worth folding into a fresh block.

use std::collections::BTreeSet;

use rdfs_common::inode::Extent;
use rdfs_common::limits::{MAX_BLOCK_BYTES, MAX_PIECES_PER_WRITE};

pub use crate::namespace::FRAGMENT_BYTES;
use crate::namespace::labels::MAX_RANGES;

/// Fragments in fewer blocks than this are left alone, or a growing log would be rewritten for ever.
pub const MIN_FRAGMENTED_BLOCKS: usize = 16;

/// Extents that are to share a new block.
#[derive(Default)]
pub struct Run {
    pub extents: Vec<Extent>,
    bytes: usize,
    /// Stretches of the file with a gap before the next. The block's label lists them.
    ranges: usize,
}

impl Run {
    fn continues(&self, extent: &Extent) -> bool {
        (self.extents.last()).is_some_and(|last| last.end() == extent.offset)
    }

    fn fits(&self, extent: &Extent) -> bool {
        self.bytes + extent.length as usize <= MAX_BLOCK_BYTES
            && self.extents.len() < MAX_PIECES_PER_WRITE
            && (self.ranges < MAX_RANGES || self.continues(extent))
    }

    /// Returns the run so far if this extent must start the next.
    pub fn push(&mut self, extent: Extent) -> Vec<Extent> {
        let full = (!self.fits(&extent)).then(|| std::mem::take(self).extents);
        self.bytes += extent.length as usize;
        self.ranges += usize::from(!self.continues(&extent));
        self.extents.push(extent);
        full.unwrap_or_default()
    }
}

/// Takes a file's extents in order, and hands back runs that each fill one new block.
#[derive(Default)]
pub struct Folder {
    run: Run,
    frees_space: bool,
}

impl Folder {
    /// `wasteful` says that the extent's block is mostly dead.
    pub fn push(&mut self, extent: Extent, wasteful: bool) -> Option<Vec<Extent>> {
        if !wasteful && extent.length >= FRAGMENT_BYTES {
            return None;
        }
        let finished = (!self.run.fits(&extent)).then(|| self.finish()).flatten();
        self.run.push(extent);
        self.frees_space |= wasteful;
        finished
    }

    pub fn finish(&mut self) -> Option<Vec<Extent>> {
        let Self { run, frees_space } = std::mem::take(self);
        let blocks: BTreeSet<_> = run.extents.iter().map(|extent| extent.block).collect();
        (frees_space || blocks.len() >= MIN_FRAGMENTED_BLOCKS).then_some(run.extents)
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::ids::{BlockId, SessionId, ShardId};

    use super::*;

    /// The lengths of the runs for extents that each have a block of their own.
    fn runs(count: u64, length: u32, wasteful: bool) -> Vec<usize> {
        let extent = |sequence| {
            let block = BlockId {
                shard: ShardId::ROOT,
                incarnation: 0,
                session: SessionId(1),
                sequence,
            };
            Extent {
                offset: sequence * u64::from(length),
                length,
                block,
                block_offset: 0,
            }
        };
        let mut folder = Folder::default();
        let mut runs: Vec<_> = (0..count)
            .filter_map(|sequence| folder.push(extent(sequence), wasteful))
            .collect();
        runs.extend(folder.finish());
        runs.iter().map(Vec::len).collect()
    }

    #[test]
    fn many_fragments_and_wasteful_blocks_are_folded_and_nothing_else() {
        assert_eq!(runs(1100, 4096, false), [1024, 76]);
        assert_eq!(runs(5, 1 << 20, true), [4, 1]);
        assert_eq!(runs(5, 4096, false), []);
        assert_eq!(runs(100, 1 << 20, false), []);
    }
}
