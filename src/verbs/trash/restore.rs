//! `rdfs trash restore`
//!
//! A file is linked to its old name again. A directory is made anew, since a kernel never again uses
//! one that it has seen removed.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::Args;
use parking_lot::Mutex;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind};
use rdfs_common::router::Router;
use rdfs_common::units::parse_duration;
use rdfs_common::wire::{FsError, NewInode};
use rdfs_fuse_client::fs::{Fs, RenameMode};
use serde_json::json;

use super::contents::{self, Item};
use crate::failure::hinted;
use crate::files::copying::Copier;
use crate::files::{self, call};
use crate::progress::Progress;
use crate::{Globals, cluster_path, output};

const NAMES_PER_ROUND: usize = 4096;

#[derive(Args)]
pub struct Restore {
    /// As `rdfs trash list` shows it. Where a path was removed more than once, the last comes back
    path: PathBuf,
    /// Only what was removed within this time, such as 2h
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    since: Option<Duration>,
}

impl Restore {
    pub async fn run(self, router: &Router, globals: &Globals) -> Result<()> {
        let path = cluster_path::of_entry(&self.path, &globals.config)?;
        let all = contents::read(router).await?;
        let earliest = (self.since).and_then(|since| SystemTime::now().checked_sub(since));
        let mut chosen = choose(&all, &path);
        chosen.retain(|it| {
            earliest.is_none_or(|time| time <= SystemTime::from(it.trashed.id.deleted))
        });
        if chosen.is_empty() {
            let message = format_args!("{} is not in the trash", path.display());
            return Err(match router.map().settings.trash_keep().is_zero() {
                true => hinted(message, contents::why_empty(router)),
                false => hinted(message, "see `rdfs trash list`, or look in a snapshot"),
            });
        }
        let restoring = async |fs: &Arc<Fs>| {
            let restorer = Restorer::new(fs, &all);
            restorer.run(&chosen, &path, globals.yes).await
        };
        let restored = files::with_live(router, restoring).await?;
        let skipped = chosen.len() - restored;
        if skipped > 0 {
            output::warn(format!(
                "{skipped} names stay in the trash, as their paths are in use; restore one by its \
                 own path to replace what is there"
            ));
        }
        if globals.json {
            return output::json(&json!({ "restored": restored, "skipped": skipped }));
        }
        output::line(format!("restored {}: {restored} names", path.display()))
    }
}

/// The last that was removed from each path, a directory before what it held. Left out is what was
/// in an earlier directory of the same path, so that two versions of a tree are not mixed.
fn choose<'a>(all: &'a [Item], top: &Path) -> Vec<&'a Item> {
    let mut by_path = BTreeMap::<&Path, Vec<&Item>>::new();
    for item in all.iter().filter(|item| item.path.starts_with(top)) {
        by_path.entry(&item.path).or_default().push(item);
    }
    let (mut chosen, mut passed_over) = (Vec::new(), HashSet::new());
    for mut versions in by_path.into_values() {
        let last = (versions.iter()).rposition(|it| !passed_over.contains(&it.trashed.directory));
        chosen.extend(last.map(|index| versions.remove(index)));
        passed_over.extend(versions.iter().map(|item| item.attr.ino));
    }
    chosen
}

struct Restorer<'a> {
    fs: &'a Arc<Fs>,
    all: &'a [Item],
    copier: Copier,
    /// The last directory that was removed from each path.
    removed: HashMap<&'a Path, Attr>,
    /// `None` where something else is in the way.
    directories: HashMap<PathBuf, Option<Ino>>,
    /// Each with the one that it stands for.
    made: Vec<(Attr, Ino)>,
}

impl<'a> Restorer<'a> {
    fn new(fs: &'a Arc<Fs>, all: &'a [Item]) -> Self {
        let directories = all.iter().filter(|it| it.attr.kind == Kind::Directory);
        Self {
            fs,
            all,
            copier: Copier::new(fs.clone(), fs.clone()),
            removed: directories.map(|it| (&*it.path, it.attr)).collect(),
            directories: [("/".into(), Some(Ino::ROOT))].into(),
            made: Vec::new(),
        }
    }

