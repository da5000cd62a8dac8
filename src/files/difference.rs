//! How two snapshots differ, by inode. The work grows with what changed between them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::router::Router;
use rdfs_common::wire::{Change, FsError, ReadChanges, ReadDirectory, Refusal, Snapshot};
use rdfs_fuse_client::fs::Fs;

use super::paths::Paths;
use super::{call, for_each, list, of_snapshot};
use crate::admin::answer;
use crate::listing::read_part;
use crate::progress::Progress;

const BUSY_PAUSE: Duration = Duration::from_millis(100);
const LOST: &str = "a snapshot has just been deleted, or has lost files in a recovery";

/// A name in a directory.
#[derive(Clone, Debug)]
pub struct Link {
    pub directory: Ino,
    pub name: Name,
    pub entry: Entry,
}

/// An inode that both snapshots have, with other data or attributes.
#[derive(Clone, Copy, Debug)]
pub struct Changed {
    /// As the later snapshot has it.
    pub attr: Attr,
    pub has_new_data: bool,
    /// A directory's times change with its entries, which is no news.
    pub is_only_times: bool,
}

/// A renamed inode is in both `removed` and `added`.
pub struct Difference {
    pub removed: Vec<Link>,
    pub added: Vec<Link>,
    pub changed: Vec<Changed>,
    /// These know the directories of `removed`.
    pub old_paths: Paths,
    /// These know the directories of `added`, and the inodes of `changed`.
    pub new_paths: Paths,
    pub new_files: Arc<Fs>,
}

/// For each name, what it led to and what it leads to.
type Entries = BTreeMap<(Ino, Name), (Option<Entry>, Option<Entry>)>;

impl Difference {
    /// `from` is not the later of the two.
    pub async fn between(router: &Router, from: &Snapshot, to: &Snapshot) -> Result<Self> {
        let shards = (0..=from.last_shard.0).map(ShardId);
        let pages = try_join_all(shards.map(|shard| changes_in(router, shard, from, to))).await?;
        let (mut entries, mut inodes, mut xattrs) = (Entries::new(), Vec::new(), HashSet::new());
        for change in pages.into_iter().flatten() {
            match change {
                Change::Inode { before, after } => inodes.push((before, after)),
                Change::Xattrs(ino) => drop(xattrs.insert(ino)),
                // A name that has moved between the parts of a directory comes in two halves.
                Change::Entry {
                    directory,
                    name,
                    before,
                    after,
                } => {
                    let known = entries.entry((directory, name)).or_default();
                    *known = (known.0.or(before), known.1.or(after));
                }
            }
        }
        let (old, new_files) = (router.at(from.id), of_snapshot(router, to.id));
        let spread = inodes.iter().filter(|(_, after)| after.spread.is_some());
        let spread = BTreeSet::from_iter(spread.map(|(_, after)| after.whole()));
        for directory in &spread {
            add_new_parts(&old, new_files.router(), *directory, &mut entries).await?;
        }
        let mut difference = Self {
            removed: Vec::new(),
            added: Vec::new(),
            changed: Vec::new(),
            old_paths: Paths::new(old),
            new_paths: Paths::new(new_files.router().clone()),
            new_files,
        };
        difference.take_entries(entries).await?;
        difference.take_inodes(inodes, &xattrs, spread).await?;
        difference.learn_paths().await?;
        Ok(difference)
    }

    async fn take_entries(&mut self, entries: Entries) -> Result<()> {
        for ((directory, name), (before, after)) in entries {
            let link = |entry| Link {
                directory,
                name: name.clone(),
                entry,
            };
            if before != after {
                self.removed.extend(before.map(link));
                self.added.extend(after.map(link));
            }
        }
        // All that is in a new directory is new there.
        let moved: HashSet<Ino> = self.removed.iter().map(|link| link.entry.ino).collect();
        let (mut listed, mut progress) = (0, Progress::start());
        while listed < self.added.len() {
            let found = Mutex::new(Vec::new());
            let read = async |Entry { ino, .. }| {
                let entries = list(&self.new_files, ino).await.context(LOST)?.into_iter();
                found.lock().extend(entries.map(|(name, attr)| Link {
                    directory: ino,
                    name,
                    entry: attr.entry(),
                }));
                Ok(())
            };
            let new = self.added[listed..].iter().map(|link| link.entry);
            let is_new = |it: &Entry| it.kind == Kind::Directory && !moved.contains(&it.ino);
            for_each(new.filter(is_new), read).await?;
            listed = self.added.len();
            self.added.extend(found.into_inner());
            progress.show(format!("found {listed} new names"));
        }
        Ok(())
    }

