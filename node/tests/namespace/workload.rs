//! Operations that a mount could send, drawn from few names and offsets so that they collide.

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::block::checksums;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino};
use rdfs_common::inode::{Block, Entry, Kind, Location, LockMode, LockRange, Name, Timestamp};
use rdfs_common::wire::{AttrChange, Caller, NewInode, Operation, Position, Rename, Write};

use crate::model::{LAST_LOCKED_BYTE, Model, SETGID};
use crate::pick;

pub const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::Symlink,
    Kind::Fifo,
    Kind::Socket,
    Kind::CharDevice,
    Kind::BlockDevice,
];
pub const LOCK_MODES: [Option<LockMode>; 3] =
    [None, Some(LockMode::Shared), Some(LockMode::Exclusive)];
const NAMES: [&str; 5] = ["a", "ab", "b", "c", "d"];
const FILE_BYTES: u64 = 96;
const DISKS: u64 = 5;

pub fn name(text: &str) -> Name {
    Name::copy_from_slice(text.as_bytes())
}

pub fn new_inode(kind: Kind) -> NewInode {
    NewInode {
        kind,
        mode: 0o755,
        uid: 0,
        gid: 0,
        rdev: 0,
        link_target: name(if kind == Kind::Symlink { "there" } else { "" }),
    }
}

pub fn create(directory: Ino, name: Option<Name>, kind: Kind) -> Operation {
    Operation::Create {
        directory,
        name,
        inode: new_inode(kind),
    }
}

/// A block's bytes follow from its id, so its copies need not be kept anywhere.
pub fn content(id: BlockId, length: u32) -> Bytes {
    let mut data = vec![0; length as usize];
    Rng::with_seed(id.sequence).fill(&mut data);
    data.into()
}

pub fn write(rng: &mut Rng, caller: Caller, ino: Ino, length: u32, position: Position) -> Write {
    let id = BlockId {
        shard: ino.shard(),
        incarnation: 0,
        session: caller.session,
        sequence: rng.u64(..),
    };
    let copy = |disk| BlockCopy {
        disk: DiskId(disk),
        generation: 0,
    };
    let location = match rng.usize(..4) {
        0 => {
            let data = content(id, length);
            let checksums = checksums(id, &data);
            Location::Inline { data, checksums }
        }
        copies => Location::Copies(rng.choose_multiple((0..DISKS).map(copy), copies)),
    };
    Write {
        ino,
        block: Block {
            id,
            length,
            location,
        },
        position,
        mtime: Timestamp::default(),
    }
}

pub struct Workload<'a> {
    pub rng: &'a mut Rng,
    pub model: &'a Model,
    pub caller: Caller,
}

