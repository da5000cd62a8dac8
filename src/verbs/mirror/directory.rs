//! The local directory of a mirror.
//!
//! What is in it belongs to its users, and the mirror runs as root. So no path is ever followed
//! through a symbolic link, which one of them could have put there.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use rdfs_common::inode::{Attr, Kind, Name, Timestamp};
use rdfs_common::limits::MAX_XATTR_LIST_BYTES;
use rustix::fs::{
    AtFlags, CWD, FlockOperation, Mode, OFlags, Timespec, Timestamps, XattrFlags, flock,
};
use rustix::io::Errno;

use crate::mount_table::MountTable;

/// In the top directory, while a run is under way.
pub const WORK_NAME: &str = ".rdfs-mirror-unfinished";
pub const LOST_AND_FOUND: &str = "lost+found";

pub struct Directory {
    top: File,
    path: PathBuf,
}

/// A path that leads to one place, whatever is renamed meanwhile.
pub struct Pinned {
    _held: File,
    path: PathBuf,
}

impl Pinned {
    fn new(file: File) -> Self {
        Self {
            path: format!("/proc/self/fd/{}", file.as_raw_fd()).into(),
            _held: file,
        }
    }
}

impl AsRef<Path> for Pinned {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}

/// Whether a name in the top directory may be there without being in the source.
pub fn is_set_apart(name: &OsStr) -> bool {
    name == WORK_NAME || name == LOST_AND_FOUND
}

/// Whether an error shows that something else has changed the directory.
pub fn is_not_as_expected(error: &anyhow::Error) -> bool {
    use ErrorKind::{AlreadyExists, DirectoryNotEmpty, IsADirectory, NotADirectory, NotFound};
    error.downcast_ref::<io::Error>().is_some_and(|error| {
        [
            AlreadyExists,
            DirectoryNotEmpty,
            IsADirectory,
            NotADirectory,
            NotFound,
        ]
        .contains(&error.kind())
    })
}

impl Directory {
    /// Makes it if need be, and keeps other runs out of it.
    pub fn open(path: &Path) -> Result<Self> {
        let opening = || {
            match fs::create_dir(path) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
            let path = path.canonicalize()?;
            let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
            let top = rustix::fs::open(&path, flags, Mode::empty())?.into();
            Ok(Self { top, path })
        };
        let directory = opening().with_context(|| path.display().to_string())?;
        if flock(&directory.top, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK)
        {
            bail!("another mirror is writing to {}", path.display());
        }
        Ok(directory)
    }

    /// Tells it from any other directory, even one on another disk that is mounted in its place.
    pub fn identity(&self) -> Result<u32> {
        let metadata = self.top.metadata()?;
        let born = (metadata.created().ok()).and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let mark = match born.filter(|born| !born.is_zero()) {
            Some(born) => born.as_nanos().to_be_bytes().to_vec(),
            None => self.path.as_os_str().as_bytes().to_vec(),
        };
        Ok(crc32c::crc32c(
            &[&metadata.ino().to_be_bytes(), &mark[..]].concat(),
        ))
    }

    /// It changes with any run, and with any other change to the top.
    pub fn stamp(&self) -> Result<u32> {
        let metadata = self.top.metadata()?;
        let ctime = [metadata.ctime(), metadata.ctime_nsec()].map(i64::to_be_bytes);
        Ok(crc32c::crc32c(ctime.as_flattened()))
    }

    pub fn shown(&self, path: &Path) -> String {
        self.path.join(path).display().to_string()
    }

    fn descend(&self, path: &Path, last: OFlags) -> io::Result<Pinned> {
        let (mut at, mut names) = (self.top.try_clone()?, path.iter().peekable());
        while let Some(name) = names.next() {
            let kind = names.peek().map_or(last, |_| OFlags::DIRECTORY);
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC | kind;
            at = rustix::fs::openat(&at, name, flags, Mode::empty())?.into();
        }
        Ok(Pinned::new(at))
    }

    /// The inode at a path from the top, which must exist. Calls that follow links act on it.
    pub fn inode(&self, path: &Path) -> io::Result<Pinned> {
        self.descend(path, OFlags::empty())
    }