    async fn take_inodes(
        &mut self,
        inodes: Vec<(Attr, Attr)>,
        xattrs: &HashSet<Ino>,
        mut spread: BTreeSet<Ino>,
    ) -> Result<()> {
        let rights = |attr: &Attr| (attr.mode, attr.uid, attr.gid);
        for (before, mut attr) in inodes.into_iter().filter(|(_, it)| !it.is_part()) {
            let has_new_data = before.data_version != attr.data_version;
            let is_only_times =
                !has_new_data && rights(&before) == rights(&attr) && !xattrs.contains(&attr.ino);
            if spread.remove(&attr.ino) {
                attr = call(self.new_files.stat(attr.ino)).await.context(LOST)?;
            } else if is_only_times
                && (before.mtime, before.atime) == (attr.mtime, attr.atime)
                && attr.kind != Kind::Directory
            {
                continue;
            }
            self.changed.push(Changed {
                attr,
                has_new_data,
                is_only_times,
            });
        }
        for directory in spread {
            self.changed.push(Changed {
                attr: call(self.new_files.stat(directory)).await.context(LOST)?,
                has_new_data: false,
                is_only_times: true,
            });
        }
        Ok(())
    }

    async fn learn_paths(&self) -> Result<()> {
        for (links, paths) in [
            (&self.removed, &self.old_paths),
            (&self.added, &self.new_paths),
        ] {
            for link in links {
                paths.note(link.entry.ino, link.directory, link.name.clone());
            }
            let directories = links.iter().map(|link| link.directory).collect();
            paths.learn_directories(directories).await?;
        }
        let changed = Vec::from_iter(self.changed.iter().map(|it| it.attr));
        self.new_paths.learn(&changed).await
    }
}

async fn changes_in(
    router: &Router,
    shard: ShardId,
    from: &Snapshot,
    to: &Snapshot,
) -> Result<Vec<Change>> {
    let (mut changes, mut after) = (Vec::new(), None);
    loop {
        let call = ReadChanges {
            from: from.id,
            to: to.id,
            after: after.clone(),
        };
        match answer(async { Ok(router.ask_shard(shard, call).await) }).await? {
            Ok(page) => {
                changes.extend(page.changes);
                after = page.next;
                if after.is_none() {
                    return Ok(changes);
                }
            }
            // A snapshot between the two is being deleted.
            Err(Refusal::Fs(FsError::Busy)) => tokio::time::sleep(BUSY_PAUSE).await,
            Err(Refusal::Fs(FsError::Changed)) => (changes, after) = (Vec::new(), None),
            Err(refusal @ Refusal::Fs(FsError::Gone)) => return Err(refusal).context(LOST),
            Err(refusal) => return answer(async { Err(refusal) }).await,
        }
    }
}

/// The shards know nothing of how the parts that a spread directory has gained differ.
async fn add_new_parts(
    old: &Router,
    new: &Router,
    directory: Ino,
    entries: &mut Entries,
) -> Result<()> {
    let had = read_part(old, directory).await?.context(LOST)?.others;
    let has = read_part(new, directory).await?.context(LOST)?.others;
    for part in has.into_iter().filter(|part| !had.contains(part)) {
        let mut after = Some(0);
        while let Some(after_cookie) = after {
            let call = ReadDirectory {
                caller: None,
                directory: part,
                after_cookie,
            };
            let listing = answer(new.ask_shard(part.shard(), call)).await?;
            after = (listing.entries.last().filter(|_| !listing.complete)).map(|it| it.cookie);
            for listed in listing.entries {
                entries.entry((directory, listed.name)).or_default().1 = Some(listed.entry);
            }
        }
    }
    Ok(())
}
