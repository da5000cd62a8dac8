//! The calls that take more than a translation: what the kernel may cache, and its ways with
//! `open`, locks and xattrs.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fuser::{Errno, FileAttr, FileHandle, FopenFlags, Owner};
use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, LockMode, LockRange, Name};
use rdfs_common::wire::{AttrChange, FIRST_COOKIE, FsError, NewInode};
use tokio::time::timeout;

use super::convert::{file_attr, permissions};
use super::patience::Patience;
use crate::error::{Error, Result};
use crate::fs::{Access, DirectoryEntry, Fs, HandleId};

const RELEASE_DELAY: Duration = Duration::from_millis(100);

/// An inode, and how long the kernel may trust its attributes and the name it was found by.
pub struct Lent {
    pub attr: FileAttr,
    pub attr_time: Duration,
    pub name_time: Duration,
}

pub struct OpenHandle {
    pub handle: FileHandle,
    pub flags: FopenFlags,
}

#[derive(Clone)]
pub struct KernelFs(pub Arc<Fs>);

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

/// Whether the mode alone shows that `owner` may open the file. We do not know their other groups.
fn surely_may_open(attr: &Attr, owner: Owner, flags: i32) -> bool {
    let wanted = match flags & libc::O_ACCMODE {
        libc::O_RDONLY if flags & libc::O_TRUNC == 0 => 0o4,
        libc::O_WRONLY => 0o2,
        _ => 0o6,
    };
    let allowed = if attr.uid == owner.uid {
        attr.mode >> 6
    } else if attr.gid == owner.gid {
        attr.mode >> 3
    } else {
        attr.mode >> 3 & attr.mode
    };
    attr.kind == Kind::File && (owner.uid == 0 || allowed & wanted == wanted)
}

/// FUSE tells of no mapping. Another file system's inode of the same number costs only time.
fn maps_for_writing(thread: u32, ino: Ino) -> bool {
    let maps = std::fs::read(format!("/proc/{thread}/maps")).unwrap_or_default();
    String::from_utf8_lossy(&maps).lines().any(|line| {
        let mut fields = line.split(' ');
        (fields.nth(1)).is_some_and(|rights| rights.contains('w') && rights.ends_with('s'))
            && fields.nth(2).and_then(|inode| inode.parse().ok()) == Some(ino.0)
    })
}

impl KernelFs {
    pub fn lend(&self, attr: &Attr, name: Option<(Ino, &Name)>) -> Lent {
        if let Some((directory, name)) = name {
            self.0.note_name(directory, name, attr.ino);
        }
        let (mut cache, now) = (self.0.remote.cache.lock(), Instant::now());
        let name_time = name.map_or(Duration::ZERO, |(directory, name)| {
            let holder = self.0.remote.router.atlas().holder(directory, name);
            cache.lend_name((directory, holder), name, attr.ino, now)
        });
        Lent {
            attr: file_attr(attr),
            attr_time: cache.lend_attr(attr, now),
            name_time,
        }
    }

    /// What a listing can tell the kernel of an entry at no cost, and for how long.
    pub fn lend_listed(
        &self,
        directory: Ino,
        listed: &DirectoryEntry,
    ) -> Option<(FileAttr, Duration)> {
        // The cache alone does not know what an open file has had written to it.
        let ino = Some(listed.entry.ino)
            .filter(|ino| listed.cookie >= FIRST_COOKIE && !self.0.is_open(*ino))?;
        self.0.note_name(directory, &listed.name, ino);
        let holder = self.0.remote.router.atlas().holder(directory, &listed.name);
        let (mut cache, now) = (self.0.remote.cache.lock(), Instant::now());
        let (attr, time) = cache.lend_listed((directory, holder), &listed.name, ino, now)?;
        Some((file_attr(&attr), time))
    }

    /// For the replies that the kernel takes in even if an invalidation has overtaken them.
    pub fn show(attr: &Attr) -> Lent {
        Lent {
            attr: file_attr(attr),
            attr_time: Duration::ZERO,
            name_time: Duration::ZERO,
        }
    }

    pub async fn make(&self, directory: Ino, name: Name, inode: NewInode) -> Result<Lent> {
        let attr = self.0.create(directory, Some(name.clone()), inode).await?;
        Ok(self.lend(&attr, Some((directory, &name))))
    }

