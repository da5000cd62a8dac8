//! How to fix shards that disagree. Fixes change names and link counts, and never delete a file.

use std::collections::BTreeSet;

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::wire::Flaw;
use rdfs_common::wire::admin::Mend;

use super::scan::{Fault, FaultKind, Link, Scan};

pub(super) const LOST_AND_FOUND: &str = "lost+found";

impl Scan {
    /// One round. A fix may uncover the next: an inode with a new name may need its parent set.
    pub(super) fn fixes(&self, faults: &BTreeSet<Fault>) -> Vec<Mend> {
        // Until the trees are fixed, the names in them cannot be counted.
        let trees = faults.iter().filter(|fault| fault.kind == FaultKind::Tree);
        let fixes: Vec<Mend> = trees.flat_map(|fault| self.fix_tree(fault.ino)).collect();
        if !fixes.is_empty() {
            return fixes;
        }
        let between_shards = (faults.iter()).filter(|it| !matches!(it.kind, FaultKind::Own(_)));
        let inodes: BTreeSet<Ino> = between_shards.map(|fault| fault.ino).collect();
        let (mut fixes, mut nameless) = (Vec::new(), Vec::new());
        let may_have_missed_names = self.may_have_missed_names();
        for ino in inodes {
            let links = self.links_to(ino);
            let attr = self.inodes.get(&ino).map(|audited| &audited.attr);
            match attr.filter(|attr| attr.nlink > 0) {
                None => fixes.extend(links.iter().map(|link| removal(ino, link))),
                Some(attr) if links.is_empty() => nameless.push(attr.entry()),
                Some(attr) if attr.kind == Kind::Directory => {
                    fixes.extend(self.fix_directory(attr, links))
                }
                // A count that is too high only wastes space. One that is too low deletes the file
                // while it still has a name.
                Some(attr) if may_have_missed_names && attr.nlink as usize > links.len() => {}
                Some(attr) => fixes.extend(fix_link_count(attr, links.len())),
            }
        }
        // A second name that the count does not know would delete the file when it is removed.
        if !nameless.is_empty() && !may_have_missed_names {
            fixes.extend(self.add_to_lost_and_found(&nameless));
        }
        fixes
    }

    /// Whether some directory may hold entries that its listing does not show.
    fn may_have_missed_names(&self) -> bool {
        self.broken_trees().next().is_some()
            || (self.inodes.values()).any(|audited| audited.flaws.contains(&Flaw::Entries))
    }

    /// Of several names, a directory keeps the one in the parent that it records.
    fn fix_directory(&self, attr: &Attr, links: &[Link]) -> Vec<Mend> {
        let recorded = (links.iter()).position(|link| self.parent_of(link) == attr.parent);
        let kept = recorded.unwrap_or(0);
        if links.len() > 1 {
            let others = links.iter().enumerate().filter(|(index, _)| *index != kept);
            return others.map(|(_, link)| removal(attr.ino, link)).collect();
        }
        let fix = links.first().and_then(|link| match recorded {
            _ if self.is_lowest_in_loop(attr.ino) => Some(removal(attr.ino, link)),
            None => Some(Mend::SetParent {
                entry: attr.entry(),
                version: attr.version,
                parent: self.parent_of(link),
            }),
            Some(_) => None,
        });
        fix.into_iter().collect()
    }

    /// Whether the directory is its own ancestor, and has the lowest inode number in that loop.
    fn is_lowest_in_loop(&self, ino: Ino) -> bool {
        let parent = |child: &Ino| match self.links_to(*child) {
            [link] => Some(self.parent_of(link)),
            _ => None,
        };
        let ancestors = std::iter::successors(parent(&ino), parent);
        ancestors
            .take(self.links.len())
            .find(|ancestor| *ancestor <= ino)
            == Some(ino)
    }

    /// Names each inode by its number. If there is no `/lost+found`, this round only makes that.
    fn add_to_lost_and_found(&self, nameless: &[Entry]) -> Vec<Mend> {
        let is_it = |link: &Link| {
            (self.parent_of(link), link.kind) == (Ino::ROOT, Kind::Directory)
                && link.name == LOST_AND_FOUND
        };
        let found = (self.links.iter()).find(|(_, links)| links.iter().any(is_it));
        let Some((&directory, _)) = found else {
            let (directory, name) = (Ino::ROOT, Name::from(LOST_AND_FOUND));
            return vec![Mend::MakeDirectory { directory, name }];
        };
        let add = |&entry: &Entry| Mend::AddEntry {
            directory,
            name: entry.ino.to_string().into(),
            entry,
        };
        nameless.iter().map(add).collect()
    }
}

fn removal(ino: Ino, link: &Link) -> Mend {
    Mend::RemoveEntry {
        directory: link.directory,
        name: link.name.clone(),
        entry: Entry {
            ino,
            kind: link.kind,
        },
    }
}

/// Each fix changes the count by one, and raises the inode's version by one.
fn fix_link_count(attr: &Attr, names: usize) -> impl Iterator<Item = Mend> {
    let (entry, links) = (attr.entry(), attr.nlink as usize);
    (attr.version..)
        .take(links.abs_diff(names))
        .map(move |version| match links < names {
            true => Mend::RaiseLinks { entry, version },
            false => Mend::LowerLinks { entry, version },
        })
}
