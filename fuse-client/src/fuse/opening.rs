//! `open` and `create`.

use std::sync::Arc;

use fuser::{FileHandle, FopenFlags, Owner};
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::wire::{AttrChange, FsError};

use super::convert::new_inode;
use super::ttl::InodeReply;
use crate::error::{Error, Result};
use crate::fs::{Access, Fs};

pub struct OpenHandle {
    pub handle: FileHandle,
    pub flags: FopenFlags,
}

pub async fn open(fs: &Arc<Fs>, ino: Ino, flags: i32) -> Result<OpenHandle> {
    let access = match flags & libc::O_ACCMODE {
        libc::O_RDONLY => Access::Read,
        _ if flags & libc::O_APPEND != 0 => Access::Append,
        _ => Access::Write,
    };
    let opened = fs.open(ino, access).await?;
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keep_pages);
    flags.set(FopenFlags::FOPEN_DIRECT_IO, access == Access::Append);
    Ok(OpenHandle {
        handle: FileHandle(opened.handle),
        flags,
    })
}

pub async fn create(
    fs: &Arc<Fs>,
    directory: Ino,
    name: Name,
    mode: u32,
    owner: Owner,
    flags: i32,
) -> Result<(InodeReply, OpenHandle)> {
    loop {
        let inode = new_inode(Kind::File, mode, owner);
        match fs.create(directory, Some(name.clone()), inode).await {
            Err(Error::Fs(FsError::Exists)) if flags & libc::O_EXCL == 0 => {}
            made => {
                let attr = made?;
                let opened = open(fs, attr.ino, flags).await?;
                let inode = InodeReply::cached(fs, &attr, Some((directory, &name)));
                return Ok((inode, opened));
            }
        }
        match open_existing(fs, directory, &name, owner, flags).await {
            Err(Error::Fs(FsError::NotFound | FsError::Gone)) => {}
            result => return result,
        }
    }
}

/// For `O_TMPFILE`.
pub async fn create_unnamed(
    fs: &Arc<Fs>,
    directory: Ino,
    mode: u32,
    owner: Owner,
    flags: i32,
) -> Result<(InodeReply, OpenHandle)> {
    let attr = (fs.create(directory, None, new_inode(Kind::File, mode, owner))).await?;
    let opened = open(fs, attr.ino, flags).await?;
    // The kernel takes this link away itself, and refuses an inode that has none.
    Ok((InodeReply::uncached(&Attr { nlink: 1, ..attr }), opened))
}

/// Another mount made the name since the kernel looked. The kernel checks no permission on a
/// file that it believes new, so in doubt we make it look again.
async fn open_existing(
    fs: &Arc<Fs>,
    directory: Ino,
    name: &Name,
    owner: Owner,
    flags: i32,
) -> Result<(InodeReply, OpenHandle)> {
    let mut attr = fs.lookup(directory, name).await?;
    fs.note_name(directory, name, attr.ino);
    if !surely_may_open(&attr, owner, flags) {
        return Err(FsError::Changed.into());
    }
    if flags & libc::O_TRUNC != 0 {
        fs.drop_privileges(attr.ino, owner.uid != 0).await?;
        let truncation = AttrChange {
            size: Some(0),
            ..AttrChange::default()
        };
        attr = fs.set_attr(attr.ino, truncation).await?;
    }
    Ok((
        InodeReply::uncached(&attr),
        open(fs, attr.ino, flags).await?,
    ))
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
