//! Brings a mirror up to a snapshot by comparing the two, whatever state the mirror is in.

use std::collections::{HashMap, HashSet};
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind};

use super::directory::{WORK_NAME, is_set_apart};
use super::reader::has_same_data;
use super::writer::Writer;
use crate::files::{self, as_path};

/// Where a file's size and time are not enough to show that it is right.
pub enum Doubt {
    Everything,
    Below(HashSet<PathBuf>),
}

impl Doubt {
    fn covers(&self, path: &Path) -> bool {
        match self {
            Self::Everything => true,
            Self::Below(paths) => path.ancestors().any(|above| paths.contains(above)),
        }
    }
}

struct Comparison<'a, 'b> {
    writer: &'a mut Writer<'b>,
    doubt: &'a Doubt,
    /// The first path of each file that has several.
    linked: HashMap<Ino, PathBuf>,
    /// The local files with several names that have been kept for one of the snapshot's.
    taken: HashSet<u64>,
}

pub async fn run(writer: &mut Writer<'_>, top: Attr, doubt: &Doubt) -> Result<()> {
    let mut comparison = Comparison {
        writer,
        doubt,
        linked: HashMap::new(),
        taken: HashSet::new(),
    };
    let mut left = vec![(PathBuf::new(), top.ino)];
    while let Some((path, directory)) = left.pop() {
        left.extend(comparison.directory(&path, directory).await?);
    }
    writer.complete().await
}

impl Comparison<'_, '_> {
    /// Returns its subdirectories.
    async fn directory(&mut self, path: &Path, ino: Ino) -> Result<Vec<(PathBuf, Ino)>> {
        let (writer, is_top) = (&mut *self.writer, path.as_os_str().is_empty());
        writer.show(path);
        let entries = files::list(&writer.fs, ino).await?;
        let mut extra = writer.at(path, writer.directory.names(path))?;
        for (name, _) in &entries {
            ensure!(
                !is_top || name != WORK_NAME,
                "cannot mirror a directory that has a {WORK_NAME}"
            );
            extra.remove(as_path(name).as_os_str());
        }
        for name in extra.iter().filter(|name| !(is_top && is_set_apart(name))) {
            writer.remove(&path.join(name))?;
        }
        let mut subdirectories = Vec::new();
        for (name, attr) in entries {
            let (path, writer) = (path.join(as_path(&name)), &mut *self.writer);
            let mut local = writer.at(&path, writer.directory.metadata(&path))?;
            let is_directory = attr.kind == Kind::Directory;
            if local.take_if(|it| it.is_dir() != is_directory).is_some() {
                writer.remove(&path)?;
            }
            if !is_directory {
                self.file(path, attr, local).await?;
                continue;
            }
            if local.is_none() {
                writer.make_directory(&path)?;
            }
            writer.dress(&path, attr).await?;
            subdirectories.push((path, attr.ino));
        }
        Ok(subdirectories)
    }

    async fn file(&mut self, path: PathBuf, attr: Attr, local: Option<Metadata>) -> Result<()> {
        if let Some(first) = self.linked.get(&attr.ino) {
            self.writer.link(first, &path);
            return Ok(());
        }
        let is_there = match local {
            Some(local) if self.can_stay(&path, &attr, &local).await? => {
                self.writer.dress(&path, attr).await.map(|()| true)?
            }
            _ => self.writer.copy(&path, attr).await?,
        };
        if is_there && attr.nlink > 1 {
            self.linked.insert(attr.ino, path);
        }
        Ok(())
    }

    /// Links and devices cost less to make than to compare.
    async fn can_stay(&mut self, path: &Path, attr: &Attr, local: &Metadata) -> Result<bool> {
        if attr.kind != Kind::File
            || !local.is_file()
            || self.writer.gives_rights(attr).await?
            || local.len() != attr.size
            || local.nlink() > 1 && !self.taken.insert(local.ino())
        {
            return Ok(false);
        }
        let mtime = (attr.mtime.seconds, i64::from(attr.mtime.nanos));
        if (local.mtime(), local.mtime_nsec()) == mtime && !self.doubt.covers(path) {
            return Ok(true);
        }
        let writer = &*self.writer;
        let file = writer.at(path, writer.directory.inode(path).and_then(File::open))?;
        has_same_data(writer.fs.clone(), attr, &file).await
    }
}
