//! Identifiers. All of them are stored on disk and sent on the wire.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::limits::MAX_COPIES;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

id! {
    /// A node's number in the cluster map, from 1. Never reused.
    NodeId(u16)
}
id! {
    /// Identifies a node's database, and is drawn when that is created. Raft members and block
    /// copies are named by it, so a node that returns empty is a new member that has never voted
    /// and holds nothing.
    DiskId(u64)
}
id! {
    /// A shard: a subset of the inodes and directories, replicated by one Raft group.
    ShardId(u16)
}
id! {
    /// An inode number: 12 bits of shard, 8 of the shard's incarnation, 44 of sequence.
    Ino(u64)
}
id! {
    /// One running mount, drawn at random when it starts.
    MountId(u64)
}
id! {
    /// A mount's session with one shard, until it is closed or fenced. That shard never reuses it.
    SessionId(u64)
}

id! {
    /// A snapshot of the whole file system. A later one has a higher id, and none is used twice.
    SnapshotId(u64)
}

impl DiskId {
    const RANDOM_BITS: u32 = 48;

    pub fn new(node: NodeId, random: u64) -> Self {
        Self(u64::from(node.0) << Self::RANDOM_BITS | random & ((1 << Self::RANDOM_BITS) - 1))
    }

    pub fn node(self) -> NodeId {
        NodeId((self.0 >> Self::RANDOM_BITS) as u16)
    }
}

impl SessionId {
    /// The shard itself, as the writer of the blocks that it compacts.
    pub const SHARD: Self = Self(0);
}

impl ShardId {
    /// The shard of the root directory.
    pub const ROOT: Self = Self(0);
    pub const MAX: Self = Self((1 << 12) - 1);
}

impl Ino {
    pub const ROOT: Self = Self(1);
    const SEQUENCE_BITS: u32 = 44;
    const SHARD_SHIFT: u32 = Self::SEQUENCE_BITS + u8::BITS;

    /// `None` once the shard has used up its numbers.
    pub fn new(shard: ShardId, incarnation: u8, sequence: u64) -> Option<Self> {
        (shard <= ShardId::MAX && sequence < 1 << Self::SEQUENCE_BITS).then(|| {
            let shard = u64::from(shard.0) << Self::SHARD_SHIFT;
            Self(shard | u64::from(incarnation) << Self::SEQUENCE_BITS | sequence)
        })
    }

    pub fn shard(self) -> ShardId {
        ShardId((self.0 >> Self::SHARD_SHIFT) as u16)
    }
}

/// The writer chooses a block's id, so that costs no round trip. The id names the writer's session,
/// so a block that was never committed can be deleted once that session has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockId {
    pub shard: ShardId,
    pub incarnation: u8,
    pub session: SessionId,
    pub sequence: u64,
}

impl BlockId {
    pub const BYTES: usize = 19;

    /// The id of one fragment of an erasure-coded block. Only shards encode blocks, so the session
    /// field is free to hold the index. A fragment is then stored, checked and deleted like any
    /// block.
    pub fn fragment(self, index: usize) -> Self {
        Self {
            session: SessionId(u64::MAX - index as u64),
            ..self
        }
    }

    pub fn fragment_index(self) -> Option<usize> {
        let index = u64::MAX - self.session.0;
        (index < MAX_COPIES as u64).then_some(index as usize)
    }

    /// The block that this is a fragment of, or else itself.
    pub fn whole(self) -> Self {
        match self.fragment_index() {
            Some(_) => Self {
                session: SessionId::SHARD,
                ..self
            },
            None => self,
        }
    }

    /// Big-endian, so that the bytes sort as the ids do.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..2].copy_from_slice(&self.shard.0.to_be_bytes());
        bytes[2] = self.incarnation;
        bytes[3..11].copy_from_slice(&self.session.0.to_be_bytes());
        bytes[11..].copy_from_slice(&self.sequence.to_be_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (shard, rest) = bytes.split_first_chunk()?;
        let (&incarnation, rest) = rest.split_first()?;
        let (session, sequence) = rest.split_first_chunk()?;
        Some(Self {
            shard: ShardId(u16::from_be_bytes(*shard)),
            incarnation,
            session: SessionId(u64::from_be_bytes(*session)),
            sequence: u64::from_be_bytes(sequence.try_into().ok()?),
        })
    }
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            shard,
            incarnation,
            session,
            sequence,
        } = self;
        match self.fragment_index() {
            Some(index) => write!(f, "{shard}-{incarnation}-f{index}-{sequence}"),
            None => write!(f, "{shard}-{incarnation}-{session}-{sequence}"),
        }
    }
}

/// One stored copy of a block. An order to delete it names the generation, so a late order cannot
/// delete a copy that was made since. The block's writer makes generation 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockCopy {
    pub disk: DiskId,
    pub generation: u64,
}

/// A Raft group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum GroupId {
    Map,
    Shard(ShardId),
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Map => f.write_str("the cluster map"),
            Self::Shard(shard) => write!(f, "shard {shard}"),
        }
    }
}