    /// Returns how many are back. Nothing leaves the trash before its new name is stored.
    async fn run(mut self, chosen: &[&'a Item], top: &Path, yes: bool) -> Result<usize> {
        let (mut restored, mut files, router) = (Vec::new(), Vec::new(), self.fs.router());
        let is_directory = |item: &Item| item.attr.kind == Kind::Directory;
        for &item in chosen {
            let parent = item.path.parent().filter(|_| !is_directory(item));
            match self.directory(parent.unwrap_or(&item.path)).await? {
                Some(_) if is_directory(item) => restored.push(item),
                Some(directory) => files.push((item, directory)),
                None => {}
            }
        }
        ensure!(
            restored.len() + files.len() > 0,
            "a file is in the way of {}: move it away first",
            top.display()
        );
        let (restored, mut progress) = (Mutex::new(restored), Progress::start());
        let linking = async {
            for some in files.chunks(NAMES_PER_ROUND) {
                contents::revive(router, some.iter().map(|(item, _)| *item)).await?;
                let link = async |&(item, directory): &(&'a Item, Ino)| {
                    let is_back = self.link(item, directory, item.path == top, yes).await;
                    let failed = || format!("cannot restore {}", item.path.display());
                    restored
                        .lock()
                        .extend(is_back.with_context(failed)?.then_some(item));
                    Ok(())
                };
                files::for_each(some, link).await?;
                progress.show(format!(
                    "restored {} of {}",
                    restored.lock().len(),
                    chosen.len()
                ));
            }
            anyhow::Ok(())
        };
        let linked = linking.await;
        let dress = async |(was, ino): &(Attr, Ino)| self.copier.dress(was, *ino).await;
        linked.and(files::for_each(&self.made, dress).await)?;
        call(self.fs.sync_all()).await?;
        let restored = restored.into_inner();
        contents::purge(router, self.no_longer_needed(&restored).into_iter()).await?;
        Ok(restored.len())
    }

    /// A directory stays in the trash while anything there needs it for its path.
    fn no_longer_needed(&self, restored: &[&'a Item]) -> Vec<&'a Item> {
        let key = |item: &Item| (item.attr.ino, item.trashed.id.number);
        let gone: HashSet<_> = restored.iter().map(|item| key(item)).collect();
        let parents: HashMap<_, _> = (restored.iter().filter(|it| it.attr.kind == Kind::Directory))
            .map(|item| (item.attr.ino, item.trashed.directory))
            .collect();
        let mut needed = HashSet::new();
        for item in self.all.iter().filter(|item| !gone.contains(&key(item))) {
            let mut above = Some(item.trashed.directory);
            while let Some(directory) = above.filter(|directory| needed.insert(*directory)) {
                above = parents.get(&directory).copied();
            }
        }
        let unneeded = restored.iter().filter(|it| !needed.contains(&it.attr.ino));
        unneeded.copied().collect()
    }

    /// The live directory at this path, which is made if need be.
    async fn directory(&mut self, path: &Path) -> Result<Option<Ino>> {
        let unknown = path
            .ancestors()
            .take_while(|it| !self.directories.contains_key(*it));
        for path in Vec::from_iter(unknown).into_iter().rev() {
            let parent = path.parent().and_then(|it| *self.directories.get(it)?);
            let found = match parent {
                Some(parent) => self.find_or_make(parent, path).await?,
                None => None,
            };
            self.directories.insert(path.into(), found);
        }
        Ok(self.directories.get(path).copied().flatten())
    }

    async fn find_or_make(&mut self, parent: Ino, path: &Path) -> Result<Option<Ino>> {
        let name = files::name(path.file_name().unwrap_or_default());
        if let Some(present) = files::lookup(self.fs, parent, &name).await? {
            return Ok((present.kind == Kind::Directory).then_some(present.ino));
        }
        let Some(was) = self.removed.get(path) else {
            let making = (self.fs).create(parent, Some(name), NewInode::roots_directory(0o700));
            return Ok(Some(call(making).await?.ino));
        };
        let made = self.copier.make(was, parent, &name).await?;
        // Also now, so that a restore which is cut short leaves no directory that is root's alone.
        self.copier.dress(was, made).await?;
        self.made.push((*was, made));
        Ok(Some(made))
    }

    /// False if its name is in use, and is not to be taken over.
    async fn link(
        &self,
        item: &Item,
        directory: Ino,
        may_replace: bool,
        yes: bool,
    ) -> Result<bool> {
        let (fs, ino, name) = (self.fs, item.attr.ino, &item.trashed.name);
        match call(fs.link(ino, directory, name.clone())).await {
            Err(error) if files::is(&error, FsError::Exists) => {}
            linked => {
                let gone = "it has just left the trash, or its directory has been removed";
                return files::if_present(linked)?.map(|_| true).context(gone);
            }
        }
        let present = files::lookup(fs, directory, name).await?;
        if present.is_some_and(|present| present.ino == ino) {
            return Ok(true);
        }
        if !may_replace || present.is_some_and(|present| present.kind == Kind::Directory) {
            return Ok(false);
        }
        let risk = format!(
            "The file that is now at {} will be replaced.",
            item.path.display()
        );
        files::insist(risk, yes).await?;
        let draft = files::temporary_name();
        call(fs.link(ino, directory, draft.clone())).await?;
        let (from, to) = ((directory, draft), (directory, name.clone()));
        (call(fs.rename(from, to, RenameMode::Replace)).await).map(|()| true)
    }
}
