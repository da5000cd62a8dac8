//! Writes a snapshot's files into a mirror. A file gets its name only once its data is stored, so
//! whatever a crash leaves under a real name is whole.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rdfs_common::environment::unblock;
use rdfs_common::inode::{Attr, Kind};
use rdfs_common::units::format_size;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::Fs;
use rustix::fs::{CWD, FileType, Mode};
use serde::Serialize;

use super::directory::{Directory, WORK_NAME};
use super::reader::Reader;
use crate::failure::hinted;
use crate::files::{self, as_path, call};
use crate::output;
use crate::progress::Progress;

/// A crash loses no more work than this, besides the file that was being copied.
const BYTES_PER_SYNC: u64 = 64 << 20;
const TIME_PER_SYNC: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default, Serialize)]
pub struct Tally {
    pub copied_files: u64,
    pub copied_bytes: u64,
    /// Left out, as the cluster has no sound copy of their data.
    pub damaged_files: u64,
}

pub struct Writer<'a> {
    pub directory: &'a Directory,
    pub fs: Arc<Fs>,
    tally: Tally,
    /// Copies that await a sync, each with the path that it then gets.
    unnamed: Vec<(PathBuf, PathBuf)>,
    /// Hard links to make at the end, each from a path to a new one.
    links: Vec<(PathBuf, PathBuf)>,
    /// These get their attributes last, since each new entry changes a directory's time.
    directories: Vec<(PathBuf, Attr)>,
    /// When the last sync was, and the bytes copied until then.
    synced: (Instant, u64),
    last_draft: u64,
    progress: Progress,
}

impl<'a> Writer<'a> {
    pub fn begin(directory: &'a Directory, fs: Arc<Fs>, tally: Tally) -> Result<Self> {
        let writer = Self {
            directory,
            fs,
            tally,
            unnamed: Vec::new(),
            links: Vec::new(),
            directories: Vec::new(),
            synced: (Instant::now(), tally.copied_bytes),
            last_draft: 0,
            progress: Progress::start(),
        };
        writer.remove(WORK_NAME.as_ref())?;
        writer.make_directory(WORK_NAME.as_ref())?;
        Ok(writer)
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    /// Names the path in the error of a local call.
    pub fn at<T>(&self, path: &Path, result: io::Result<T>) -> Result<T> {
        match result {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::Unsupported
                ) =>
            {
                Err(hinted(
                    format_args!("{}: {error}", self.directory.shown(path)),
                    "run this as root, on a file system that has owners, hard links and xattrs",
                ))
            }
            result => result.with_context(|| self.directory.shown(path)),
        }
    }

    pub fn show(&mut self, path: &Path) {
        let (files, bytes) = (
            self.tally.copied_files,
            format_size(self.tally.copied_bytes),
        );
        (self.progress).show(format!(
            "copied {files} files, {bytes}; at {}",
            path.display()
        ));
    }

    pub fn remove(&self, path: &Path) -> Result<()> {
        self.at(path, self.directory.remove(path))
    }

    pub fn make_directory(&self, path: &Path) -> Result<()> {
        let making = |name| DirBuilder::new().mode(0o700).create(name);
        self.at(path, self.directory.name(path).and_then(making))
    }

    /// A free name in the work directory.
    pub fn draft(&mut self) -> PathBuf {
        self.last_draft += 1;
        Path::new(WORK_NAME).join(self.last_draft.to_string())
    }

    /// Such a file is always copied afresh, since a user may have put another in its place.
    pub async fn gives_rights(&self, attr: &Attr) -> Result<bool> {
        let is_set_id = Mode::from_raw_mode(attr.mode.into()).intersects(Mode::SUID | Mode::SGID);
        let xattrs = files::xattrs(&self.fs, attr).await?;
        let has_capabilities = xattrs.iter().any(|(name, _)| name == "security.capability");
        Ok(attr.kind == Kind::File && (is_set_id || has_capabilities))
    }

    pub async fn dress(&mut self, path: &Path, attr: Attr) -> Result<()> {
        if attr.kind == Kind::Directory {
            self.directories.push((path.into(), attr));
            return Ok(());
        }
        self.dress_now(path, &attr).await
    }

