//! What is on a disk: a tree of files, each as it is now and as a power failure would leave it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::{Component, Path};
use std::sync::Arc;
use std::time::SystemTime;

use fastrand::Rng;
use rdfs_node::storage::disk::Stat;

use super::table::Table;

pub type Number = usize;
pub const ROOT: Number = 0;
const PAGE_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileState {
    /// It holds what was written to it.
    Whole,
    /// A power failure took bytes that had not been synced.
    Torn,
    Rotten,
    Unreadable,
}

#[derive(Clone)]
pub struct Content {
    pub bytes: Arc<Vec<u8>>,
    pub synced: Arc<Vec<u8>>,
    pub modified: SystemTime,
    pub state: FileState,
}

#[derive(Clone, Default)]
pub struct Directory {
    pub names: BTreeMap<OsString, Number>,
    synced: BTreeMap<OsString, Number>,
}

#[derive(Clone)]
pub enum Inode {
    Directory(Directory),
    File(Content),
    Table(Table),
}

/// A name in a directory.
pub type Place = (Number, OsString);

/// Names that change together, also in a power failure.
pub type Naming = Vec<(Place, Option<Number>)>;

#[derive(Clone)]
pub struct Image {
    inodes: BTreeMap<Number, Inode>,
    last_number: Number,
    unsynced_names: Vec<Naming>,
}

impl Default for Image {
    fn default() -> Self {
        Self {
            inodes: [(ROOT, Inode::Directory(Directory::default()))].into(),
            last_number: ROOT,
            unsynced_names: Vec::new(),
        }
    }
}

impl Content {
    pub fn new() -> Self {
        Self {
            bytes: Arc::default(),
            synced: Arc::default(),
            modified: SystemTime::now(),
            state: FileState::Whole,
        }
    }

    fn lose_power(&mut self, rng: &mut Rng) {
        if Arc::ptr_eq(&self.bytes, &self.synced) {
            return;
        }
        let (old, kept) = (self.synced.len(), rng.usize(..=self.bytes.len()));
        let left = match rng.u8(..4) {
            0 => self.bytes.clone(),
            1 if kept > old => Arc::new(self.bytes[..kept].to_vec()),
            2 if kept > old => {
                let mut holed = self.bytes.to_vec();
                holed[kept..].fill(0);
                Arc::new(holed)
            }
            _ => self.synced.clone(),
        };
        if left != self.bytes {
            self.state = FileState::Torn;
        }
        (self.bytes, self.synced) = (left.clone(), left);
    }
}

impl Image {
    pub(super) fn inode(&self, number: Number) -> io::Result<&Inode> {
        Ok(self.inodes.get(&number).ok_or(ErrorKind::NotFound)?)
    }

    pub(super) fn inode_mut(&mut self, number: Number) -> io::Result<&mut Inode> {
        Ok(self.inodes.get_mut(&number).ok_or(ErrorKind::NotFound)?)
    }

    pub(super) fn directory(&self, number: Number) -> io::Result<&Directory> {
        match self.inode(number)? {
            Inode::Directory(directory) => Ok(directory),
            _ => Err(ErrorKind::NotADirectory.into()),
        }
    }

    pub(super) fn content_mut(&mut self, number: Number) -> io::Result<&mut Content> {
        match self.inode_mut(number)? {
            Inode::File(content) => Ok(content),
            _ => Err(ErrorKind::IsADirectory.into()),
        }
    }

    pub(super) fn find(&self, path: &Path) -> io::Result<Number> {
        (names_in(path).into_iter()).try_fold(ROOT, |directory, name| {
            let found = self.directory(directory)?.names.get(name);
            Ok(*found.ok_or(ErrorKind::NotFound)?)
        })
    }

    /// The place of the path's last name, and what is there.
    pub(super) fn place(&self, path: &Path) -> io::Result<(Place, Option<Number>)> {
        let (parent, name) =
            (path.parent().zip(path.file_name())).ok_or(ErrorKind::InvalidInput)?;
        let directory = self.find(parent)?;
        let found = self.directory(directory)?.names.get(name).copied();
        Ok(((directory, name.into()), found))
    }

    pub(super) fn stat(&self, number: Number) -> io::Result<Stat> {
        let inode = self.inode(number)?;
        let (length, modified) = match inode {
            Inode::File(content) => (content.bytes.len() as u64, content.modified),
            _ => (0, SystemTime::UNIX_EPOCH),
        };
        Ok(Stat {
            is_directory: matches!(inode, Inode::Directory(_)),
            length,
            modified,
        })
    }