impl Workload<'_> {
    pub fn any(&mut self) -> Operation {
        let operation = match self.rng.u8(..100) {
            0..16 => Some(self.create()),
            16..22 => self.link(),
            22..34 => self.remove(),
            34..48 => self.rename(None),
            48..54 => self.rename(Some(Kind::Directory)),
            54..59 => Some(self.set_attr()),
            59..63 => self.truncate(),
            63..79 => self.write(),
            79..85 => self.allocate(),
            85..91 => Some(self.set_xattr()),
            _ => Some(self.set_lock()),
        };
        operation.unwrap_or_else(|| self.create())
    }

    fn inode(&mut self, kind: Option<Kind>) -> Option<Entry> {
        let entries = self.model.nodes.iter().map(|(ino, node)| Entry {
            ino: *ino,
            kind: node.inode.kind,
        });
        let fitting = entries.filter(|entry| kind.is_none_or(|kind| kind == entry.kind));
        self.rng.choice(fitting.collect::<Vec<_>>())
    }

    fn directory(&mut self) -> Ino {
        self.inode(Some(Kind::Directory)).unwrap().ino
    }

    /// Now and then something else, to be refused.
    fn file(&mut self) -> Option<Entry> {
        let kind = (self.rng.u8(..8) > 0).then_some(Kind::File);
        self.inode(kind)
    }

    /// One of only two inodes, so that its locks and xattrs meet others.
    fn contended(&mut self) -> Ino {
        let few = self.model.nodes.keys().take(2);
        *self.rng.choice(few).unwrap()
    }

    fn name(&mut self) -> Name {
        name(pick(self.rng, &NAMES))
    }

    fn existing(&mut self, kind: Option<Kind>) -> Option<(Ino, Name, Entry)> {
        let names = self.model.names();
        let fitting = names.filter(|(_, _, entry)| kind.is_none_or(|kind| kind == entry.kind));
        let (directory, name, entry) = self.rng.choice(fitting.collect::<Vec<_>>())?;
        Some((directory, name.clone(), entry))
    }

    fn mode(&mut self) -> u16 {
        self.rng.u16(..0o1000) | pick(self.rng, &[0, SETGID])
    }

    fn create(&mut self) -> Operation {
        let rare = pick(self.rng, &KINDS);
        let kind = pick(self.rng, &[Kind::File, Kind::Directory, rare]);
        let named = kind != Kind::File || self.rng.u8(..4) > 0;
        Operation::Create {
            directory: self.directory(),
            name: named.then(|| self.name()),
            inode: NewInode {
                mode: self.mode(),
                uid: self.rng.u32(..4),
                gid: self.rng.u32(..4),
                rdev: self.rng.u32(..),
                ..new_inode(kind)
            },
        }
    }

    fn link(&mut self) -> Option<Operation> {
        Some(Operation::Link {
            directory: self.directory(),
            name: self.name(),
            target: self.file()?,
        })
    }

    fn remove(&mut self) -> Option<Operation> {
        let (directory, name, target) = self.existing(None)?;
        Some(Operation::Remove {
            directory,
            name,
            target,
        })
    }

    pub fn rename(&mut self, kind: Option<Kind>) -> Option<Operation> {
        let (from_directory, from_name, moved) = self.existing(kind)?;
        let (to_directory, to_name) = match self.rng.u8(..4) {
            0 => (from_directory, self.name()),
            1 => self.existing(kind).map(|taken| (taken.0, taken.1))?,
            _ => (self.directory(), self.name()),
        };
        let displaced = self.model.nodes[&to_directory].entry(&to_name);
        Some(Operation::Rename(Rename {
            from_directory,
            from_name,
            moved,
            to_directory,
            to_name,
            displaced,
            wholes: None,
            exchange: self.rng.u8(..if displaced.is_some() { 2 } else { 16 }) == 0,
        }))
    }

    fn set_attr(&mut self) -> Operation {
        Operation::SetAttr {
            ino: self.inode(None).unwrap().ino,
            change: AttrChange {
                mode: self.rng.bool().then(|| self.mode()),
                uid: self.rng.bool().then(|| self.rng.u32(..4)),
                gid: self.rng.bool().then(|| self.rng.u32(..4)),
                ..AttrChange::default()
            },
        }
    }

    fn truncate(&mut self) -> Option<Operation> {
        Some(Operation::SetAttr {
            ino: self.file()?.ino,
            change: AttrChange {
                size: Some(self.rng.u64(..FILE_BYTES)),
                ..AttrChange::default()
            },
        })
    }

    fn write(&mut self) -> Option<Operation> {
        let ino = self.file()?.ino;
        let pieces: Vec<(u64, u32)> = (0..self.rng.u8(1..5))
            .map(|_| (self.rng.u64(..FILE_BYTES), self.rng.u32(1..24)))
            .collect();
        let length = pieces.iter().map(|(_, length)| length).sum();
        let position = match self.rng.u8(..4) {
            0 => Position::Append,
            _ => Position::Pieces(pieces),
        };
        let write = write(self.rng, self.caller, ino, length, position);
        Some(Operation::Write(write))
    }

    fn allocate(&mut self) -> Option<Operation> {
        Some(Operation::Allocate {
            ino: self.file()?.ino,
            offset: self.rng.u64(..FILE_BYTES),
            length: self.rng.u64(1..FILE_BYTES),
            punch: self.rng.u8(..4) > 0,
            keep_size: self.rng.bool(),
        })
    }

    fn set_xattr(&mut self) -> Operation {
        let value = Bytes::from(vec![self.rng.u8(..); self.rng.usize(..4)]);
        let anywhere = self.inode(None).unwrap().ino;
        let contended = self.contended();
        Operation::SetXattr {
            ino: pick(self.rng, &[anywhere, contended]),
            name: self.name(),
            value: (self.rng.u8(..4) > 0).then_some(value),
            must_exist: pick(self.rng, &[None, None, Some(true), Some(false)]),
        }
    }

    fn set_lock(&mut self) -> Operation {
        let start = self.rng.u64(..=LAST_LOCKED_BYTE);
        let end = match self.rng.u64(start..=LAST_LOCKED_BYTE) {
            LAST_LOCKED_BYTE => u64::MAX,
            end => end,
        };
        let anywhere = self.inode(None).unwrap().ino;
        let contended = self.contended();
        Operation::SetLock {
            ino: pick(self.rng, &[anywhere, contended, contended]),
            range: LockRange {
                owner: self.rng.u64(..2),
                pid: 1,
                start,
                end,
            },
            mode: pick(self.rng, &LOCK_MODES),
        }
    }
}
