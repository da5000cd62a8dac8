//! Inodes, entries, extents and locks, as shards store them and mounts see them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ids::{BlockCopy, BlockId, Ino};
use crate::limits::{MAX_FILE_BYTES, MAX_INLINE_BYTES};
use crate::tier::Code;

/// A file name, an xattr name or a link target: bytes, not text.
pub type Name = Bytes;

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// A moment as `struct timespec` has it: `nanos` counts forward even before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 {
            UNIX_EPOCH.checked_sub(whole)
        } else {
            UNIX_EPOCH.checked_add(whole)
        };
        let part = Duration::from_nanos(time.nanos.min(NANOS_PER_SECOND - 1).into());
        second
            .and_then(|second| second.checked_add(part))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attr {
    pub ino: Ino,
    pub kind: Kind,
    /// Permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    pub size: u64,
    /// The bytes that are not in holes.
    pub stored_bytes: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    /// For a directory, the one that holds it.
    pub parent: Ino,
    /// The length of the xattr name list.
    pub xattr_list_bytes: u32,
    /// Rises by one with every operation that changes the inode or its entries.
    pub version: u64,
    /// Rises by one with every write, truncation or allocation.
    pub data_version: u64,
    /// Set for a spread directory, and for each of its parts.
    pub spread: Option<Spread>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spread {
    /// True for a part other than the directory's own inode. Such a part has no name, and its
    /// parent is the spread directory.
    pub is_part: bool,
    /// When `mtime` was last set. The directory shows the `mtime` of the part where this is latest.
    pub stamped: Timestamp,
}

/// What a name in a directory points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub ino: Ino,
    pub kind: Kind,
}

impl Attr {
    pub fn is_part(&self) -> bool {
        self.spread.is_some_and(|spread| spread.is_part)
    }

    /// The directory that this is a part of, or else itself.
    pub fn whole(&self) -> Ino {
        if self.is_part() {
            self.parent
        } else {
            self.ino
        }
    }

    pub fn set_mtime(&mut self, mtime: Timestamp, now: Timestamp) {
        self.mtime = mtime;
        if let Some(spread) = &mut self.spread {
            spread.stamped = now;
        }
    }

    /// Counts one of its parts into a spread directory's times and links.
    pub fn add_part(&mut self, part: &Attr) {
        let stamp = |attr: &Attr| attr.spread.map(|spread| spread.stamped);
        if let Some(later) = stamp(part).filter(|_| stamp(part) > stamp(self)) {
            self.set_mtime(part.mtime, later);
        }
        self.ctime = self.ctime.max(part.ctime);
        self.nlink = self.nlink.saturating_add(part.nlink.saturating_sub(2));
    }

    pub fn entry(&self) -> Entry {
        Entry {
            ino: self.ino,
            kind: self.kind,
        }
    }
}

/// A run of a file's bytes that lies in one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub offset: u64,
    pub length: u32,
    pub block: BlockId,
    pub block_offset: u32,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.length.into())
    }

    /// This extent, cut down to `start..end`.
    pub fn clip(&self, start: u64, end: u64) -> Option<Self> {
        let (start, end) = (start.max(self.offset), end.min(self.end()));
        (start < end).then(|| Self {
            offset: start,
            length: (end - start) as u32,
            block: self.block,
            block_offset: self
                .block_offset
                .saturating_add((start - self.offset) as u32),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    pub id: BlockId,
    pub length: u32,
    pub location: Location,
}

/// Where a block's bytes are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    /// In the shard itself, with the writer's checksum of each chunk.
    Inline {
        data: Bytes,
        checksums: Vec<u32>,
    },
    Copies(Vec<BlockCopy>),
    Coded(Stripe),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub codec: Codec,
    pub code: Code,
    /// The block's bytes cut into equal fragments, then the parity. No two are on one disk.
    pub fragments: Vec<Fragment>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Codec {
    /// Over GF(2^8) with the polynomial 0x11d, by a Vandermonde matrix made systematic.
    Galois8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fragment {
    pub copy: BlockCopy,
    /// The digest of its checksums when it was first made. A rebuilt fragment must match it.
    pub digest: u32,
}

impl Block {
    /// Its files on the nodes' disks, each with its name.
    pub fn files(&self) -> Vec<(BlockId, BlockCopy)> {
        match &self.location {
            Location::Inline { .. } => Vec::new(),
            Location::Copies(copies) => copies.iter().map(|copy| (self.id, *copy)).collect(),
            Location::Coded(stripe) => (stripe.fragments.iter().enumerate())
                .map(|(index, fragment)| (self.id.fragment(index), fragment.copy))
                .collect(),
        }
    }

    /// The length of each of those files.
    pub fn file_length(&self) -> u32 {
        self.stripe().map_or(self.length, |stripe| {
            stripe.code.fragment_length(self.length)
        })
    }

    /// Whether it is inline only because its block could not be stored in time.
    pub fn is_oversized(&self) -> bool {
        matches!(self.location, Location::Inline { .. }) && self.length as usize > MAX_INLINE_BYTES
    }

    pub fn stripe(&self) -> Option<&Stripe> {
        match &self.location {
            Location::Coded(stripe) => Some(stripe),
            Location::Inline { .. } | Location::Copies(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    Shared,
    Exclusive,
}

/// The bytes `start..=end` of a file, as claimed by one lock owner of a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockRange {
    pub owner: u64,
    pub pid: u32,
    pub start: u64,
    pub end: u64,
}

impl LockRange {
    pub fn is_whole_file(&self) -> bool {
        self.start == 0 && self.end >= MAX_FILE_BYTES
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_timespec_survives_system_time(seconds: i64, nanos in 0..NANOS_PER_SECOND) {
            let time = Timestamp { seconds, nanos };
            prop_assert_eq!(Timestamp::from(SystemTime::from(time)), time);
        }
    }
}