    pub(super) fn create(&mut self, place: Place, inode: Inode) -> Number {
        self.last_number += 1;
        self.inodes.insert(self.last_number, inode);
        self.change_names(vec![(place, Some(self.last_number))]);
        self.last_number
    }

    pub(super) fn change_names(&mut self, naming: Naming) {
        self.apply(&naming, |directory| &mut directory.names);
        self.unsynced_names.push(naming);
    }

    fn apply(
        &mut self,
        naming: &Naming,
        pick: fn(&mut Directory) -> &mut BTreeMap<OsString, Number>,
    ) {
        for ((directory, name), number) in naming {
            if let Some(Inode::Directory(directory)) = self.inodes.get_mut(directory) {
                match number {
                    Some(number) => pick(directory).insert(name.clone(), *number),
                    None => pick(directory).remove(name),
                };
            }
        }
    }

    /// As little as POSIX promises: a file's name is not synced with it.
    pub(super) fn sync(&mut self, number: Number) -> io::Result<()> {
        match self.inode_mut(number)? {
            Inode::File(content) => content.synced = content.bytes.clone(),
            Inode::Table(table) => table.sync(),
            Inode::Directory(_) => self.sync_names_in(number),
        }
        Ok(())
    }

    /// With the earlier changes that these build on.
    fn sync_names_in(&mut self, directory: Number) {
        let (mut synced, mut left): (Vec<Naming>, Vec<Naming>) = Default::default();
        while let Some(naming) = self.unsynced_names.pop() {
            let is_here = naming.iter().any(|((parent, _), _)| *parent == directory);
            match is_here || synced.iter().any(|later| overlap(later, &naming)) {
                true => synced.push(naming),
                false => left.push(naming),
            }
        }
        self.unsynced_names.extend(left.into_iter().rev());
        for naming in synced.iter().rev() {
            self.apply(naming, |directory| &mut directory.synced);
        }
    }

    /// Syncs everything, and frees the files that have no name. None of those may be open.
    pub(super) fn write_back(&mut self) {
        for naming in std::mem::take(&mut self.unsynced_names) {
            self.apply(&naming, |directory| &mut directory.synced);
        }
        let named = self.named();
        self.inodes
            .retain(|number, _| named.binary_search(number).is_ok());
        for inode in self.inodes.values_mut() {
            match inode {
                Inode::File(content) => content.synced = content.bytes.clone(),
                Inode::Table(table) => table.sync(),
                Inode::Directory(_) => {}
            }
        }
    }

    /// Keeps what is synced, and some of the rest.
    pub(super) fn lose_power(&mut self, rng: &mut Rng) {
        let (kept_share, mut lost) = (rng.f64(), Vec::new());
        for naming in std::mem::take(&mut self.unsynced_names) {
            match rng.f64() < kept_share && !lost.iter().any(|earlier| overlap(earlier, &naming)) {
                true => self.apply(&naming, |directory| &mut directory.synced),
                false => lost.push(naming),
            }
        }
        for inode in self.inodes.values_mut() {
            match inode {
                Inode::Directory(directory) => directory.names = directory.synced.clone(),
                Inode::File(content) => content.lose_power(rng),
                Inode::Table(table) => table.lose_power(rng),
            }
        }
    }

    pub(super) fn used_bytes(&self) -> u64 {
        let bytes = |number| match self.inodes.get(&number) {
            Some(Inode::File(content)) => (content.bytes.len() as u64).next_multiple_of(PAGE_BYTES),
            Some(Inode::Table(table)) => table.bytes(),
            _ => 0,
        };
        self.named().into_iter().map(bytes).sum()
    }

    /// In order.
    fn named(&self) -> Vec<Number> {
        let (mut named, mut next) = (vec![ROOT], 0);
        while let Some(number) = named.get(next) {
            if let Some(Inode::Directory(directory)) = self.inodes.get(number) {
                named.extend(directory.names.values());
            }
            next += 1;
        }
        named.sort_unstable();
        named.dedup();
        named
    }
}

fn overlap(one: &Naming, other: &Naming) -> bool {
    (one.iter()).any(|(place, _)| other.iter().any(|(other, _)| other == place))
}

/// There are no symbolic links, so `..` just undoes a name.
pub fn names_in(path: &Path) -> Vec<&OsStr> {
    let mut names = Vec::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => names.push(name),
            Component::ParentDir => drop(names.pop()),
            _ => {}
        }
    }
    names
}
