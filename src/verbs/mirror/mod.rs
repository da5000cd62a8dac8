//! `rdfs mirror`
//!
//! A finished mirror holds the files and nothing else. What it is a mirror of is known by the
//! snapshot that the cluster keeps for it, and by that one's [name](marks).

mod changes;
mod comparison;
mod directory;
mod marks;
mod reader;
mod writer;

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use rdfs_common::inode::{Attr, Kind};
use rdfs_common::router::Router;
use rdfs_common::units::format_size;
use rdfs_common::wire::Snapshot;
use rdfs_fuse_client::fs::Fs;

use self::comparison::Doubt;
use self::directory::Directory;
use self::marks::{Marks, State};
use self::writer::{Tally, Writer};
use super::snapshot::catalog;
use crate::failure::hinted;
use crate::files::difference::Difference;
use crate::mount_table::{self, MountTable};
use crate::{Globals, admin, cluster_path, files, output};

const EXAMPLES: &str = "\
It takes a snapshot, and copies what differs from the one that it took last time. The cluster keeps
that one as `mirror-…`. The result is an ordinary directory, with owners, modes, times, xattrs, holes
and hard links, so run it as root. Files that are removed from PATH are removed from DIRECTORY too.
If it is interrupted, run it again.

Examples:
  rdfs mirror / /media/usb/rdfs
  rdfs mirror /home /mnt/other-site/home --verify";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Mirror {
    /// The directory to copy: from the file system's root, or under a local mount
    path: PathBuf,
    /// A local directory that is empty, or is this mirror; it is made if its parent exists
    directory: PathBuf,
    /// Also compare every byte, and put right whatever differs
    #[arg(long)]
    verify: bool,
    /// Take over a directory that holds other files, and delete those that PATH lacks
    #[arg(long)]
    adopt: bool,
}

/// The mirrored directory, as one snapshot has it.
struct Source {
    snapshot: Snapshot,
    fs: Arc<Fs>,
    top: Attr,
}

/// One run of the command.
struct Run<'a> {
    router: &'a Router,
    path: &'a Path,
    directory: &'a Directory,
    marks: Marks,
    tally: Tally,
}

impl Mirror {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let path = cluster_path::from_root(&self.path, &globals.config)?;
        let router = admin::connect_at_level_2(&globals.config, "mirrors").await?;
        let top = admin::answer(router.resolve(path.as_os_str().as_bytes())).await;
        let top = top.with_context(|| path.display().to_string())?;
        ensure!(
            top.kind == Kind::Directory,
            "{} is not a directory",
            path.display()
        );
        self.refuse_overlap(&path, globals)?;
        let directory = Directory::open(&self.directory)?;
        let key = crc32c::crc32c_append(directory.identity()?, path.as_os_str().as_bytes());
        let mut run = Run {
            router: &router,
            path: &path,
            directory: &directory,
            marks: Marks::new(key, router.map().incarnation.into()),
            tally: Tally::default(),
        };
        self.update(&mut run, globals).await?;
        self.report(&run, globals)
    }

    /// A mirror inside its source would grow for ever, and one around it would delete it.
    fn refuse_overlap(&self, path: &Path, globals: &Globals) -> Result<()> {
        let (local, table) = (mount_table::resolve(&self.directory)?, MountTable::read()?);
        if let Some(inner) = table.mounted_below(&local) {
            let (directory, inner) = (self.directory.display(), inner.mountpoint.display());
            bail!("{directory} holds another file system, at {inner}: name another directory");
        }
        if table.rdfs_holding(&local).is_some()
            && let Ok(own) = cluster_path::from_root(&local, &globals.config)
            && (own.starts_with(path) || path.starts_with(&own))
        {
            let (directory, path) = (self.directory.display(), path.display());
            bail!("{directory} and {path} are in one file system, and one holds the other");
        }
        Ok(())
    }

    async fn update(&self, run: &mut Run<'_>, globals: &Globals) -> Result<()> {
        let found = run.marks.find(catalog::read(run.router).await?);
        let present = run.directory.top_names()?;
        if !found.from_before_a_recovery.is_empty() && !self.adopt && !present.is_empty() {
            return Err(hinted(
                "the cluster has been recovered since the last run, so the mirror may have files that it has lost",
                "copy those back, and then add --adopt",
            ));
        }
        let mut last = run.open(found.finished.last()).await?;
        let unfinished = run.open(found.unfinished.as_ref()).await?;
        let [of_last, of_unfinished] = [top_names(&last).await?, top_names(&unfinished).await?];
        let is_known = |name: &&OsString| of_last.contains(*name) || of_unfinished.contains(*name);
        if let Some(stranger) = present.iter().find(|name| !is_known(name)) {
            self.adopt(run, stranger.as_ref(), globals)?;
        }
        let (is_doubted, now) = (self.verify || self.adopt, run.directory.stamp()?);
        if let Some(next) = unfinished {
            let doubt = match &last {
                _ if is_doubted || run.marks.says(&next.snapshot, State::Unverified) => {
                    Doubt::Everything
                }
                Some(last) if last.top.ino == next.top.ino => Doubt::Below(changes::paths(
                    &run.difference(last, &next).await?,
                    next.top.ino,
                )),
                Some(_) => Doubt::Everything,
                None => Doubt::Below(HashSet::new()),
            };
            run.compare(&next, &doubt).await?;
            last = Some(next);
        } else {
            last.take_if(|it| is_doubted || !run.marks.says(&it.snapshot, State::Finished(now)));
        }
        let is_empty = present.is_empty() && found.finished.is_empty();
        let name = run.marks.name(match last.is_some() || is_empty {
            true => State::Unfinished,
            false => State::Unverified,
        });
        let next = catalog::take(run.router, name).await?;
        let Some(next) = run.open(Some(&next)).await? else {
            bail!("{} has just been removed", run.path.display());
        };
        match last.filter(|last| last.top.ino == next.top.ino) {
            Some(last) => run.apply_changes(&last, &next).await,
            None => run.compare(&next, &Doubt::Everything).await,
        }
    }

    fn adopt(&self, run: &Run, stranger: &Path, globals: &Globals) -> Result<()> {
        let (directory, path) = (self.directory.display(), run.path.display());
        if !self.adopt {
            return Err(hinted(
                format_args!(
                    "{directory} holds files that no mirror of {path} put there, such as {}",
                    stranger.display()
                ),
                "name an empty directory, or add --adopt to delete whatever differs",
            ));
        }
        let risk = format!("All in {directory} that differs from {path} will be deleted.");
        output::insist(&risk, globals.yes)
    }

    fn report(&self, Run { tally, path, .. }: &Run, globals: &Globals) -> Result<()> {
        if globals.json {
            output::json(tally)?;
        } else {
            output::line(format!(
                "{} is now a mirror of {}: copied {} files, {}",
                self.directory.display(),
                path.display(),
                tally.copied_files,
                format_size(tally.copied_bytes)
            ))?;
        }
        match tally.damaged_files {
            0 => Ok(()),
            count => Err(hinted(
                format_args!("files that are damaged in the cluster, and were left out: {count}"),
                "run `rdfs fsck`; any older copy of them in the mirror has been kept",
            )),
        }
    }
}

