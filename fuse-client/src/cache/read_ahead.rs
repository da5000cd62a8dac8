//! Notices sequential reading, and says how far ahead to fetch.

use std::ops::Range;

use rdfs_common::inode::Extent;
use rdfs_common::limits::{KIB, MIB};

/// Data is fetched ahead in pieces of a block this large.
pub const SEGMENT_BYTES: u32 = MIB as u32;
const MAX_AHEAD_BYTES: u64 = 12 * MIB as u64;
/// A run shorter than this says nothing about the future.
const MIN_RUN_BYTES: u64 = 256 * KIB as u64;
/// The kernel's parallel reads of one stream arrive a little out of order.
const REORDER_BYTES: u64 = 2 * MIB as u64;

#[derive(Default)]
pub struct ReadAhead {
    next: u64,
    run_bytes: u64,
    fetched_to: u64,
}

impl ReadAhead {
    /// Notes a read, and returns what to start fetching beyond it.
    pub fn observe(&mut self, start: u64, end: u64) -> Option<Range<u64>> {
        let length = end - start;
        if start.abs_diff(self.next) > REORDER_BYTES.min(length * 4) {
            *self = Self::default();
        }
        self.next = self.next.max(end);
        self.run_bytes += length;
        if self.run_bytes < MIN_RUN_BYTES || self.run_bytes == length {
            return None;
        }
        let from = self.fetched_to.max(self.next);
        let to = self
            .next
            .saturating_add((self.run_bytes * 2).min(MAX_AHEAD_BYTES));
        self.fetched_to = from.max(to);
        (from < to).then_some(from..to)
    }
}

/// An extent cut at the segment borders of its block: the segments that overlap `start..end`.
pub fn segments(extent: Extent, start: u64, end: u64) -> impl Iterator<Item = Extent> {
    let mut rest = Some(extent);
    let all = std::iter::from_fn(move || {
        let whole = rest?;
        let border = whole
            .offset
            .saturating_add((SEGMENT_BYTES - whole.block_offset % SEGMENT_BYTES).into());
        rest = whole.clip(border, u64::MAX);
        whole.clip(0, border)
    });
    all.filter(move |segment| segment.clip(start, end).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_fetched_ahead_once_and_within_the_bound() {
        let (mut ahead, step) = (ReadAhead::default(), 128 * KIB as u64);
        let mut fetched_to = 0;
        for start in (0..1000).map(|index| index * step) {
            if let Some(range) = ahead.observe(start, start + step) {
                assert!(range.start >= fetched_to && range.end <= start + step + MAX_AHEAD_BYTES);
                fetched_to = range.end;
            }
        }
        assert_eq!(fetched_to, 1000 * step + MAX_AHEAD_BYTES);
    }

    #[test]
    fn random_reads_fetch_nothing_ahead() {
        let (mut ahead, mut rng) = (ReadAhead::default(), fastrand::Rng::with_seed(1));
        for start in (0..1000).map(|_| rng.u64(..1 << 30)) {
            assert_eq!(ahead.observe(start, start + 4096), None);
        }
    }
}
