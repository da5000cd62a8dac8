//! One reading of all shards, and the faults in it: every name must lead to an inode that counts it.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use rdfs_common::fat_btree::Page;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::{Audited, Flaw};

#[derive(Clone, Default)]
pub struct Scan {
    shards: Vec<ShardId>,
    incarnation: u8,
    pub inodes: BTreeMap<Ino, Audited>,
    /// For each inode, the directory entries that point to it.
    pub links: BTreeMap<Ino, Vec<Link>>,
    /// For each spread directory, the pages of each of its parts.
    pub trees: BTreeMap<Ino, BTreeMap<Ino, Vec<Page>>>,
}

/// A directory entry, as seen from the inode that it points to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Link {
    /// The directory that holds the entry, or the part of a spread directory that does.
    pub directory: Ino,
    pub name: Name,
    /// The type that the entry gives.
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    /// Found by the inode's own shard.
    Own(Flaw),
    NoInode,
    WrongKind,
    LinkCount,
    WrongParent,
    Unreachable,
    Tree,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    pub ino: Ino,
    pub kind: FaultKind,
    /// For a fault that a change during the scan could fake, a hash of all that it was seen in.
    evidence: Option<u64>,
}

impl Fault {
    fn new(ino: Ino, kind: FaultKind, evidence: Option<u64>) -> Self {
        Self {
            ino,
            kind,
            evidence,
        }
    }

    /// The forms in which another scan may have seen this fault. Data that cannot be read goes from
    /// unreachable to lost when its node returns without it.
    pub(super) fn forms(self) -> impl Iterator<Item = Self> {
        let unreadable = [Flaw::LostData, Flaw::UnreachableData].map(FaultKind::Own);
        let kinds = match unreadable.contains(&self.kind) {
            true => unreadable,
            false => [self.kind; 2],
        };
        kinds.into_iter().map(move |kind| Self { kind, ..self })
    }
}

impl FaultKind {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Own(Flaw::LostData) => "some of its data has no sound copy",
            Self::Own(Flaw::UnreachableData) => "some of its data is only on nodes that are down",
            Self::Own(Flaw::FewCopies) => "some of its data has too few copies",
            Self::Own(Flaw::Extents) => "its extent map does not agree with its blocks",
            Self::Own(Flaw::Entries) => "its entries do not agree with its counts",
            Self::Own(Flaw::OrphanList) => {
                "its link count does not agree with the list of unlinked files"
            }
            Self::NoInode => "the name leads to no inode",
            Self::WrongKind => "the name is of another type than its inode",
            Self::LinkCount => "its link count is not the number of its names",
            Self::WrongParent => "its `..` is not the directory that holds it",
            Self::Tree => "the shards that it is spread over disagree on its tree",
            Self::Unreachable => "no path from the root leads to it",
        }
    }
}

impl Scan {
    /// An empty scan, to be filled from every shard of this map.
    pub fn of(map: &ClusterMap) -> Self {
        Self {
            shards: map.shards.iter().map(|shard| shard.id).collect(),
            incarnation: map.incarnation,
            ..Self::default()
        }
    }

    pub(super) fn covers(&self, map: &ClusterMap) -> bool {
        self.incarnation == map.incarnation
            && (map.shards.iter()).all(|shard| self.shards.contains(&shard.id))
    }

    pub(super) fn is_of_same_shards(&self, other: &Self) -> bool {
        (self.incarnation, &self.shards) == (other.incarnation, &other.shards)
    }

    pub fn degraded_files(&self) -> usize {
        self.inodes
            .values()
            .filter(|audited| audited.flaws.contains(&Flaw::FewCopies))
            .count()
    }

    pub(super) fn links_to(&self, ino: Ino) -> &[Link] {
        self.links.get(&ino).map_or(&[], Vec::as_slice)
    }

    /// The directory that holds the entry: for an entry in a part, the whole spread directory.
    pub(super) fn parent_of(&self, link: &Link) -> Ino {
        (self.inodes.get(&link.directory)).map_or(link.directory, |audited| audited.attr.whole())
    }

    /// By the inode's first name. `None` if that does not lead up to the root.
    pub fn path(&self, mut ino: Ino) -> Option<String> {
        let mut names = Vec::new();
        while ino != Ino::ROOT {
            // Longer than that, the path must go round in a loop.
            let link = (self.links_to(ino).first()).filter(|_| names.len() <= self.links.len())?;
            names.push(String::from_utf8_lossy(&link.name));
            ino = self.parent_of(link);
        }
        names.reverse();
        Some(format!("/{}", names.join("/")))
    }

    pub(super) fn faults(&self) -> BTreeSet<Fault> {
        let dangling = (self.links.keys()).filter(|ino| !self.inodes.contains_key(ino));
        let mut faults: BTreeSet<Fault> = dangling
            .map(|&ino| Fault::new(ino, FaultKind::NoInode, None))
            .collect();
        let shapes = self.shapes();
        let broken = |ino| Fault::new(ino, FaultKind::Tree, shapes.get(&ino).copied());
        faults.extend(self.broken_trees().map(broken));
        for (&ino, Audited { attr, flaws }) in &self.inodes {
            let own = flaws.iter().filter(|flaw| **flaw != Flaw::FewCopies);
            faults.extend(own.map(|flaw| Fault::new(ino, FaultKind::Own(*flaw), None)));
            for kind in self.link_faults(attr) {
                // Writes are left out, so that a file in use can still be checked. An entry that
                // moves between the parts of a spread directory can be listed twice, or not at all.
                let changes = attr.version.wrapping_sub(attr.data_version);
                let mut hasher = DefaultHasher::new();
                (changes, self.links_to(ino), shapes.get(&attr.parent)).hash(&mut hasher);
                faults.insert(Fault::new(ino, kind, Some(hasher.finish())));
            }
        }
        faults
    }

    fn link_faults(&self, attr: &Attr) -> impl Iterator<Item = FaultKind> {
        let (links, is_directory) = (self.links_to(attr.ino), attr.kind == Kind::Directory);
        let expected = if is_directory {
            u32::from(attr.nlink > 0 && attr.ino != Ino::ROOT && !attr.is_part())
        } else {
            attr.nlink
        };
        let checks = [
            (
                FaultKind::WrongKind,
                links.iter().any(|link| link.kind != attr.kind),
            ),
            (FaultKind::LinkCount, links.len() != expected as usize),
            (
                FaultKind::WrongParent,
                is_directory && links.iter().any(|link| self.parent_of(link) != attr.parent),
            ),
            (
                FaultKind::Unreachable,
                is_directory && !links.is_empty() && self.path(attr.ino).is_none(),
            ),
        ];
        (checks.into_iter()).filter_map(|(kind, failed)| failed.then_some(kind))
    }
}