    /// The name at a path, for calls that do not follow a link there.
    pub fn name(&self, path: &Path) -> io::Result<Pinned> {
        let mut pinned = self.descend(path.parent().unwrap_or(path), OFlags::DIRECTORY)?;
        pinned.path.push(path.file_name().unwrap_or(".".as_ref()));
        Ok(pinned)
    }

    pub fn metadata(&self, path: &Path) -> io::Result<Option<Metadata>> {
        match self.name(path).and_then(fs::symlink_metadata) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    pub fn names(&self, path: &Path) -> io::Result<HashSet<OsString>> {
        let entries = fs::read_dir(self.descend(path, OFlags::DIRECTORY)?)?;
        entries.map(|entry| Ok(entry?.file_name())).collect()
    }

    pub fn top_names(&self) -> Result<HashSet<OsString>> {
        let mut names = (self.names("".as_ref())).with_context(|| self.shown("".as_ref()))?;
        names.retain(|name| !is_set_apart(name));
        Ok(names)
    }

    /// With all that is below it. It need not exist.
    pub fn remove(&self, path: &Path) -> io::Result<()> {
        match self.metadata(path)? {
            Some(metadata) if metadata.is_dir() => fs::remove_dir_all(self.name(path)?),
            Some(_) => fs::remove_file(self.name(path)?),
            None => Ok(()),
        }
    }

    pub fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(self.name(from)?, self.name(to)?)
    }

    /// Sets the owner, mode, xattrs and times.
    pub fn dress(&self, path: &Path, attr: &Attr, xattrs: &[(Name, Bytes)]) -> io::Result<()> {
        let inode = self.inode(path)?;
        let (path, present) = (inode.as_ref(), fs::metadata(&inode)?);
        // A new owner drops the setuid bits and the capabilities, so it comes first.
        let has_new_owner = (present.uid(), present.gid()) != (attr.uid, attr.gid);
        if has_new_owner {
            chown(path, Some(attr.uid), Some(attr.gid))?;
        }
        set_xattrs(path, xattrs)?;
        if attr.kind != Kind::Symlink
            && (has_new_owner || present.mode() & 0o7777 != u32::from(attr.mode))
        {
            fs::set_permissions(path, Permissions::from_mode(attr.mode.into()))?;
        }
        let time = |time: Timestamp| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanos.into(),
        };
        let times = Timestamps {
            last_access: time(attr.atime),
            last_modification: time(attr.mtime),
        };
        Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::empty())?)
    }

    /// The work of storing all that has been written, for another thread.
    pub fn syncer(&self) -> Result<impl FnOnce() -> io::Result<()> + Send + 'static> {
        let table = MountTable::read()?;
        // Most kernels do not pass `syncfs` on to an rdfs mount, whose root takes an `fsync` for it.
        let rdfs = (table.rdfs_holding(&self.path)).map(|it| File::open(&it.mountpoint));
        let (rdfs, top) = (rdfs.transpose()?, self.top.try_clone()?);
        Ok(move || match rdfs {
            Some(root) => root.sync_all(),
            None => Ok(rustix::fs::syncfs(top)?),
        })
    }
}

fn set_xattrs(path: &Path, wanted: &[(Name, Bytes)]) -> io::Result<()> {
    let mut list = vec![0; MAX_XATTR_LIST_BYTES];
    let length = match rustix::fs::listxattr(path, &mut list[..]) {
        Err(Errno::NOTSUP) => 0,
        listed => listed?,
    };
    for name in list[..length].split(|byte| *byte == 0) {
        // These two are the local file system's own.
        let is_foreign =
            name.is_empty() || name.starts_with(b"system.") || name == b"security.selinux";
        if !is_foreign && wanted.iter().all(|(wanted, _)| wanted != name) {
            rustix::fs::removexattr(path, name)?;
        }
    }
    for (name, value) in wanted {
        rustix::fs::setxattr(path, &name[..], value, XattrFlags::empty())?;
    }
    Ok(())
}
