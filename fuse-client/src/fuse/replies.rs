//! Puts results into the kernel's replies.

use bytes::Bytes;
use fuser::{
    Errno, Generation, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};

use super::kernel_fs::{Lent, OpenHandle};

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

pub fn entry(reply: ReplyEntry, lent: Lent) {
    reply.entry_with_ttls(&lent.attr_time, &lent.name_time, &lent.attr, GENERATION);
}

pub fn attr(reply: ReplyAttr, lent: Lent) {
    reply.attr(&lent.attr_time, &lent.attr);
}

pub fn data(reply: ReplyData, data: Bytes) {
    reply.data(&data);
}

pub fn created(reply: ReplyCreate, (lent, opened): (Lent, OpenHandle)) {
    reply.created(
        &lent.attr_time.min(lent.name_time),
        &lent.attr,
        GENERATION,
        opened.handle,
        opened.flags,
    );
}

/// With no room, the caller asks only how much it needs.
pub fn sized(room: u32) -> impl FnOnce(ReplyXattr, Bytes) {
    move |reply, value| match room as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    }
}
