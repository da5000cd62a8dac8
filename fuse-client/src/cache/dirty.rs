//! The bytes written to a file that the cluster has not yet acknowledged.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use rdfs_common::inode::{Attr, Timestamp};
use rdfs_common::limits::{KIB, MAX_BLOCK_BYTES, MAX_PIECES_PER_WRITE};
use rdfs_common::wire::Position;

/// One write can fill every gap between the ranges there are, which doubles them.
const MAX_RANGES: usize = MAX_PIECES_PER_WRITE / 2 - 1;
/// A range that grows past this is likely to fill a block, so it gets the room at once.
const STREAMING_BYTES: usize = 256 * KIB;

/// A block's worth of writes on its way to the cluster.
#[derive(Debug)]
pub struct Chunk {
    pub position: Position,
    pub data: Bytes,
    pub mtime: Timestamp,
}

/// Appends have no offset until the shard gives them one, so a file's dirty bytes are either all
/// appends or all placed.
#[derive(Default)]
pub struct Dirty {
    sealed: VecDeque<Arc<Chunk>>,
    /// Disjoint. Appends are one range at 0.
    ranges: BTreeMap<u64, Vec<u8>>,
    open_bytes: usize,
    appending: bool,
    /// Covers the open chunk and the sealed ones.
    end: u64,
    mtime: Timestamp,
}

/// What the dirty bytes add to the attributes that the cluster has.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    pub end: u64,
    bytes: u64,
    mtime: Timestamp,
}

impl Growth {
    pub fn apply(self, attr: &mut Attr) {
        attr.size = attr.size.max(self.end);
        attr.stored_bytes = attr.stored_bytes.saturating_add(self.bytes).min(attr.size);
        attr.mtime = self.mtime;
        // A chmod may follow the write by a moment. Anything later is the work of a fast clock.
        let is_ahead = attr.ctime.seconds > self.mtime.seconds.saturating_add(60);
        attr.ctime = if is_ahead {
            self.mtime
        } else {
            attr.ctime.max(self.mtime)
        };
    }
}

fn grow(range: &mut Vec<u8>, data: &[u8]) {
    if range.len() + data.len() > STREAMING_BYTES {
        range.reserve_exact(MAX_BLOCK_BYTES.saturating_sub(range.len()));
    }
    range.extend_from_slice(data);
}

impl Dirty {
    pub fn is_empty(&self) -> bool {
        self.sealed.is_empty() && self.ranges.is_empty()
    }

    pub fn has_appends(&self) -> bool {
        self.appending && !self.is_empty()
    }

    /// Whether that sort of write can be taken without a flush first.
    pub fn accepts(&self, append: bool) -> bool {
        self.is_empty() || self.appending == append
    }

    /// How many more bytes the open chunk takes.
    pub fn room(&self) -> usize {
        if self.ranges.len() >= MAX_RANGES {
            0
        } else {
            MAX_BLOCK_BYTES - self.open_bytes
        }
    }

    /// Takes at most [`Self::room`] bytes; with no offset, as an append. Returns how many more
    /// bytes are held than before.
    pub fn write(&mut self, offset: Option<u64>, data: &[u8], now: Timestamp) -> usize {
        if self.is_empty() {
            self.end = 0;
        }
        let before = self.open_bytes;
        (self.appending, self.mtime) = (offset.is_none(), now);
        let (mut at, mut rest) = (offset.unwrap_or(before as u64), data);
        while !rest.is_empty() {
            let next = self
                .ranges
                .range(at + 1..)
                .next()
                .map_or(u64::MAX, |(start, _)| *start);
            let touching = self
                .ranges
                .range_mut(..=at)
                .next_back()
                .filter(|(start, range)| **start + range.len() as u64 >= at);
            let (piece, after) = rest.split_at((next - at).min(rest.len() as u64) as usize);
            let (start, range) = match touching {
                Some((start, range)) => (*start, range),
                None => (at, self.ranges.entry(at).or_default()),
            };
            let within = &mut range[(at - start) as usize..];
            let (over, beyond) = piece.split_at(within.len().min(piece.len()));
            within[..over.len()].copy_from_slice(over);
            grow(range, beyond);
            self.open_bytes += beyond.len();
            (at, rest) = (at + piece.len() as u64, after);
        }
        self.end = self.end.max(at);
        self.open_bytes - before
    }

    /// Closes the open chunk, if anything is in it.
    pub fn seal(&mut self) -> Option<Arc<Chunk>> {
        let mut pieces: Vec<(u64, u32)> = Vec::new();
        let mut data: Vec<u8> = Vec::new();
        for (start, range) in std::mem::take(&mut self.ranges) {
            match pieces
                .last_mut()
                .filter(|(offset, length)| offset + u64::from(*length) == start)
            {
                Some((_, length)) => *length += range.len() as u32,
                None => pieces.push((start, range.len() as u32)),
            }
            if data.is_empty() {
                data = range
            } else {
                data.extend_from_slice(&range)
            }
        }
        if std::mem::take(&mut self.open_bytes) == 0 {
            return None;
        }
        let position = if self.appending {
            Position::Append
        } else {
            Position::Pieces(pieces)
        };
        let chunk = Arc::new(Chunk {
            position,
            data: data.into(),
            mtime: self.mtime,
        });
        self.sealed.push_back(chunk.clone());
        Some(chunk)
    }