    async fn dress_now(&self, path: &Path, attr: &Attr) -> Result<()> {
        let xattrs = files::xattrs(&self.fs, attr).await?;
        self.at(path, self.directory.dress(path, attr, &xattrs))
    }

    pub fn link(&mut self, existing: &Path, new: &Path) {
        self.links.push((existing.into(), new.into()));
    }

    /// Copies anything but a directory, in place of what is at the path. False if it is damaged.
    pub async fn copy(&mut self, path: &Path, attr: Attr) -> Result<bool> {
        let draft = self.draft();
        match self.make(&draft, path, &attr).await {
            Err(error) if error.downcast_ref() == Some(&Error::Damaged) => {
                output::warn(format!("{}: {error}", path.display()));
                self.tally.damaged_files += 1;
                return Ok(false);
            }
            made => made.with_context(|| format!("cannot copy {}", path.display()))?,
        }
        self.dress_now(&draft, &attr).await?;
        self.unnamed.push((draft, path.into()));
        self.tally.copied_files += 1;
        self.show(path);
        let (when, bytes) = self.synced;
        if when.elapsed() >= TIME_PER_SYNC || self.tally.copied_bytes - bytes >= BYTES_PER_SYNC {
            self.name_copies().await?;
        }
        Ok(true)
    }

    async fn make(&mut self, draft: &Path, path: &Path, attr: &Attr) -> Result<()> {
        let name = self.at(draft, self.directory.name(draft))?;
        let kind = match attr.kind {
            Kind::File => {
                let file = self.at(draft, File::create_new(&name))?;
                return self.fill(&file, path, attr).await;
            }
            Kind::Symlink => {
                let target = call(self.fs.read_link(attr.ino)).await?;
                return self.at(draft, symlink(as_path(&target), &name));
            }
            Kind::Directory => FileType::Directory,
            Kind::Fifo => FileType::Fifo,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharacterDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        };
        let made = rustix::fs::mknodat(CWD, name.as_ref(), kind, Mode::empty(), attr.rdev.into());
        self.at(path, made.map_err(Into::into))
    }

    async fn fill(&mut self, file: &File, path: &Path, attr: &Attr) -> Result<()> {
        let mut reader = Reader::open(self.fs.clone(), attr).await?;
        while let Some((offset, data)) = reader.next().await? {
            self.at(path, file.write_all_at(&data, offset))?;
            self.tally.copied_bytes += data.len() as u64;
            self.show(path);
        }
        if reader.offset() < attr.size {
            self.at(path, file.set_len(attr.size))?;
        }
        Ok(())
    }

    async fn sync(&mut self) -> Result<()> {
        let synced = unblock(self.directory.syncer()?).await?;
        self.synced = (Instant::now(), self.tally.copied_bytes);
        self.at("".as_ref(), synced)
    }

    async fn name_copies(&mut self) -> Result<()> {
        if !self.unnamed.is_empty() {
            self.sync().await?;
        }
        for (draft, path) in std::mem::take(&mut self.unnamed) {
            self.at(&path, self.directory.rename(&draft, &path))?;
        }
        Ok(())
    }

    /// Does all that was put off, but for the attributes of the top directory.
    pub async fn complete(&mut self) -> Result<()> {
        self.name_copies().await?;
        for (existing, new) in std::mem::take(&mut self.links) {
            let (draft, directory) = (self.draft(), self.directory);
            let linking = || {
                let number =
                    |path| Ok::<_, io::Error>(directory.metadata(path)?.map(|it| it.ino()));
                if number(&new)?
                    .is_some_and(|new| number(&existing).is_ok_and(|it| it == Some(new)))
                {
                    return Ok(());
                }
                fs::hard_link(directory.name(&existing)?, directory.name(&draft)?)?;
                directory.rename(&draft, &new)
            };
            self.at(&new, linking())?;
        }
        for (path, attr) in std::mem::take(&mut self.directories).iter().rev() {
            self.dress_now(path, attr).await?;
        }
        Ok(())
    }

    pub async fn finish(mut self, top: Attr) -> Result<Tally> {
        self.remove(WORK_NAME.as_ref())?;
        self.dress_now("".as_ref(), &top).await?;
        self.sync().await.map(|()| self.tally)
    }
}
