//! Compares the shards with each other: every name must lead to an inode that knows of it.

use std::collections::BTreeMap;

use rdfs_common::fat_btree::Page;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Kind, Name};
use rdfs_common::wire::{Audited, Flaw};

#[derive(Default)]
pub struct Survey {
    pub inodes: BTreeMap<Ino, Audited>,
    /// For each inode, the entries that point to it: directory or part, name, and the kind they give.
    pub names: BTreeMap<Ino, Vec<(Ino, Name, Kind)>>,
    /// For each spread directory, the pages of each of its parts.
    pub trees: BTreeMap<Ino, BTreeMap<Ino, Vec<Page>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sort {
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
    pub sort: Sort,
    /// Set for faults that a change between two looks can feign.
    version: Option<u64>,
}

impl Sort {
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

impl Survey {
    pub fn degraded_files(&self) -> usize {
        self.inodes
            .values()
            .filter(|audited| audited.flaws.contains(&Flaw::FewCopies))
            .count()
    }

    /// The directory that this is a part of, or else itself.
    pub fn whole(&self, ino: Ino) -> Ino {
        self.inodes
            .get(&ino)
            .map_or(ino, |audited| audited.attr.whole())
    }

    fn path(&self, mut ino: Ino) -> Option<String> {
        let mut names = Vec::new();
        while ino != Ino::ROOT {
            // Longer than that, the path must go round in a loop.
            let (directory, name, _) = self
                .names
                .get(&ino)?
                .first()
                .filter(|_| names.len() <= self.names.len())?;
            names.push(String::from_utf8_lossy(name));
            ino = self.whole(*directory);
        }
        names.reverse();
        Some(format!("/{}", names.join("/")))
    }

    /// Each with a path of its inode.
    pub fn faults(&self) -> BTreeMap<Fault, Option<String>> {
        let dangling = self
            .names
            .keys()
            .filter(|ino| !self.inodes.contains_key(ino));
        let mut faults: Vec<Fault> = dangling
            .map(|&ino| Fault {
                ino,
                sort: Sort::NoInode,
                version: None,
            })
            .collect();
        let shapes = self.shapes();
        faults.extend(self.broken_trees().map(|ino| Fault {
            ino,
            sort: Sort::Tree,
            version: shapes.get(&ino).copied(),
        }));
        for (&ino, Audited { attr, flaws }) in &self.inodes {
            let own = flaws.iter().filter(|flaw| **flaw != Flaw::FewCopies);
            faults.extend(own.map(|flaw| Fault {
                ino,
                sort: Sort::Own(*flaw),
                version: None,
            }));
            let names = self.names.get(&ino).map_or(&[][..], Vec::as_slice);
            let is_directory = attr.kind == Kind::Directory;
            let expected = if is_directory {
                u32::from(attr.nlink > 0 && ino != Ino::ROOT && !attr.is_part())
            } else {
                attr.nlink
            };
            let checks = [
                (
                    Sort::WrongKind,
                    names.iter().any(|(_, _, kind)| *kind != attr.kind),
                ),
                (Sort::LinkCount, names.len() != expected as usize),
                (
                    Sort::WrongParent,
                    is_directory
                        && names
                            .iter()
                            .any(|(directory, ..)| self.whole(*directory) != attr.parent),
                ),
                (
                    Sort::Unreachable,
                    is_directory && !names.is_empty() && self.path(ino).is_none(),
                ),
            ];
            let failed = checks.into_iter().filter(|(_, failed)| *failed);
            faults.extend(failed.map(|(sort, _)| Fault {
                ino,
                sort,
                // An entry that moves between parts can be listed twice, or not at all.
                version: Some(attr.version ^ shapes.get(&attr.parent).unwrap_or(&0)),
            }));
        }
        faults
            .into_iter()
            .map(|fault| (fault, self.path(fault.ino)))
            .collect()
    }
}

#[cfg(test)]
pub mod tests {
    use rdfs_common::inode::{Attr, Timestamp};

    use super::*;

    pub fn add(survey: &mut Survey, ino: u64, kind: Kind, parent: u64, name: &'static str) {
        let (ino, parent, time) = (Ino(ino), Ino(parent), Timestamp::default());
        let attr = Attr {
            ino,
            kind,
            mode: 0,
            uid: 0,
            gid: 0,
            nlink: 1,
            rdev: 0,
            size: 0,
            stored_bytes: 0,
            atime: time,
            mtime: time,
            ctime: time,
            parent,
            xattr_list_bytes: 0,
            version: 1,
            data_version: 0,
            spread: None,
        };
        survey.inodes.insert(
            ino,
            Audited {
                attr,
                flaws: Vec::new(),
            },
        );
        if ino != Ino::ROOT {
            survey
                .names
                .entry(ino)
                .or_default()
                .push((parent, name.into(), kind));
        }
    }

    fn found(survey: &Survey) -> Vec<(Sort, String)> {
        survey
            .faults()
            .into_iter()
            .map(|(fault, path)| (fault.sort, path.unwrap_or_default()))
            .collect()
    }

    #[test]
    fn shards_that_disagree_are_caught_and_named_by_path() {
        let mut survey = Survey::default();
        add(&mut survey, 1, Kind::Directory, 1, "");
        add(&mut survey, 2, Kind::Directory, 1, "d");
        add(&mut survey, 3, Kind::File, 2, "f");
        assert_eq!(found(&survey), []);

        survey.inodes.get_mut(&Ino(3)).unwrap().attr.nlink = 2;
        assert_eq!(found(&survey), [(Sort::LinkCount, "/d/f".into())]);
        survey.inodes.remove(&Ino(3));
        assert_eq!(found(&survey), [(Sort::NoInode, "/d/f".into())]);
        survey.names.remove(&Ino(3));

        add(&mut survey, 4, Kind::Directory, 5, "a");
        add(&mut survey, 5, Kind::Directory, 4, "b");
        assert_eq!(
            found(&survey),
            [
                (Sort::Unreachable, String::new()),
                (Sort::Unreachable, String::new())
            ]
        );
    }
}
