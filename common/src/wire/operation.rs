//! The changes that a mount can ask of a shard.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::FsError;
use crate::ids::{Ino, ShardId, SnapshotId};
use crate::inode::{Attr, Block, Entry, Kind, Location, LockMode, LockRange, Name, Timestamp};
use crate::level::Level;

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
    /// Takes exclusive leases on those of these inodes that can have one, provided that the first
    /// can. The mount may then change them by itself, and tell the shard afterwards.
    Claim {
        shard: ShardId,
        /// For their entries.
        directories: Vec<Ino>,
        /// For their names too.
        targets: Vec<Ino>,
        /// So that the mount knows every row of the partition table.
        map_version: u64,
    },
    /// Ends all of the session's exclusive leases in the shard.
    Release {
        shard: ShardId,
    },
    /// From here on, the operations need level 2. This is a `Create` that chooses the inode's shard.
    CreateIn {
        shard: ShardId,
        directory: Ino,
        name: Name,
        inode: NewInode,
    },
    Share(Share),
}

/// Gives a range of `target` the bytes of a range of `source`, by sharing their blocks. Both are in
/// one shard. It fails as too large if either range has very many extents, and as changed if the
/// source ends before its range does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub source: Ino,
    /// The source as this snapshot has it.
    pub snapshot: Option<SnapshotId>,
    pub source_offset: u64,
    pub target: Ino,
    pub target_offset: u64,
    pub length: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    pub operation: Operation,
    pub done: Option<Done>,
}

/// How the mount has already done an operation, under its exclusive leases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Done {
    pub when: Timestamp,
    /// The number that it gave to a new inode.
    pub made: Option<Ino>,
}

impl From<Operation> for Order {
    fn from(operation: Operation) -> Self {
        Self {
            operation,
            done: None,
        }
    }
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
    /// Where the two directories above are parts of spread ones, those.
    pub wholes: Option<(Ino, Ino)>,
}

impl NewInode {
    pub fn roots_directory(mode: u16) -> Self {
        Self {
            kind: Kind::Directory,
            mode,
            uid: 0,
            gid: 0,
            rdev: 0,
            link_target: Name::new(),
        }
    }
}

impl Rename {
    /// The directories that it is from and to, as programs see them.
    pub fn parents(&self) -> (Ino, Ino) {
        self.wholes
            .unwrap_or((self.from_directory, self.to_directory))
    }

    /// Whether some directory gets a new parent, which could close a loop.
    pub fn reparents(&self) -> bool {
        let is_directory = |entry: Entry| entry.kind == Kind::Directory;
        let (from, to) = self.parents();
        from != to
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
    /// The lowest level that knows it.
    pub fn level(&self) -> Level {
        match self {
            Self::CreateIn { .. } | Self::Share(_) => Level::TWO,
            _ => Level::ONE,
        }
    }

    /// The shard to send this to, which coordinates any others.
    pub fn shard(&self) -> ShardId {
        match self {
            Self::Create { directory, .. }
            | Self::CreateIn { directory, .. }
            | Self::Link { directory, .. }
            | Self::Remove { directory, .. } => directory.shard(),
            Self::Rename(rename) if rename.reparents() => ShardId::ROOT,
            Self::Rename(rename) => rename.from_directory.shard(),
            Self::Write(Write { ino, .. })
            | Self::SetAttr { ino, .. }
            | Self::Allocate { ino, .. }
            | Self::SetXattr { ino, .. }
            | Self::Share(Share { target: ino, .. })
            | Self::SetLock { ino, .. } => ino.shard(),
            Self::Claim { shard, .. } | Self::Release { shard } => *shard,
        }
    }

    /// The existing inodes that it changes, claims or copies.
    pub fn subjects(&self) -> Vec<Ino> {
        match self {
            Self::Create { directory, .. } | Self::CreateIn { directory, .. } => vec![*directory],
            Self::Share(share) if share.snapshot.is_some() => vec![share.target],
            Self::Share(share) => vec![share.target, share.source],
            Self::Link {
                directory, target, ..
            }
            | Self::Remove {
                directory, target, ..
            } => vec![*directory, target.ino],
            Self::Rename(rename) => [rename.from_directory, rename.to_directory, rename.moved.ino]
                .into_iter()
                .chain(rename.displaced.map(|entry| entry.ino))
                .collect(),
            Self::Write(Write { ino, .. })
            | Self::SetAttr { ino, .. }
            | Self::Allocate { ino, .. }
            | Self::SetXattr { ino, .. } => vec![*ino],
            Self::Claim {
                directories,
                targets,
                ..
            } => [&directories[..], targets].concat(),
            Self::SetLock { .. } | Self::Release { .. } => Vec::new(),
        }
    }

    /// Those of its subjects that lose a name.
    pub fn targets(&self) -> Vec<Ino> {
        match self {
            Self::Remove { target, .. } => vec![target.ino],
            Self::Rename(rename) => [rename.moved]
                .into_iter()
                .chain(rename.displaced)
                .map(|entry| entry.ino)
                .collect(),
            Self::Claim { targets, .. } => targets.clone(),
            _ => Vec::new(),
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
                Self::CreateIn { name, inode, .. } => name.len() + inode.link_target.len(),
                Self::Link { name, .. } | Self::Remove { name, .. } => name.len(),
                Self::Rename(rename) => rename.from_name.len() + rename.to_name.len(),
                Self::SetXattr { name, value, .. } => {
                    name.len() + value.as_ref().map_or(0, Bytes::len)
                }
                Self::Write(write) => {
                    let (bytes, numbers) = match &write.block.location {
                        Location::Inline { data, checksums } => (data.len(), checksums.len()),
                        Location::Copies(copies) => (0, copies.len()),
                        Location::Coded(stripe) => (0, 2 * stripe.fragments.len()),
                    };
                    let pieces = match &write.position {
                        Position::Append => 0,
                        Position::Pieces(pieces) => pieces.len(),
                    };
                    bytes + (numbers + pieces) * PER_NUMBER_PAIR
                }
                // The reply has an inode for each.
                Self::Claim {
                    directories,
                    targets,
                    ..
                } => (directories.len() + targets.len()) * FIXED,
                Self::SetAttr { .. }
                | Self::Allocate { .. }
                | Self::SetLock { .. }
                | Self::Share(_)
                | Self::Release { .. } => 0,
            }
    }
}
