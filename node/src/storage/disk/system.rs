//! The machine's real file systems.
#![allow(clippy::disallowed_methods, reason = "this is the seam")]

use std::fs::{self, DirBuilder, Metadata, OpenOptions};
use std::io::{self, IoSliceMut};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::fs::{Advice, CWD, FlockOperation, Mode, OFlags, ResolveFlags};
use rustix::io::ReadWriteFlags;

use super::{Access, Disk, Entries, Entry, File, Scope, Space, Stat};
use crate::storage::database::DatabaseError;
use crate::storage::database::rocks::Rocks;
use crate::storage::database::store::{Opening, Store};

const PRIVATE_MODE: u32 = 0o600;

pub struct System;

impl Disk for System {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let mut writing = OpenOptions::new();
        writing.write(true);
        let file = match access {
            Access::Read => fs::File::open(path)?,
            Access::ReadCached => {
                let flags = OFlags::RDONLY | OFlags::CLOEXEC;
                rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED)?.into()
            }
            Access::Update => writing.create(true).truncate(false).open(path)?,
            Access::Replace => writing.create(true).truncate(true).open(path)?,
            Access::CreatePrivate => writing.create_new(true).mode(PRIVATE_MODE).open(path)?,
        };
        Ok(Box::new(SystemFile { file, access }))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        describe(fs::metadata(path)?)
    }

    fn has_name(&self, path: &Path) -> bool {
        path.symlink_metadata().is_ok()
    }

    fn list(&self, directory: &Path) -> io::Result<Entries> {
        let entry = |entry: fs::DirEntry| Entry {
            name: entry.file_name(),
            stat: entry.metadata().and_then(describe),
        };
        Ok(Box::new(
            fs::read_dir(directory)?.map(move |it| it.map(entry)),
        ))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir_all(path)
    }

    fn create_directory(&self, path: &Path, mode: u32) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(mode).create(path)
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        path.canonicalize()
    }

    fn space(&self, path: &Path) -> io::Result<Space> {
        let stats = rustix::fs::statvfs(path)?;
        Ok(Space {
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            available_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
        })
    }

    fn open_store(&self, path: &Path, how: Opening) -> Result<Box<dyn Store>, DatabaseError> {
        Ok(Box::new(Rocks::open(path, how)?))
    }
}

fn describe(metadata: Metadata) -> io::Result<Stat> {
    Ok(Stat {
        is_directory: metadata.is_dir(),
        length: metadata.len(),
        modified: metadata.modified()?,
    })
}

#[derive(Debug)]
struct SystemFile {
    file: fs::File,
    access: Access,
}

impl SystemFile {
    /// Reads into memory that need not be zeroed first.
    fn read_waiting(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut data = Vec::with_capacity(length);
        while data.len() < length {
            let at = offset + data.len() as u64;
            let read = || rustix::io::pread(&self.file, spare_capacity(&mut data), at);
            if rustix::io::retry_on_intr(read)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        data.truncate(length);
        Ok(data)
    }

    fn read_cached(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut data = vec![0; length];
        let buffers = &mut [IoSliceMut::new(&mut data)];
        if rustix::io::preadv2(&self.file, buffers, offset, ReadWriteFlags::NOWAIT)? < length {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(data)
    }
}

impl File for SystemFile {
    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        match self.access {
            Access::ReadCached => self.read_cached(offset, length),
            _ => self.read_waiting(offset, length),
        }
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn sync(&self, scope: Scope) -> io::Result<()> {
        match scope {
            Scope::Data => self.file.sync_data(),
            Scope::Whole => self.file.sync_all(),
            Scope::FileSystem => Ok(rustix::fs::syncfs(&self.file)?),
        }
    }

    fn lock(&self) -> io::Result<()> {
        let operation = FlockOperation::NonBlockingLockExclusive;
        Ok(rustix::fs::flock(&self.file, operation)?)
    }

    fn uncache(&self) {
        let _ = rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed);
    }
}
