//! A POSIX tree at its simplest: one map, with no shards, extents, counters or transactions.

use std::collections::BTreeMap;

use bytes::Bytes;
use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::inode::{Entry, Kind, LockMode, LockRange, Name};
use rdfs_common::wire::{FIRST_COOKIE, FsError, NewInode, Operation, Position, Rename};

use crate::workload::{content, new_inode};

pub const SETGID: u16 = 0o2000;
/// Locks are kept a byte at a time. This last one stands for all the bytes from there on.
pub const LAST_LOCKED_BYTE: u64 = 7;

pub struct Node {
    pub inode: NewInode,
    pub awaits_name: bool,
    /// Cookie, name and entry, in the order they were made.
    pub entries: Vec<(u64, Name, Entry)>,
    next_cookie: u64,
    /// `None` in a hole.
    pub bytes: Vec<Option<u8>>,
    pub xattrs: BTreeMap<Name, Bytes>,
    /// By session, owner and byte.
    pub locks: BTreeMap<(SessionId, u64, u64), LockMode>,
}

impl Node {
    pub fn new(inode: NewInode, awaits_name: bool) -> Self {
        Self {
            inode,
            awaits_name,
            entries: Vec::new(),
            next_cookie: FIRST_COOKIE,
            bytes: Vec::new(),
            xattrs: BTreeMap::new(),
            locks: BTreeMap::new(),
        }
    }

    pub fn entry(&self, name: &Name) -> Option<Entry> {
        let row = self.entries.iter().find(|row| row.1 == name);
        row.map(|row| row.2)
    }

    fn set(&mut self, name: &Name, entry: Option<Entry>) {
        let row = self.entries.iter_mut().find(|row| row.1 == name);
        match (row, entry) {
            (Some(row), Some(entry)) => row.2 = entry,
            (None, Some(entry)) => {
                self.entries.push((self.next_cookie, name.clone(), entry));
                self.next_cookie += 1;
            }
            (_, None) => self.entries.retain(|row| row.1 != name),
        }
    }

    fn grow(&mut self, size: u64) {
        self.bytes.resize(self.bytes.len().max(size as usize), None);
    }

    pub fn is_locked(&self, session: SessionId, range: &LockRange, mode: LockMode) -> bool {
        self.locks.iter().any(|(&(holder, owner, byte), &held)| {
            (holder, owner) != (session, range.owner)
                && (range.start..=range.end).contains(&byte)
                && [mode, held].contains(&LockMode::Exclusive)
        })
    }
}

pub struct Model {
    pub nodes: BTreeMap<Ino, Node>,
}

fn when(condition: bool, error: FsError) -> Vec<FsError> {
    Vec::from_iter(condition.then_some(error))
}

impl Model {
    pub fn new() -> Self {
        let root = Node::new(new_inode(Kind::Directory), false);
        Self {
            nodes: BTreeMap::from([(Ino::ROOT, root)]),
        }
    }

    /// Every name in the tree, with its directory.
    pub fn names(&self) -> impl Iterator<Item = (Ino, &Name, Entry)> {
        self.nodes.iter().flat_map(|(directory, node)| {
            node.entries.iter().map(|row| (*directory, &row.1, row.2))
        })
    }

    pub fn parent(&self, ino: Ino) -> Option<Ino> {
        let name = self.names().find(|(_, _, entry)| entry.ino == ino);
        name.map(|(directory, ..)| directory)
    }

    pub fn nlink(&self, ino: Ino) -> u32 {
        let node = &self.nodes[&ino];
        let names = self.names().filter(|(_, _, entry)| entry.ino == ino);
        let names = names.count() + usize::from(ino == Ino::ROOT);
        let dots = if node.inode.kind == Kind::Directory && names > 0 {
            let rows = node.entries.iter();
            1 + rows.filter(|row| row.2.kind == Kind::Directory).count()
        } else {
            0
        };
        (names + dots) as u32
    }

