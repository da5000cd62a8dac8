//! Puts results into the kernel's replies.

use bytes::Bytes;
use fuser::{
    Errno, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr,
};
use rdfs_common::inode::{LockMode, LockRange};
use rdfs_common::limits::MAX_NAME_BYTES;
use rdfs_common::wire::Usage;

use super::convert::lock_type;
use super::opening::OpenHandle;
use super::ttl::InodeReply;
use crate::fs::HandleId;

const STATFS_UNIT_BYTES: u32 = 4096;
/// Inodes are limited only by space; this is about what one takes.
const INODE_BYTES: u64 = 512;
/// Inode numbers are never reused.
pub const GENERATION: Generation = Generation(0);

pub trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ty),*) => {
        $(impl Reply for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        })*
    };
}

replies!(
    ReplyAttr,
    ReplyCreate,
    ReplyData,
    ReplyDirectory,
    ReplyEmpty,
    ReplyEntry,
    ReplyLock,
    ReplyDirectoryPlus,
    ReplyLseek,
    ReplyOpen,
    ReplyStatfs,
    ReplyWrite,
    ReplyXattr
);

pub fn ok(reply: ReplyEmpty, (): ()) {
    reply.ok();
}

pub fn entry(reply: ReplyEntry, inode: InodeReply) {
    reply.entry_with_ttls(&inode.attr_ttl, &inode.name_ttl, &inode.attr, GENERATION);
}

pub fn attr(reply: ReplyAttr, inode: InodeReply) {
    reply.attr(&inode.attr_ttl, &inode.attr);
}

pub fn data(reply: ReplyData, data: Bytes) {
    reply.data(&data);
}

pub fn opened(reply: ReplyOpen, opened: OpenHandle) {
    reply.opened(opened.handle, opened.flags);
}

pub fn opened_directory(reply: ReplyOpen, handle: HandleId) {
    reply.opened(FileHandle(handle), FopenFlags::empty());
}

pub fn created(reply: ReplyCreate, (inode, opened): (InodeReply, OpenHandle)) {
    reply.created_with_ttls(
        &inode.attr_ttl,
        &inode.name_ttl,
        &inode.attr,
        GENERATION,
        opened.handle,
        opened.flags,
    );
}

pub fn usage(reply: ReplyStatfs, usage: Usage) {
    let unit = u64::from(STATFS_UNIT_BYTES);
    let (used, free) = (usage.used_bytes.div_ceil(unit), usage.free_bytes / unit);
    let free_inodes = usage.free_bytes / INODE_BYTES;
    reply.statfs(
        used + free,
        free,
        free,
        usage.inodes.saturating_add(free_inodes),
        free_inodes,
        STATFS_UNIT_BYTES,
        MAX_NAME_BYTES as u32,
        STATFS_UNIT_BYTES,
    );
}

/// Sends the lock that is in the way of `asked`, if there is one.
pub fn blocking_lock(asked: LockRange) -> impl FnOnce(ReplyLock, Option<(LockRange, LockMode)>) {
    move |reply, blocking| match blocking {
        Some((range, mode)) => reply.locked(range.start, range.end, lock_type(mode), range.pid),
        None => reply.locked(asked.start, asked.end, libc::F_UNLCK, 0),
    }
}

/// With no room, the caller asks only how much it needs.
pub fn sized(room: u32) -> impl FnOnce(ReplyXattr, Bytes) {
    move |reply, value| match room as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    }
}
