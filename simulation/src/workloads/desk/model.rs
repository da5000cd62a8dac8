//! The reference model: a small tree, and what each call does to it and returns.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;
use rdfs_common::ids::Ino;
use rdfs_fuse_client::fs::RenameMode;

use crate::workloads::calls::MODE;

/// A directory, and a name of one letter in it.
pub type Place = (Ino, char);

/// Shown by its length and its hash.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Data(pub Bytes);

impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut hasher = DefaultHasher::new();
        self.0.hash(&mut hasher);
        write!(f, "{}B#{:04x}", self.0.len(), hasher.finish() as u16)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Inode {
    /// `None` for a directory.
    pub data: Option<Data>,
    pub mode: u16,
    pub label: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tree {
    pub roots: Vec<Ino>,
    pub names: BTreeMap<Place, Ino>,
    /// Also those that have lost their names.
    pub inodes: BTreeMap<Ino, Inode>,
}

#[derive(Clone, Debug)]
pub enum Call {
    Lookup(Place),
    List(Ino),
    Read(Ino),
    Create {
        place: Place,
        is_directory: bool,
    },
    Remove {
        place: Place,
        is_directory: bool,
    },
    Rename {
        from: Place,
        to: Place,
        mode: RenameMode,
    },
    Link(Ino, Place),
    /// Opens, writes and closes. With no offset it appends.
    Write {
        ino: Ino,
        offset: Option<usize>,
        data: Data,
        syncs: bool,
    },
    Truncate(Ino, usize),
    Punch {
        ino: Ino,
        offset: usize,
        length: usize,
    },
    Chmod(Ino, u16),
    /// Sets an extended attribute.
    Label(Ino, u8),
    SyncDirectory(Ino),
}

impl Call {
    /// The inodes that a program must have found before it can make the call.
    pub fn inodes(&self) -> Vec<Ino> {
        match *self {
            Self::Lookup(place) | Self::Create { place, .. } | Self::Remove { place, .. } => {
                vec![place.0]
            }
            Self::Rename { from, to, .. } => vec![from.0, to.0],
            Self::Link(ino, place) => vec![ino, place.0],
            Self::List(ino)
            | Self::Read(ino)
            | Self::Write { ino, .. }
            | Self::Truncate(ino, _)
            | Self::Punch { ino, .. }
            | Self::Chmod(ino, _)
            | Self::Label(ino, _)
            | Self::SyncDirectory(ino) => vec![ino],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Made(Ino),
    /// A directory's size and links count as 0.
    Found {
        ino: Ino,
        size: usize,
        links: usize,
        mode: u16,
    },
    Listed(Vec<(char, Ino)>),
    Read(Data),
    /// As it would be on a local disk: the name is missing or taken, and the like.
    Refused,
}

/// A part of the tree that a call reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Name(Place),
    Inode(Ino),
    /// Any name in the directory.
    Listing(Ino),
}

impl Key {
    pub fn covers(self, written: Self) -> bool {
        self == written
            || matches!((self, written), (Self::Listing(a), Self::Name((b, _))) if a == b)
    }

    /// The inode in whose shard it is.
    pub fn home(self) -> Ino {
        let (Self::Name((ino, _)) | Self::Inode(ino) | Self::Listing(ino)) = self;
        ino
    }
}

/// A key that a call has written, with what it held before.
#[derive(Clone, Debug)]
pub enum Undo {
    Name(Place, Option<Ino>),
    Inode(Ino, Option<Inode>),
}

impl Undo {
    pub fn key(&self) -> Key {
        match self {
            Self::Name(place, _) => Key::Name(*place),
            Self::Inode(ino, _) => Key::Inode(*ino),
        }
    }
}

#[derive(Default)]
pub struct Effect {
    pub read: Vec<Key>,
    pub undo: Vec<Undo>,
}

impl Tree {
    /// `made` is the inode that a `Create` gets.
    pub fn apply(&mut self, call: &Call, made: Option<Ino>) -> (Reply, Effect) {
        let mut edit = Edit {
            tree: self,
            effect: Effect::default(),
        };
        (
            edit.apply(call, made).unwrap_or(Reply::Refused),
            edit.effect,
        )
    }

    pub fn undo(&mut self, undo: &[Undo]) {
        for undo in undo.iter().rev().cloned() {
            match undo {
                Undo::Name(place, Some(ino)) => drop(self.names.insert(place, ino)),
                Undo::Name(place, None) => drop(self.names.remove(&place)),
                Undo::Inode(ino, Some(inode)) => drop(self.inodes.insert(ino, inode)),
                Undo::Inode(ino, None) => drop(self.inodes.remove(&ino)),
            }
        }
    }

    pub fn links(&self, ino: Ino) -> usize {
        self.names.values().filter(|it| **it == ino).count()
    }

    pub fn is_directory(&self, ino: Ino) -> bool {
        self.roots.contains(&ino) || self.inodes.get(&ino).is_some_and(|it| it.data.is_none())
    }

    pub fn entries(&self, directory: Ino) -> Vec<(char, Ino)> {
        let inside = self
            .names
            .range((directory, char::MIN)..=(directory, char::MAX));
        inside.map(|((_, name), ino)| (*name, *ino)).collect()
    }

    /// Without the inodes that have no name.
    pub fn visible(&self) -> Self {
        let (mut visible, named) = (self.clone(), BTreeSet::from_iter(self.names.values()));
        visible.inodes.retain(|ino, _| named.contains(ino));
        visible
    }

    fn is_within(&self, mut directory: Ino, ancestor: Ino) -> bool {
        for _ in 0..=self.names.len() {
            match self.names.iter().find(|(_, ino)| **ino == directory) {
                _ if directory == ancestor => return true,
                Some(((parent, _), _)) => directory = *parent,
                None => break,
            }
        }
        false
    }
}

/// Each method gives `None`, having changed nothing, for a call that is refused.
struct Edit<'a> {
    tree: &'a mut Tree,
    effect: Effect,
}

impl Edit<'_> {
    fn apply(&mut self, call: &Call, made: Option<Ino>) -> Option<Reply> {
        match *call {
            Call::Lookup(place) => return self.look_up(place),
            Call::List(ino) => return self.entries(ino).map(Reply::Listed),
            Call::Read(ino) => return self.inode(ino)?.data.map(Reply::Read),
            Call::Create {
                place,
                is_directory,
            } => {
                self.name(place)?.is_none().then_some(())?;
                let (ino, data) = (made?, (!is_directory).then(Data::default));
                self.set_inode(
                    ino,
                    Inode {
                        data,
                        mode: MODE,
                        label: None,
                    },
                );
                self.set_name(place, Some(ino));
                return Some(Reply::Made(ino));
            }
            Call::Remove {
                place,
                is_directory,
            } => {
                let ino = self.name(place)??;
                self.can_displace(ino, is_directory)?;
                self.set_name(place, None);
            }
            Call::Rename { from, to, mode } => self.rename(from, to, mode)?,
            Call::Link(ino, place) => {
                self.inode(ino)?.data?;
                (self.tree.links(ino) > 0 && self.name(place)?.is_none()).then_some(())?;
                self.set_name(place, Some(ino));
            }
            Call::Write {
                ino,
                offset,
                ref data,
                ..
            } => self.change_data(ino, |bytes| {
                let start = offset.unwrap_or(bytes.len());
                bytes.resize(bytes.len().max(start + data.0.len()), 0);
                bytes[start..][..data.0.len()].copy_from_slice(&data.0);
            })?,
            Call::Truncate(ino, size) => self.change_data(ino, |bytes| bytes.resize(size, 0))?,
            Call::Punch {
                ino,
                offset,
                length,
            } => self.change_data(ino, |bytes| {
                bytes
                    .iter_mut()
                    .skip(offset)
                    .take(length)
                    .for_each(|byte| *byte = 0)
            })?,
            Call::Chmod(ino, mode) => {
                let old = self.inode(ino)?;
                self.set_inode(ino, Inode { mode, ..old });
            }
            Call::Label(ino, label) => {
                let old = self.inode(ino)?;
                self.set_inode(
                    ino,
                    Inode {
                        label: Some(label),
                        ..old
                    },
                );
            }
            Call::SyncDirectory(_) => {}
        }
        Some(Reply::Done)
    }

    fn look_up(&mut self, place: Place) -> Option<Reply> {
        let ino = self.name(place)??;
        let Inode { data, mode, .. } = self.inode(ino)?;
        let (size, links) = data.map_or((0, 0), |data| (data.0.len(), self.tree.links(ino)));
        Some(Reply::Found {
            ino,
            size,
            links,
            mode,
        })
    }

    fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Option<()> {
        let (moved, displaced) = (self.name(from)??, self.name(to)?);
        (!self.tree.is_within(to.0, moved)).then_some(())?;
        match (mode, displaced) {
            (RenameMode::NoReplace, Some(_)) | (RenameMode::Exchange, None) => return None,
            (_, Some(same)) if same == moved => return Some(()),
            (RenameMode::Exchange, Some(other)) => {
                (!self.tree.is_within(from.0, other)).then_some(())?
            }
            (_, Some(other)) => self.can_displace(other, self.tree.is_directory(moved))?,
            (_, None) => {}
        }
        self.set_name(from, displaced.filter(|_| mode == RenameMode::Exchange));
        self.set_name(to, Some(moved));
        Some(())
    }

    fn can_displace(&mut self, ino: Ino, is_directory: bool) -> Option<()> {
        let is_alike = self.tree.is_directory(ino) == is_directory;
        (is_alike && (!is_directory || self.entries(ino)?.is_empty())).then_some(())
    }

    fn live_directory(&mut self, ino: Ino) -> Option<()> {
        self.effect.read.push(Key::Inode(ino));
        let is_named = self.tree.roots.contains(&ino) || self.tree.links(ino) > 0;
        (is_named && self.tree.is_directory(ino)).then_some(())
    }

    fn entries(&mut self, directory: Ino) -> Option<Vec<(char, Ino)>> {
        self.effect.read.push(Key::Listing(directory));
        self.live_directory(directory)
            .map(|()| self.tree.entries(directory))
    }

    fn name(&mut self, place: Place) -> Option<Option<Ino>> {
        self.effect.read.push(Key::Name(place));
        self.live_directory(place.0)
            .map(|()| self.tree.names.get(&place).copied())
    }

    fn inode(&mut self, ino: Ino) -> Option<Inode> {
        self.effect.read.push(Key::Inode(ino));
        self.tree.inodes.get(&ino).cloned()
    }

    fn change_data(&mut self, ino: Ino, change: impl FnOnce(&mut Vec<u8>)) -> Option<()> {
        let old = self.inode(ino)?;
        let mut bytes = old.data.as_ref()?.0.to_vec();
        change(&mut bytes);
        self.set_inode(
            ino,
            Inode {
                data: Some(Data(bytes.into())),
                ..old
            },
        );
        Some(())
    }

    fn set_inode(&mut self, ino: Ino, inode: Inode) {
        let old = self.tree.inodes.insert(ino, inode);
        self.effect.undo.push(Undo::Inode(ino, old));
    }

    /// The inodes that gain and lose the name count as changed too.
    fn set_name(&mut self, place: Place, ino: Option<Ino>) {
        let old = match ino {
            Some(ino) => self.tree.names.insert(place, ino),
            None => self.tree.names.remove(&place),
        };
        self.effect.undo.push(Undo::Name(place, old));
        for ino in old.into_iter().chain(ino) {
            (self.effect.undo).push(Undo::Inode(ino, self.tree.inodes.get(&ino).cloned()));
        }
    }
}