    fn is_within(&self, directory: Ino, ancestor: Ino) -> bool {
        std::iter::successors(Some(directory), |ino| self.parent(*ino)).any(|ino| ino == ancestor)
    }

    /// Every reason to refuse the operation. POSIX lets a call report any that applies.
    pub fn objections(&self, session: SessionId, operation: &Operation) -> Vec<FsError> {
        match operation {
            Operation::CreateIn { .. } | Operation::Share(_) => unreachable!("not of level 1"),
            Operation::Claim { .. } | Operation::Release { .. } => {
                unreachable!("the workload takes no claims")
            }
            Operation::Create {
                directory, name, ..
            } => match name {
                Some(name) => self.expect(*directory, name, None),
                None => self.about(*directory, |_| Vec::new()),
            },
            Operation::Link {
                directory,
                name,
                target,
            } => [
                self.expect(*directory, name, None),
                when(target.kind == Kind::Directory, FsError::NotPermitted),
                self.about(target.ino, |node| {
                    let deleted = self.nlink(target.ino) == 0 && !node.awaits_name;
                    when(deleted, FsError::NotFound)
                }),
            ]
            .concat(),
            Operation::Remove {
                directory,
                name,
                target,
            } => [
                self.expect(*directory, name, Some(*target)),
                self.removal(*target),
            ]
            .concat(),
            Operation::Rename(rename) => self.renaming(rename),
            Operation::SetAttr { ino, change } if change.size.is_none() => {
                self.about(*ino, |_| Vec::new())
            }
            Operation::SetAttr { ino, .. } | Operation::Allocate { ino, .. } => self.writing(*ino),
            Operation::Write(write) => self.writing(write.ino),
            Operation::SetXattr {
                ino,
                name,
                value,
                must_exist,
            } => self.about(*ino, |node| {
                if node.xattrs.contains_key(name) {
                    when(*must_exist == Some(false), FsError::Exists)
                } else {
                    let needed = *must_exist == Some(true) || value.is_none();
                    when(needed, FsError::NoAttribute)
                }
            }),
            Operation::SetLock { ino, range, mode } => self.about(*ino, |node| {
                let locked = mode.is_some_and(|mode| node.is_locked(session, range, mode));
                when(locked, FsError::Locked)
            }),
        }
    }

    fn about(&self, ino: Ino, check: impl FnOnce(&Node) -> Vec<FsError>) -> Vec<FsError> {
        self.nodes.get(&ino).map_or(vec![FsError::Gone], check)
    }

    fn expect(&self, directory: Ino, name: &Name, expected: Option<Entry>) -> Vec<FsError> {
        let Some(node) = self.nodes.get(&directory) else {
            return vec![FsError::Gone, FsError::NotFound];
        };
        let differs = expected.map_or(FsError::Exists, |_| FsError::Changed);
        match self.nlink(directory) {
            0 => vec![FsError::NotFound],
            _ => when(node.entry(name) != expected, differs),
        }
    }

    fn removal(&self, target: Entry) -> Vec<FsError> {
        self.about(target.ino, |node| {
            when(!node.entries.is_empty(), FsError::NotEmpty)
        })
    }

    fn writing(&self, ino: Ino) -> Vec<FsError> {
        self.about(ino, |node| match node.inode.kind {
            Kind::File => Vec::new(),
            Kind::Directory => vec![FsError::IsDirectory],
            _ => vec![FsError::Invalid],
        })
    }

    fn renaming(&self, rename: &Rename) -> Vec<FsError> {
        let (from, to, moved) = (rename.from_directory, rename.to_directory, rename.moved);
        let is_directory = |entry: Entry| entry.kind == Kind::Directory;
        let of_displaced = match rename.displaced {
            Some(displaced) if displaced == moved => return Vec::new(),
            None => when(rename.exchange, FsError::NotFound),
            Some(displaced) if rename.exchange => self.about(displaced.ino, |_| {
                when(self.is_within(from, displaced.ino), FsError::Invalid)
            }),
            Some(displaced) => match (is_directory(moved), is_directory(displaced)) {
                (true, false) => vec![FsError::NotDirectory],
                (false, true) => vec![FsError::IsDirectory],
                _ => self.removal(displaced),
            },
        };
        [
            self.expect(from, &rename.from_name, Some(moved)),
            self.expect(to, &rename.to_name, rename.displaced),
            self.about(moved.ino, |_| {
                when(self.is_within(to, moved.ino), FsError::Invalid)
            }),
            of_displaced,
        ]
        .concat()
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        self.nodes.get_mut(&ino).unwrap()
    }

