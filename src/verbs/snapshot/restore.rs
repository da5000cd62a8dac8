//! `rdfs snapshot restore`

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::Args;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::router::Router;
use rdfs_fuse_client::fs::Fs;
use serde::Serialize;

use super::catalog;
use crate::failure::hinted;
use crate::files::copying::{Copied, Copier, Order};
use crate::progress::Progress;
use crate::{Globals, cluster_path, files, output};

#[derive(Args)]
pub struct Restore {
    /// As `rdfs snapshot list` shows it
    name: OsString,
    /// The file or directory, by the path that it had then
    path: PathBuf,
    /// Put it here, and leave PATH as it is
    #[arg(long, value_name = "TARGET")]
    to: Option<PathBuf>,
    /// Also remove what has been made in the tree since
    #[arg(long)]
    delete: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    copied: Copied,
    /// Files and trees whose data, owner, mode or xattrs were changed back.
    overwritten: usize,
    /// Names that the snapshot lacks.
    newer_kept: usize,
    newer_removed: usize,
}

/// What it takes to make a live tree like the snapshot's.
struct Plan {
    past: Arc<Fs>,
    live: Arc<Fs>,
    copier: Copier,
    copies: Vec<Order>,
    /// Live inodes that get the attributes of the snapshot's.
    resets: Vec<(Attr, Ino)>,
    newer: Vec<(Ino, Name)>,
    overwritten: usize,
}

impl Restore {
    pub async fn run(self, router: &Router, globals: &Globals) -> Result<()> {
        let snapshot = catalog::find(&catalog::read(router).await?, &self.name)?;
        let path = cluster_path::of_entry(&self.path, &globals.config)?;
        let target = self.to.as_ref().unwrap_or(&self.path);
        let target = cluster_path::of_entry(target, &globals.config)?;
        let past = files::of_snapshot(router, snapshot.id);
        let missing = || format!("snapshot {} has no {}", self.name.display(), path.display());
        let source = files::resolve(&past, &path).await?.with_context(missing)?;
        let restoring = async |live: &Arc<Fs>| {
            let mut plan = Plan::new(past, live.clone());
            plan.compare_top(source, &target, self.to.is_none()).await?;
            self.carry_out(plan, &target, globals).await
        };
        let report = files::with_live(router, restoring).await?;
        if globals.json {
            return output::json(&report);
        }
        let Copied {
            files, directories, ..
        } = report.copied;
        output::line(format!(
            "restored {}: put back {files} files and {directories} directories",
            target.display()
        ))?;
        match report.newer_kept {
            0 => Ok(()),
            count => output::line(format!(
                "kept {count} names that the snapshot lacks; --delete would remove them"
            )),
        }
    }

    async fn carry_out(&self, plan: Plan, target: &Path, globals: &Globals) -> Result<Report> {
        let (kept, removed) = match self.delete {
            true => (&[][..], &plan.newer[..]),
            false => (&plan.newer[..], &[][..]),
        };
        let is_lost = |order: &&Order| order.replaces == Some(Kind::Directory) && !self.delete;
        if let Some(order) = plan.copies.iter().find(is_lost) {
            let name = files::as_path(&order.name).display();
            return Err(hinted(
                format_args!("a file would take the place of the directory `{name}`"),
                "give --to the file's whole new path, or add --delete to remove the directory",
            ));
        }
        if plan.overwritten + removed.len() > 0 {
            let (changed, target) = (plan.overwritten, target.display());
            let mut risk =
                format!("In {target}, {changed} changed files or trees will be overwritten");
            if !removed.is_empty() {
                risk += &format!(", and {} newer ones removed", removed.len());
            }
            files::insist(risk + ".", globals.yes).await?;
        }
        plan.copier.copy(&plan.copies).await?;
        for (directory, name) in removed {
            files::remove_tree(&plan.live, *directory, name).await?;
        }
        let reset = async |(source, ino): &(Attr, Ino)| plan.copier.dress(source, *ino).await;
        files::for_each(&plan.resets, reset).await?;
        Ok(Report {
            copied: plan.copier.copied(),
            overwritten: plan.overwritten,
            newer_kept: kept.len(),
            newer_removed: removed.len(),
        })
    }
}

impl Plan {
    fn new(past: Arc<Fs>, live: Arc<Fs>) -> Self {
        Self {
            copier: Copier::new(past.clone(), live.clone()),
            past,
            live,
            copies: Vec::new(),
            resets: Vec::new(),
            newer: Vec::new(),
            overwritten: 0,
        }
    }

    /// With `is_in_place`, the directories above it that are gone too are made at once.
    async fn compare_top(&mut self, source: Attr, target: &Path, is_in_place: bool) -> Result<()> {
        let mut directory = Ino::ROOT;
        let mut above = Vec::from_iter(target.ancestors().skip(1));
        while let Some(path) = above.pop() {
            directory = match (files::resolve(&self.live, path).await?, path.file_name()) {
                (Some(attr), _) => {
                    ensure!(
                        attr.kind == Kind::Directory,
                        "{} is not a directory",
                        path.display()
                    );
                    attr.ino
                }
                (None, name) => {
                    let was = files::resolve(&self.past, path)
                        .await?
                        .filter(|_| is_in_place);
                    let missing = || format!("{}: no such directory", path.display());
                    let (was, name) = was.zip(name).with_context(missing)?;
                    let made = self
                        .copier
                        .make(&was, directory, &files::name(name))
                        .await?;
                    self.copier.dress(&was, made).await?;
                    made
                }
            };
        }
        let name = target.file_name().map(files::name).unwrap_or_default();
        let present = files::resolve(&self.live, target).await?;
        let mut left = vec![(source, directory, name, present)];
        let (mut progress, mut compared) = (Progress::start(), 0);
        while let Some((source, directory, name, present)) = left.pop() {
            compared += 1;
            progress.show(format!("compared {compared} names"));
            let Some(live) = self.compare(source, directory, name, present).await? else {
                continue;
            };
            let mut present: HashMap<_, _> =
                files::list(&self.live, live).await?.into_iter().collect();
            for (name, source) in files::list(&self.past, source.ino).await? {
                let present = present.remove(&name);
                left.push((source, live, name, present));
            }
            self.newer
                .extend(present.into_keys().map(|name| (live, name)));
        }
        Ok(())
    }

    /// Returns the live directory, if its entries must be compared next.
    async fn compare(
        &mut self,
        source: Attr,
        directory: Ino,
        name: Name,
        present: Option<Attr>,
    ) -> Result<Option<Ino>> {
        let is_directory = source.kind == Kind::Directory;
        let can_stay = |live: &Attr| match is_directory {
            true => live.kind == Kind::Directory,
            false => (live.ino, live.data_version) == (source.ino, source.data_version),
        };
        let Some(live) = present.filter(can_stay) else {
            self.overwritten += usize::from(present.is_some());
            self.copies.push(Order {
                source,
                directory,
                name,
                replaces: present.map(|live| live.kind),
            });
            return Ok(None);
        };
        if !is_directory && source.nlink > 1 {
            self.copier.keep_linked(live.ino);
        }
        if (live.ino, live.ctime, live.version) != (source.ino, source.ctime, source.version) {
            let rights = |attr: &Attr| (attr.mode, attr.uid, attr.gid);
            let differs = rights(&live) != rights(&source)
                || files::xattrs(&self.live, &live).await?
                    != files::xattrs(&self.past, &source).await?;
            self.overwritten += usize::from(differs);
            if differs || live.mtime != source.mtime || is_directory {
                self.resets.push((source, live.ino));
            }
        }
        Ok(is_directory.then_some(live.ino))
    }
}