    /// Like [`Self::seal`], but the last `held_bytes` of the appends begin the next chunk.
    pub fn seal_before(&mut self, held_bytes: usize) -> Option<Arc<Chunk>> {
        if held_bytes == 0 || !self.appending {
            return self.seal();
        }
        let sealed_bytes = (self.open_bytes.checked_sub(held_bytes)).filter(|bytes| *bytes > 0)?;
        let held = self.ranges.get_mut(&0)?.split_off(sealed_bytes);
        let chunk = self.seal();
        self.open_bytes = held.len();
        self.ranges.insert(0, held);
        chunk
    }

    pub fn open_bytes(&self) -> usize {
        self.open_bytes
    }

    /// The oldest sealed chunk is committed, or lost.
    pub fn retire(&mut self) {
        self.sealed.pop_front();
    }

    /// Counts only writes at an offset, not appends.
    pub fn growth(&self) -> Option<Growth> {
        let bytes = self
            .sealed
            .iter()
            .map(|chunk| chunk.data.len())
            .sum::<usize>()
            + self.open_bytes;
        (bytes > 0 && !self.appending).then_some(Growth {
            end: self.end,
            bytes: bytes as u64,
            mtime: self.mtime,
        })
    }

    /// The placed bytes within `start..end`, with their offsets, oldest first.
    pub fn overlay(&self, start: u64, end: u64) -> Vec<(u64, Bytes)> {
        let within = |offset: u64, length: usize| {
            let (from, to) = (start.max(offset), end.min(offset + length as u64));
            (from < to && !self.appending)
                .then(|| (from, (from - offset) as usize..(to - offset) as usize))
        };
        let mut overlay = Vec::new();
        for chunk in &self.sealed {
            let Position::Pieces(pieces) = &chunk.position else {
                continue;
            };
            let mut taken = 0;
            for &(offset, length) in pieces {
                let part = within(offset, length as usize);
                overlay.extend(part.map(|(from, part)| {
                    (from, chunk.data.slice(taken + part.start..taken + part.end))
                }));
                taken += length as usize;
            }
        }
        for (&offset, range) in self.ranges.range(..end) {
            overlay.extend(
                within(offset, range.len())
                    .map(|(from, part)| (from, Bytes::copy_from_slice(&range[part]))),
            );
        }
        overlay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(file: &mut Vec<u8>, offset: u64, data: &[u8]) {
        let offset = offset as usize;
        file.resize(file.len().max(offset + data.len()), 0);
        file[offset..offset + data.len()].copy_from_slice(data);
    }

    #[test]
    fn committed_chunks_under_the_overlay_always_equal_what_was_written() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut dirty, mut written, mut committed) =
                (Dirty::default(), Vec::new(), Vec::new());
            let mut in_flight = VecDeque::new();
            for step in 1..=100u8 {
                match rng.u8(..10) {
                    0 => in_flight.extend(dirty.seal()),
                    1 => {
                        let Some(chunk) = in_flight.pop_front() else {
                            continue;
                        };
                        let Position::Pieces(pieces) = &chunk.position else {
                            panic!("not placed")
                        };
                        let mut data = chunk.data.clone();
                        for (offset, length) in pieces {
                            put(&mut committed, *offset, &data.split_to(*length as usize));
                        }
                        assert!(data.is_empty());
                        dirty.retire();
                    }
                    _ => {
                        let (offset, data) = (rng.u64(..300), vec![step; rng.usize(1..40)]);
                        dirty.write(Some(offset), &data, Timestamp::default());
                        put(&mut written, offset, &data);
                    }
                }
                let mut seen = committed.clone();
                let middle = rng.u64(..340);
                for (offset, data) in
                    [dirty.overlay(0, middle), dirty.overlay(middle, 400)].concat()
                {
                    put(&mut seen, offset, &data);
                }
                assert_eq!(seen, written, "seed {seed}, step {step}");
                let end = dirty.growth().map_or(0, |growth| growth.end);
                assert_eq!(end.max(committed.len() as u64), written.len() as u64);
            }
        }
    }

    #[test]
    fn held_bytes_of_an_append_stay_with_their_rest() {
        let mut dirty = Dirty::default();
        dirty.write(None, b"onetw", Timestamp::default());
        assert_eq!(&dirty.seal_before(2).unwrap().data[..], b"one");
        assert!(dirty.seal_before(2).is_none());
        dirty.write(None, b"o", Timestamp::default());
        assert_eq!(&dirty.seal_before(0).unwrap().data[..], b"two");
    }

    #[test]
    fn appends_stay_in_order_and_do_not_mix_with_placed_writes() {
        let mut dirty = Dirty::default();
        dirty.write(None, b"one", Timestamp::default());
        dirty.write(None, b"two", Timestamp::default());
        assert!(dirty.accepts(true) && !dirty.accepts(false));
        let chunk = dirty.seal().unwrap();
        assert_eq!(
            (&chunk.position, &chunk.data[..]),
            (&Position::Append, &b"onetwo"[..])
        );
        dirty.retire();
        assert!(dirty.accepts(false));
    }
}