async fn top_names(source: &Option<Source>) -> Result<HashSet<OsString>> {
    let Some(Source { fs, top, .. }) = source else {
        return Ok(HashSet::new());
    };
    let entries = files::list(fs, top.ino).await?.into_iter();
    let names = entries.map(|(name, _)| OsString::from(files::as_path(&name)));
    Ok(names
        .filter(|name| !directory::is_set_apart(name))
        .collect())
}

impl Run<'_> {
    /// A snapshot that lacks the directory is of no use, and is deleted.
    async fn open(&self, snapshot: Option<&Snapshot>) -> Result<Option<Source>> {
        let Some(snapshot) = snapshot.cloned() else {
            return Ok(None);
        };
        let fs = files::of_snapshot(self.router, snapshot.id);
        match files::resolve(&fs, self.path).await? {
            Some(top) if top.kind == Kind::Directory => Ok(Some(Source { snapshot, fs, top })),
            _ => catalog::delete(self.router, snapshot.id)
                .await
                .map(|()| None),
        }
    }

    async fn difference(&self, last: &Source, next: &Source) -> Result<Difference> {
        Difference::between(self.router, &last.snapshot, &next.snapshot).await
    }

    async fn compare(&mut self, next: &Source, doubt: &Doubt) -> Result<()> {
        let mut writer = Writer::begin(self.directory, next.fs.clone(), self.tally)?;
        comparison::run(&mut writer, next.top, doubt).await?;
        self.finish(writer, next).await
    }

    async fn apply_changes(&mut self, last: &Source, next: &Source) -> Result<()> {
        let difference = self.difference(last, next).await?;
        let mut writer = Writer::begin(self.directory, next.fs.clone(), self.tally)?;
        let applied = changes::apply(&mut writer, &difference, next.top.ino).await;
        if let Err(error) = &applied
            && directory::is_not_as_expected(error)
        {
            output::warn(format!(
                "the mirror has been changed ({error:#}); comparing all of it"
            ));
            self.tally = writer.tally();
            let doubt = Doubt::Below(changes::paths(&difference, next.top.ino));
            return self.compare(next, &doubt).await;
        }
        applied?;
        self.finish(writer, next).await
    }

    /// The snapshot takes the place of the last one only once the directory is stored.
    async fn finish(&mut self, writer: Writer<'_>, next: &Source) -> Result<()> {
        self.tally = writer.finish(next.top).await?;
        let name = self.marks.name(match self.tally.damaged_files {
            0 => State::Finished(self.directory.stamp()?),
            _ => State::Damaged,
        });
        catalog::rename(self.router, next.snapshot.id, name).await?;
        let found = self.marks.find(catalog::read(self.router).await?);
        for old in found.finished.iter().chain(&found.from_before_a_recovery) {
            if old.id != next.snapshot.id {
                catalog::delete(self.router, old.id).await?;
            }
        }
        Ok(())
    }
}