    pub async fn open(&self, ino: Ino, flags: i32) -> Result<OpenHandle> {
        let access = match flags & libc::O_ACCMODE {
            libc::O_RDONLY => Access::Read,
            _ if flags & libc::O_APPEND != 0 => Access::Append,
            _ => Access::Write,
        };
        let opened = self.0.open(ino, access).await?;
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keep_pages);
        flags.set(FopenFlags::FOPEN_DIRECT_IO, access == Access::Append);
        Ok(OpenHandle {
            handle: FileHandle(opened.handle),
            flags,
        })
    }

    pub async fn create(
        &self,
        directory: Ino,
        name: Option<Name>,
        mode: u32,
        owner: Owner,
        flags: i32,
    ) -> Result<(Lent, OpenHandle)> {
        loop {
            let made = self
                .0
                .create(directory, name.clone(), new_inode(Kind::File, mode, owner))
                .await;
            let (Err(Error::Fs(FsError::Exists)), Some(name), 0) =
                (&made, &name, flags & libc::O_EXCL)
            else {
                let attr = made?;
                let opened = self.open(attr.ino, flags).await?;
                return Ok((
                    self.lend(&attr, name.as_ref().map(|name| (directory, name))),
                    opened,
                ));
            };
            match self.open_existing(directory, name, owner, flags).await {
                Err(Error::Fs(FsError::NotFound | FsError::Gone)) => {}
                result => return result,
            }
        }
    }

    /// Another mount made the name since the kernel looked. The kernel checks no permission on a
    /// file that it believes new, so in doubt we make it look again.
    async fn open_existing(
        &self,
        directory: Ino,
        name: &Name,
        owner: Owner,
        flags: i32,
    ) -> Result<(Lent, OpenHandle)> {
        let mut attr = self.0.lookup(directory, name).await?;
        self.0.note_name(directory, name, attr.ino);
        if !surely_may_open(&attr, owner, flags) {
            return Err(FsError::Changed.into());
        }
        if flags & libc::O_TRUNC != 0 {
            self.0.drop_privileges(attr.ino, owner.uid != 0).await?;
            attr = self
                .0
                .set_attr(
                    attr.ino,
                    AttrChange {
                        size: Some(0),
                        ..AttrChange::default()
                    },
                )
                .await?;
        }
        Ok((Self::show(&attr), self.open(attr.ino, flags).await?))
    }

    /// Only the wait between tries is cut short by a signal, so an abandoned request is never granted.
    pub async fn lock(
        &self,
        patience: Patience,
        id: HandleId,
        range: LockRange,
        mode: LockMode,
        wait: bool,
    ) -> std::result::Result<(), Errno> {
        loop {
            match patience.wait(self.0.lock(id, range, mode)).await {
                Err(errno) if wait && errno == Errno::EAGAIN => {}
                Err(errno)
                    if errno == Errno::EAGAIN && self.is_soon_free(id, range, mode).await =>
                {
                    return patience.wait(self.0.lock(id, range, mode)).await;
                }
                result => return result,
            }
            while patience
                .wait_for_lock(self.0.test_lock(id, range, mode, true))
                .await?
                .is_some()
            {}
        }
    }

    /// What was written through a mapping is still the kernel's, and it writes back the pages that
    /// it is told to forget. That is too dear for the byte locks of a database's shared memory.
    pub async fn unlock(&self, thread: u32, id: HandleId, range: LockRange) -> Result<()> {
        let is_whole_file = range.start == 0 && range.end >= i64::MAX as u64;
        if let Some(ino) = self.0.written_file(id)?.filter(|_| is_whole_file) {
            let mapped = tokio::task::spawn_blocking(move || maps_for_writing(thread, ino));
            if mapped.await.unwrap_or(false) {
                self.0.forget_pages(ino, 0).await;
            }
        }
        self.0.unlock(id, range).await
    }

    /// The kernel lets `close` return before it tells the holder's mount to free a `flock`. So a
    /// whole-file lock that is refused gets a moment for that to arrive.
    async fn is_soon_free(&self, id: HandleId, range: LockRange, mode: LockMode) -> bool {
        range.is_whole_file()
            && matches!(
                timeout(RELEASE_DELAY, self.0.test_lock(id, range, mode, true)).await,
                Ok(Ok(None))
            )
    }

    /// Each name ends with a NUL. Only root sees the trusted ones.
    pub async fn xattr_list(&self, ino: Ino, is_root: bool) -> Result<Bytes> {
        let names = self.0.list_xattrs(ino).await?;
        let visible = names
            .iter()
            .filter(|name| is_root || !name.starts_with(b"trusted."));
        Ok(visible
            .flat_map(|name| name.iter().copied().chain([0]))
            .collect())
    }
}
