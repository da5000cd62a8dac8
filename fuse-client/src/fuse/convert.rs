//! Between our types and the kernel's. Typed errors become errno only here.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Errno, FileAttr, FileType, INodeNo, Owner, TimeOrNow};
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Entry, Kind, LockMode, Name};
use rdfs_common::limits::KIB;
use rdfs_common::wire::{FsError, NewInode, SetTime};

use crate::error::Error;

const SECTOR_BYTES: u64 = 512;
/// What `stat` tells programs to read and write at a time.
const PREFERRED_IO_BYTES: u32 = 128 * KIB as u32;

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        match error {
            Error::ReadOnly => Self::EROFS,
            Error::Fenced | Error::Damaged | Error::Refused | Error::Lost => Self::EIO,
            Error::OpenOnAnotherMount => Self::ENOLCK,
            Error::BadHandle => Self::EBADF,
            Error::PastEnd => Self::ENXIO,
            Error::Fs(error) => match error {
                FsError::NotFound => Self::ENOENT,
                FsError::Exists => Self::EEXIST,
                FsError::NotDirectory => Self::ENOTDIR,
                FsError::IsDirectory => Self::EISDIR,
                FsError::NotEmpty => Self::ENOTEMPTY,
                FsError::Invalid => Self::EINVAL,
                FsError::NotPermitted => Self::EPERM,
                FsError::NameTooLong => Self::ENAMETOOLONG,
                FsError::FileTooLarge => Self::EFBIG,
                FsError::TooManyLinks => Self::EMLINK,
                FsError::NoSpace => Self::ENOSPC,
                FsError::NoAttribute => Self::ENODATA,
                FsError::ValueTooLarge => Self::E2BIG,
                FsError::Unsupported => Self::EOPNOTSUPP,
                FsError::Locked => Self::EAGAIN,
                FsError::TooManyLocks => Self::ENOLCK,
                FsError::Gone | FsError::Changed => Self::ESTALE,
                FsError::Busy | FsError::Spread => Self::EBUSY,
                FsError::Misplaced => Self::EIO,
            },
        }
    }
}

/// The directory that is mounted. The kernel always calls it 1.
#[derive(Clone, Copy)]
pub struct Root(pub Ino);

impl Root {
    pub fn ino(self, node: INodeNo) -> Ino {
        if node == INodeNo::ROOT {
            self.0
        } else {
            Ino(node.0)
        }
    }

    /// `None` for the cluster's root when a subdirectory is mounted: the kernel cannot have it.
    pub fn node(self, ino: Ino) -> Option<INodeNo> {
        if ino == self.0 {
            Some(INodeNo::ROOT)
        } else {
            (ino != Ino::ROOT).then_some(INodeNo(ino.0))
        }
    }
}

pub fn name(name: &OsStr) -> Name {
    Name::copy_from_slice(name.as_bytes())
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// What `mknod` may make.
pub fn kind(mode: u32) -> Result<Kind, Errno> {
    match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Ok(Kind::File),
        libc::S_IFIFO => Ok(Kind::Fifo),
        libc::S_IFSOCK => Ok(Kind::Socket),
        libc::S_IFCHR => Ok(Kind::CharDevice),
        libc::S_IFBLK => Ok(Kind::BlockDevice),
        _ => Err(Errno::EINVAL),
    }
}

pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub fn new_inode(kind: Kind, mode: u32, owner: Owner) -> NewInode {
    NewInode {
        kind,
        mode: permissions(mode),
        uid: owner.uid,
        gid: owner.gid,
        rdev: 0,
        link_target: Name::new(),
    }
}

pub fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino.0),
        size: attr.size,
        blocks: attr.stored_bytes.div_ceil(SECTOR_BYTES),
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        crtime: attr.ctime.into(),
        kind: file_type(attr.kind),
        perm: attr.mode,
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::At(time.into()),
    }
}

/// `None` to unlock.
pub fn lock_mode(lock_type: i32) -> Result<Option<LockMode>, Errno> {
    match lock_type {
        libc::F_RDLCK => Ok(Some(LockMode::Shared)),
        libc::F_WRLCK => Ok(Some(LockMode::Exclusive)),
        libc::F_UNLCK => Ok(None),
        _ => Err(Errno::EINVAL),
    }
}

pub fn lock_type(mode: LockMode) -> i32 {
    match mode {
        LockMode::Shared => libc::F_RDLCK,
        LockMode::Exclusive => libc::F_WRLCK,
    }
}

/// For a listed entry whose attributes are not at hand. The library has no way to leave them out,
/// but the kernel lists an entry with an impossible size and takes in nothing else of it.
pub fn no_attr(entry: Entry) -> FileAttr {
    let never = std::time::UNIX_EPOCH;
    FileAttr {
        ino: INodeNo(entry.ino.0),
        size: u64::MAX,
        blocks: 0,
        atime: never,
        mtime: never,
        ctime: never,
        crtime: never,
        kind: file_type(entry.kind),
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}
