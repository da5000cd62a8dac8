//! What to do about shards that disagree. No mend loses an inode: names and counts give way.

use std::collections::{BTreeMap, BTreeSet};

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::wire::custody::Mend;

use super::survey::{Fault, Sort, Survey};

const LOST_AND_FOUND: &str = "lost+found";

impl Survey {
    /// One round. A mend may uncover the next: an inode with a new name may need its parent set.
    pub fn mends(&self, faults: &BTreeMap<Fault, Option<String>>) -> Vec<Mend> {
        // Until the trees are mended, the names in them cannot be counted.
        let trees = faults.keys().filter(|fault| fault.sort == Sort::Tree);
        let mends: Vec<Mend> = trees.flat_map(|fault| self.mend_tree(fault.ino)).collect();
        if !mends.is_empty() {
            return mends;
        }
        let between_shards = faults.keys().filter(|it| !matches!(it.sort, Sort::Own(_)));
        let inodes: BTreeSet<Ino> = between_shards.map(|fault| fault.ino).collect();
        let (mut mends, mut nameless) = (Vec::new(), Vec::new());
        for ino in inodes {
            let names = self.names.get(&ino).map_or(&[][..], Vec::as_slice);
            let attr = self.inodes.get(&ino).map(|audited| &audited.attr);
            match attr.filter(|attr| attr.nlink > 0) {
                None => mends.extend(names.iter().map(|name| removal(ino, name))),
                Some(attr) if names.is_empty() => nameless.push(attr.entry()),
                Some(attr) if attr.kind == Kind::Directory => {
                    mends.extend(self.for_directory(attr, names))
                }
                Some(attr) => mends.extend(for_links(attr, names.len())),
            }
        }
        if !nameless.is_empty() {
            mends.extend(self.house(&nameless));
        }
        mends
    }

    fn for_directory(&self, attr: &Attr, names: &[(Ino, Name, Kind)]) -> Vec<Mend> {
        let own = names
            .iter()
            .position(|(parent, ..)| self.whole(*parent) == attr.parent);
        let kept = own.unwrap_or(0);
        if names.len() > 1 {
            let others = names.iter().enumerate().filter(|(index, _)| *index != kept);
            return others.map(|(_, name)| removal(attr.ino, name)).collect();
        }
        let mend = names.first().and_then(|name| match own {
            _ if self.heads_a_loop(attr.ino) => Some(removal(attr.ino, name)),
            None => Some(Mend::SetParent {
                entry: attr.entry(),
                version: attr.version,
                parent: self.whole(name.0),
            }),
            Some(_) => None,
        });
        mend.into_iter().collect()
    }

    /// Whether the directory is its own ancestor, and the lowest in number of that loop.
    fn heads_a_loop(&self, ino: Ino) -> bool {
        let parent = |child: &Ino| match self.names.get(child)?.as_slice() {
            [(parent, ..)] => Some(self.whole(*parent)),
            _ => None,
        };
        let ancestors = std::iter::successors(parent(&ino), parent);
        ancestors
            .take(self.names.len())
            .find(|ancestor| *ancestor <= ino)
            == Some(ino)
    }

    /// Names them by their numbers in `/lost+found`, or first makes that.
    fn house(&self, nameless: &[Entry]) -> Vec<Mend> {
        let shelter = (Ino::ROOT, Name::from(LOST_AND_FOUND), Kind::Directory);
        let found = (self.names.iter()).find(|(_, names)| {
            names
                .iter()
                .any(|(holder, name, kind)| (self.whole(*holder), name.clone(), *kind) == shelter)
        });
        let Some((&directory, _)) = found else {
            let (directory, name, _) = shelter;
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

fn removal(ino: Ino, (directory, name, kind): &(Ino, Name, Kind)) -> Mend {
    Mend::RemoveEntry {
        directory: *directory,
        name: name.clone(),
        entry: Entry { ino, kind: *kind },
    }
}

/// Each mend raises the inode's version by one.
fn for_links(attr: &Attr, names: usize) -> impl Iterator<Item = Mend> {
    let (entry, links) = (attr.entry(), attr.nlink as usize);
    (attr.version..)
        .take(links.abs_diff(names))
        .map(move |version| match links < names {
            true => Mend::RaiseLinks { entry, version },
            false => Mend::LowerLinks { entry, version },
        })
}

#[cfg(test)]
mod tests {
    use super::super::survey::tests::add;
    use super::*;

    fn mends(survey: &Survey) -> Vec<Mend> {
        survey.mends(&survey.faults())
    }

    #[test]
    fn a_loop_is_cut_once_and_its_head_is_housed() {
        let mut survey = Survey::default();
        add(&mut survey, 1, Kind::Directory, 1, "");
        add(&mut survey, 2, Kind::Directory, 1, LOST_AND_FOUND);
        add(&mut survey, 3, Kind::Directory, 5, "below");
        add(&mut survey, 4, Kind::Directory, 5, "a");
        add(&mut survey, 5, Kind::Directory, 4, "b");
        let cut = removal(Ino(4), &(Ino(5), "a".into(), Kind::Directory));
        assert_eq!(mends(&survey), [cut]);

        survey.names.remove(&Ino(4));
        let (directory, entry) = (Ino(2), survey.inodes[&Ino(4)].attr.entry());
        assert_eq!(
            mends(&survey),
            [Mend::AddEntry {
                directory,
                name: "4".into(),
                entry
            }]
        );
    }

    #[test]
    fn a_directory_with_two_names_keeps_the_one_that_it_knows_of() {
        let mut survey = Survey::default();
        add(&mut survey, 1, Kind::Directory, 1, "");
        add(&mut survey, 2, Kind::Directory, 1, "d");
        add(&mut survey, 3, Kind::Directory, 1, "old");
        add(&mut survey, 3, Kind::Directory, 2, "new");
        let old = removal(Ino(3), &(Ino::ROOT, "old".into(), Kind::Directory));
        assert_eq!(mends(&survey), [old]);
    }
}
