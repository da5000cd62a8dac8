//! Finds the paths of inodes.
//!
//! An inode knows only the directory that it was last made in or moved to, so that is searched.
//! Only for a file with a name elsewhere must all directories be.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

use anyhow::Result;
use parking_lot::Mutex;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::router::Router;
use rdfs_common::wire::{FindNames, GetAttr, MAX_INODES_TO_FIND};

use super::{as_path, for_each};
use crate::listing::{read_part, unless_gone};

/// Of the live files or of a snapshot, as its router reads them.
pub struct Paths {
    router: Router,
    /// Each inode's directories, with its names there.
    links: Mutex<HashMap<Ino, BTreeSet<(Ino, Name)>>>,
}

impl Paths {
    pub fn new(router: Router) -> Self {
        Self {
            router,
            links: Mutex::default(),
        }
    }

    /// Spares the search for a name that is known.
    pub fn note(&self, ino: Ino, directory: Ino, name: Name) {
        let mut links = self.links.lock();
        links.entry(ino).or_default().insert((directory, name));
    }

    fn lacks_names(&self, attr: &Attr) -> bool {
        let wanted = match attr.kind {
            Kind::Directory => usize::from(attr.ino != Ino::ROOT && attr.nlink > 0),
            _ => attr.nlink as usize,
        };
        self.links.lock().get(&attr.ino).map_or(0, BTreeSet::len) < wanted
    }

    /// Finds all the paths of these inodes.
    pub async fn learn(&self, inodes: &[Attr]) -> Result<()> {
        self.find_names(inodes).await?;
        let directories = Vec::from_iter(inodes.iter().flat_map(|it| self.parents(it.ino)));
        self.learn_directories(directories).await
    }

    /// The same, for directories.
    pub async fn learn_directories(&self, mut level: Vec<Ino>) -> Result<()> {
        let mut seen = HashSet::from([Ino::ROOT]);
        while !level.is_empty() {
            level.retain(|ino| seen.insert(*ino));
            let attrs = Mutex::new(Vec::new());
            let read = async |&ino: &Ino| {
                let asking = (self.router).ask_shard(ino.shard(), GetAttr { caller: None, ino });
                let held = unless_gone(asking).await?;
                attrs.lock().extend(held.map(|held| held.attr));
                Ok(())
            };
            for_each(
                level.iter().filter(|it| self.parents(**it).is_empty()),
                read,
            )
            .await?;
            self.find_names(&attrs.into_inner()).await?;
            level = level.iter().flat_map(|ino| self.parents(*ino)).collect();
        }
        Ok(())
    }

    pub fn parents(&self, ino: Ino) -> Vec<Ino> {
        let links = self.links.lock();
        let known = links.get(&ino).into_iter().flatten();
        known.map(|(directory, _)| *directory).collect()
    }

    async fn find_names(&self, inodes: &[Attr]) -> Result<()> {
        let lacking = || inodes.iter().filter(|attr| self.lacks_names(attr));
        let mut by_parent = BTreeMap::<Ino, Vec<Ino>>::new();
        lacking().for_each(|attr| by_parent.entry(attr.parent).or_default().push(attr.ino));
        let in_parent = async |(parent, inodes): (Ino, Vec<Ino>)| {
            let Some(report) = read_part(&self.router, parent).await? else {
                return Ok(());
            };
            for part in [parent].into_iter().chain(report.others) {
                self.search(part.shard(), Some(part), &inodes).await?;
            }
            Ok(())
        };
        for_each(by_parent, in_parent).await?;
        let (left, map) = (
            Vec::from_iter(lacking().map(|it| it.ino)),
            self.router.map(),
        );
        for_each(&map.shards, async |it| {
            self.search(it.id, None, &left).await
        })
        .await
    }

    async fn search(&self, shard: ShardId, part: Option<Ino>, inodes: &[Ino]) -> Result<()> {
        for some in inodes.chunks(MAX_INODES_TO_FIND) {
            let mut call = Some(FindNames {
                snapshot: self.router.snapshot(),
                inodes: some.to_vec(),
                part,
                after: None,
            });
            // A shard that is newer than the snapshot has none of it.
            while let Some(asked) = call.take()
                && let Some(found) =
                    unless_gone(self.router.ask_shard(shard, asked.clone())).await?
            {
                for (ino, directory, name) in found.names {
                    self.note(ino, directory, name);
                }
                call = (found.next).map(|next| FindNames {
                    after: Some(next),
                    ..asked
                });
            }
        }
        Ok(())
    }

    /// The highest directory that is known to be above this one, which is `top` if that is, and the
    /// path from there.
    pub fn ascend(&self, mut directory: Ino, top: Ino) -> (Ino, PathBuf) {
        let (links, mut names) = (self.links.lock(), Vec::new());
        // A recovery can leave a loop.
        while directory != top
            && names.len() <= links.len()
            && let Some((parent, name)) = links.get(&directory).and_then(BTreeSet::first)
        {
            names.push(as_path(name));
            directory = *parent;
        }
        (directory, names.into_iter().rev().collect())
    }

    /// The path of a name from `top`. `None` if it is not below it.
    pub fn of_name(&self, directory: Ino, name: &Name, top: Ino) -> Option<PathBuf> {
        let (highest, path) = self.ascend(directory, top);
        (highest == top).then(|| path.join(as_path(name)))
    }

    /// All the known paths of an inode from `top`.
    pub fn of_inode(&self, ino: Ino, top: Ino) -> Vec<PathBuf> {
        if ino == top {
            return vec![PathBuf::new()];
        }
        let links = self.links.lock().get(&ino).cloned().unwrap_or_default();
        let path = |(directory, name): &(Ino, Name)| self.of_name(*directory, name, top);
        links.iter().filter_map(path).collect()
    }
}