    /// For an operation with no objections. `made` is the number that a new inode was given.
    pub fn apply(&mut self, session: SessionId, operation: Operation, made: Option<Ino>) {
        match operation {
            Operation::CreateIn { .. } | Operation::Share(_) => unreachable!("not of level 1"),
            Operation::Claim { .. } | Operation::Release { .. } => {
                unreachable!("the workload takes no claims")
            }
            Operation::Create {
                directory,
                name,
                mut inode,
            } => {
                let (ino, kind, parent) = (made.unwrap(), inode.kind, self.node(directory));
                if parent.inode.mode & SETGID != 0 {
                    inode.gid = parent.inode.gid;
                    inode.mode |= if kind == Kind::Directory { SETGID } else { 0 };
                }
                if let Some(name) = &name {
                    parent.set(name, Some(Entry { ino, kind }));
                }
                let earlier = self.nodes.insert(ino, Node::new(inode, name.is_none()));
                assert!(earlier.is_none(), "inode {ino} was made twice");
            }
            Operation::Link {
                directory,
                name,
                target,
            } => {
                self.node(directory).set(&name, Some(target));
                self.node(target.ino).awaits_name = false;
            }
            Operation::Remove {
                directory, name, ..
            } => self.node(directory).set(&name, None),
            Operation::Rename(rename) if rename.displaced == Some(rename.moved) => {}
            Operation::Rename(rename) => {
                let left = rename.displaced.filter(|_| rename.exchange);
                self.node(rename.from_directory)
                    .set(&rename.from_name, left);
                self.node(rename.to_directory)
                    .set(&rename.to_name, Some(rename.moved));
            }
            Operation::SetAttr { ino, change } => {
                let Node { inode, bytes, .. } = self.node(ino);
                inode.mode = change.mode.unwrap_or(inode.mode);
                inode.uid = change.uid.unwrap_or(inode.uid);
                inode.gid = change.gid.unwrap_or(inode.gid);
                bytes.resize(change.size.map_or(bytes.len(), |size| size as usize), None);
            }
            Operation::Write(write) => {
                let (node, block) = (self.node(write.ino), write.block);
                let pieces = match write.position {
                    Position::Append => vec![(node.bytes.len() as u64, block.length)],
                    Position::Pieces(pieces) => pieces,
                };
                let offsets = pieces
                    .into_iter()
                    .flat_map(|(offset, length)| offset..offset + u64::from(length));
                for (offset, byte) in offsets.zip(content(block.id, block.length)) {
                    node.grow(offset + 1);
                    node.bytes[offset as usize] = Some(byte);
                }
            }
            Operation::Allocate {
                ino,
                offset,
                length,
                punch,
                keep_size,
            } => {
                let node = self.node(ino);
                node.grow(if keep_size { 0 } else { offset + length });
                let range = node.bytes.iter_mut().skip(offset as usize);
                if punch {
                    range.take(length as usize).for_each(|byte| *byte = None);
                }
            }
            Operation::SetXattr {
                ino, name, value, ..
            } => {
                let xattrs = &mut self.node(ino).xattrs;
                xattrs.remove(&name);
                xattrs.extend(value.map(|value| (name, value)));
            }
            Operation::SetLock { ino, range, mode } => {
                let locks = &mut self.node(ino).locks;
                for byte in range.start..=range.end.min(LAST_LOCKED_BYTE) {
                    let key = (session, range.owner, byte);
                    locks.remove(&key);
                    locks.extend(mode.map(|mode| (key, mode)));
                }
            }
        }
    }
}
