//! The parts of a spread directory must agree on its tree. After a shard has lost some of its
//! history they may not, and the fix is to make an ordinary directory of all their entries.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use rdfs_common::fat_btree::{Page, is_sound};
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Name};
use rdfs_common::wire::admin::Mend;

use super::scan::Scan;

impl Scan {
    fn parts(&self, directory: Ino) -> impl Iterator<Item = (&Attr, &[Page])> {
        let parts = self.trees.get(&directory).into_iter().flatten();
        parts.filter_map(|(part, pages)| Some((&self.inodes.get(part)?.attr, pages.as_slice())))
    }

    /// For each tree, a hash that changes when a page splits, moves or merges, but not with an entry.
    pub(super) fn shapes(&self) -> BTreeMap<Ino, u64> {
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

    pub(super) fn broken_trees(&self) -> impl Iterator<Item = Ino> {
        self.trees
            .iter()
            .filter(|(directory, parts)| !parts.contains_key(directory) || !is_sound(parts))
            .map(|(directory, _)| *directory)
    }

    /// The next of three rounds: stop the parts from answering, copy their entries, delete them.
    /// If two parts have the same name, the inode that loses it later goes to /lost+found.
    pub(super) fn fix_tree(&self, directory: Ino) -> Vec<Mend> {
        let rooted = self
            .parts(directory)
            .filter(|(part, pages)| !pages.is_empty() || !part.is_part());
        let fixes: Vec<Mend> = rooted
            .map(|(part, _)| Mend::Uproot { part: part.ino })
            .collect();
        if !fixes.is_empty() {
            return fixes;
        }
        let fixes = self.gather_entries(directory);
        if !fixes.is_empty() {
            return fixes;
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
        let links = (self.links.iter())
            .flat_map(|(&ino, links)| links.iter().map(move |link| (ino, link)))
            .filter(|(_, link)| self.parent_of(link) == directory);
        let own = links
            .clone()
            .filter(|(_, link)| link.directory == directory);
        let mut taken: BTreeSet<&Name> = own.map(|(_, link)| &link.name).collect();
        links
            .filter(|(_, link)| taken.insert(&link.name))
            .map(|(ino, link)| Mend::AddEntry {
                directory,
                name: link.name.clone(),
                entry: Entry {
                    ino,
                    kind: link.kind,
                },
            })
            .collect()
    }
}
