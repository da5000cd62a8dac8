//! The changes that a mount can ask of a shard.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::FsError;
use crate::ids::{Ino, ShardId};
use crate::inode::{Attr, Block, Entry, Kind, Location, LockMode, LockRange, Name, Timestamp};

/// An operation on names says what it expects them to point to, and fails with
/// [`FsError::Changed`] otherwise. So the inodes it touches are known before it runs, and their
/// leases can be recalled first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    /// With no name, a file that is born unlinked, as for `O_TMPFILE`.
    Create {
        directory: Ino,
        name: Option<Name>,
        inode: NewInode,
    },
    Link {
        directory: Ino,
        name: Name,
        target: Entry,
    },
    /// Unlink, or rmdir when `target` is a directory.
    Remove {
        directory: Ino,
        name: Name,
        target: Entry,
    },
    Rename(Rename),
    SetAttr {
        ino: Ino,
        change: AttrChange,
    },
    Write(Write),
    /// Makes a hole of `offset..offset + length` if `punch`, and grows the file to hold that range
    /// unless `keep_size`.
    Allocate {
        ino: Ino,
        offset: u64,
        length: u64,
        punch: bool,
        keep_size: bool,
    },
    /// With no value, removes the attribute.
    SetXattr {
        ino: Ino,
        name: Name,
        value: Option<Bytes>,
        must_exist: Option<bool>,
    },
    /// With no mode, unlocks.
    SetLock {
        ino: Ino,
        range: LockRange,
        mode: Option<LockMode>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewInode {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// Empty for anything but a symbolic link.
    pub link_target: Name,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rename {
    pub from_directory: Ino,
    pub from_name: Name,
    pub moved: Entry,
    pub to_directory: Ino,
    pub to_name: Name,
    /// What the new name points to now.
    pub displaced: Option<Entry>,
    /// Whether `displaced` takes the old name, rather than losing its own.
    pub exchange: bool,
}

impl Rename {
    /// Whether some directory gets a new parent, which could close a loop.
    pub fn reparents(&self) -> bool {
        let is_directory = |entry: Entry| entry.kind == Kind::Directory;
        self.from_directory != self.to_directory
            && (is_directory(self.moved)
                || self.exchange && self.displaced.is_some_and(is_directory))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttrChange {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetTime {
    Now,
    At(Timestamp),
}

/// Adds one block to a file. Its copies are already stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    pub ino: Ino,
    pub block: Block,
    pub position: Position,
    /// When the program wrote, which may be well before the commit.
    pub mtime: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Position {
    /// At the end of the file, wherever that is by then.
    Append,
    /// The block, cut in order into pieces of `(file offset, length)`.
    Pieces(Vec<(u64, u32)>),
}

/// For an operation that was done, the inodes it changed as it left them. A new one comes first.
pub type Outcome = Result<Vec<Attr>, FsError>;

impl Operation {
    /// The shard to send this to, which coordinates any others.
    pub fn shard(&self) -> ShardId {
        match self {
            Self::Create {
                directory,
                name: None,
                ..
            } => directory.shard(),
            Self::Create {
                directory,
                name: Some(name),
                ..
            }
            | Self::Link {
                directory, name, ..
            }
            | Self::Remove {
                directory, name, ..
            } => directory.shard_of_entry(name),
            Self::Rename(rename) if rename.reparents() => ShardId::ROOT,
            Self::Rename(rename) => rename.from_directory.shard_of_entry(&rename.from_name),
            Self::Write(Write { ino, .. })
            | Self::SetAttr { ino, .. }
            | Self::Allocate { ino, .. }
            | Self::SetXattr { ino, .. }
            | Self::SetLock { ino, .. } => ino.shard(),
        }
    }

    /// At least the encoded size.
    pub fn weight_bytes(&self) -> usize {
        const FIXED: usize = 128;
        const PER_NUMBER_PAIR: usize = 20;
        FIXED
            + match self {
                Self::Create { name, inode, .. } => {
                    name.as_ref().map_or(0, Bytes::len) + inode.link_target.len()
                }
                Self::Link { name, .. } | Self::Remove { name, .. } => name.len(),
                Self::Rename(rename) => rename.from_name.len() + rename.to_name.len(),
                Self::SetXattr { name, value, .. } => {
                    name.len() + value.as_ref().map_or(0, Bytes::len)
                }
                Self::Write(write) => {
                    let (bytes, numbers) = match &write.block.location {
                        Location::Inline { data, checksums } => (data.len(), checksums.len()),
                        Location::Copies(copies) => (0, copies.len()),
                    };
                    let pieces = match &write.position {
                        Position::Append => 0,
                        Position::Pieces(pieces) => pieces.len(),
                    };
                    bytes + (numbers + pieces) * PER_NUMBER_PAIR
                }
                Self::SetAttr { .. } | Self::Allocate { .. } | Self::SetLock { .. } => 0,
            }
    }
}
