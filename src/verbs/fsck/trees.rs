//! The parts of a spread directory must agree on its tree. After a shard has lost some of its
//! history they may not, and the mend is to make an ordinary directory of all their entries.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::Result;
use rdfs_common::fat_btree::{Page, is_sound};
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Name};
use rdfs_common::router::Router;
use rdfs_common::wire::ReadPages;
use rdfs_common::wire::custody::Mend;

use super::survey::Survey;
use crate::listing::unless_gone;

/// `None` if the part is gone, as is one that an aborted split had made.
pub async fn read_pages(router: &Router, part: Ino) -> Result<Option<Vec<Page>>> {
    let mut pages: Vec<Page> = Vec::new();
    loop {
        let after = pages
            .last()
            .map(|last| (last.level, last.span.high.clone()));
        match unless_gone(router.ask_shard(part.shard(), ReadPages { part, after })).await? {
            Some(more) if !more.is_empty() => pages.extend(more),
            end => return Ok(end.map(|_| pages)),
        }
    }
}

impl Survey {
    fn parts(&self, directory: Ino) -> impl Iterator<Item = (&Attr, &[Page])> {
        let parts = self.trees.get(&directory).into_iter().flatten();
        parts.filter_map(|(part, pages)| Some((&self.inodes.get(part)?.attr, pages.as_slice())))
    }

    /// For each tree, a number that a split, a move or a merge alters, and a new entry does not.
    pub fn shapes(&self) -> BTreeMap<Ino, u64> {
        let shape = |parts: &BTreeMap<Ino, Vec<Page>>| {
            let mut hasher = DefaultHasher::new();
            for (part, pages) in parts {
                part.hash(&mut hasher);
                pages
                    .iter()
                    .for_each(|page| (page.level, &page.span, &page.children).hash(&mut hasher));
            }
            hasher.finish()
        };
        self.trees
            .iter()
            .map(|(directory, parts)| (*directory, shape(parts)))
            .collect()
    }

    pub fn broken_trees(&self) -> impl Iterator<Item = Ino> {
        self.trees
            .iter()
            .filter(|(directory, parts)| !parts.contains_key(directory) || !is_sound(parts))
            .map(|(directory, _)| *directory)
    }

    /// The next of three rounds: stop the parts from answering, copy their entries, delete them.
    /// Where two have one name, the inode that loses it goes to /lost+found like any other.
    pub fn mend_tree(&self, directory: Ino) -> Vec<Mend> {
        let rooted = self
            .parts(directory)
            .filter(|(part, pages)| !pages.is_empty() || !part.is_part());
        let mends: Vec<Mend> = rooted
            .map(|(part, _)| Mend::Uproot { part: part.ino })
            .collect();
        if !mends.is_empty() {
            return mends;
        }
        let mends = self.gather_entries(directory);
        if !mends.is_empty() {
            return mends;
        }
        self.parts(directory)
            .map(|(part, _)| Mend::Discard {
                part: part.ino,
                version: part.version,
            })
            .collect()
    }

    fn gather_entries(&self, directory: Ino) -> Vec<Mend> {
        if self
            .inodes
            .get(&directory)
            .is_none_or(|audited| audited.attr.nlink == 0)
        {
            return Vec::new();
        }
        let names = self.names.iter().flat_map(|(&ino, names)| {
            names
                .iter()
                .map(move |(holder, name, kind)| (*holder, name, Entry { ino, kind: *kind }))
        });
        let names = names.filter(|(holder, ..)| self.whole(*holder) == directory);
        let mut taken: BTreeSet<&Name> = names
            .clone()
            .filter(|(holder, ..)| *holder == directory)
            .map(|(_, name, _)| name)
            .collect();
        names
            .filter(|(_, name, _)| taken.insert(name))
            .map(|(_, name, entry)| Mend::AddEntry {
                directory,
                name: name.clone(),
                entry,
            })
            .collect()
    }
}
