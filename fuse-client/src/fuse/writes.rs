//! `write`, and what its flags ask for.

use std::sync::LazyLock;

use fuser::{Errno, ReplyWrite, Request, WriteFlags};
use rdfs_common::ids::Ino;

use super::dispatch::Dispatcher;
use crate::caller::{Thread, User};
use crate::error::Error;
use crate::fs::{HandleId, MAX_WRITE_BYTES};

/// The kernel cuts a direct write after so many pages or segments, each of a byte or more. It is
/// the default of `fs.fuse.max_pages_limit`, or what the largest request has room for.
static FEWEST_BYTES_BEFORE_CUT: LazyLock<usize> = LazyLock::new(|| {
    // SAFETY: the call takes no pointers.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    (MAX_WRITE_BYTES / page_bytes.max(1) as usize).min(256)
});

pub struct Write<'a> {
    pub ino: Ino,
    pub handle: HandleId,
    pub offset: u64,
    pub data: &'a [u8],
    pub how: WriteFlags,
    pub open_flags: i32,
}

/// Most writes fit in the file's buffer, and are answered here without a copy or a task.
pub fn answer(calls: &Dispatcher, request: &Request, write: Write, reply: ReplyWrite) {
    let Write {
        ino,
        handle,
        offset,
        data,
        how,
        open_flags,
    } = write;
    let (fs, length) = (&calls.fs, data.len() as u32);
    let is_write_back = how.contains(WriteFlags::FUSE_WRITE_CACHE);
    let flags = if is_write_back { 0 } else { open_flags };
    let mode = WriteMode {
        flags,
        bypasses_pages: flags & (libc::O_APPEND | libc::O_DSYNC) != 0 && fs.bypasses_pages(handle),
    };
    let (append, syncs) = (mode.appends(), mode.must_sync());
    let continues_append = append && {
        let thread = mode.may_hold_back().then(|| Thread(request.pid()));
        fs.begin_append(handle, thread, data.len(), mode.may_go_on(data.len()))
    };
    let unprivileged =
        how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) || User(request.uid()).is_unprivileged();
    // The kernel's own write-back of a mapping must not wait for this, and takes nothing away.
    let drops_privileges =
        !is_write_back && !continues_append && fs.may_have_privileges(ino, unprivileged);
    if !syncs && !drops_privileges {
        let _runtime = calls.enter_runtime();
        match fs.try_write(handle, offset, append, data) {
            Ok(true) => return reply.written(length),
            Ok(false) => {}
            Err(error) => {
                if is_write_back {
                    fs.lose_mapped_write(ino, error);
                }
                return reply.error(error.into());
            }
        }
    }

    let waiter = match mode.has(libc::O_DIRECT) {
        true => calls.waiter(request).without_interrupts(),
        false => calls.waiter(request),
    };
    let (fs, data) = (fs.clone(), data.to_vec());
    let work = async move {
        if drops_privileges {
            waiter.wait(fs.drop_privileges(ino, unprivileged)).await?;
        }
        let writing = async { Ok::<_, Errno>(fs.write(handle, offset, append, &data).await) };
        let written = waiter.wait(writing).await;
        if is_write_back && let Err(cause) = written.unwrap_or(Err(Error::Lost)) {
            fs.lose_mapped_write(ino, cause);
        }
        written??;
        // The bytes are taken. EINTR would now have the program write them a second time.
        let _ = waiter.wait(fs.show_write(handle, offset)).await;
        if !syncs {
            return Ok(());
        }
        match waiter.wait(fs.sync(handle)).await {
            Err(errno) if errno == Errno::EINTR => Err(Errno::EIO),
            synced => synced,
        }
    };
    calls.run(reply, move |reply, ()| reply.written(length), work);
}

#[derive(Clone, Copy)]
struct WriteMode {
    /// Those of the open file, and `O_DSYNC` if the call or the mount asks for it. `O_SYNC` includes that.
    flags: i32,
    /// We told the kernel to keep this handle's writes out of its pages.
    bypasses_pages: bool,
}

impl WriteMode {
    fn has(self, flag: i32) -> bool {
        self.flags & flag != 0
    }

    fn appends(self) -> bool {
        self.has(libc::O_APPEND)
    }

    /// Only a write through the kernel's pages is sure to be followed by an `fsync`.
    fn must_sync(self) -> bool {
        self.has(libc::O_DSYNC) && (self.bypasses_pages || self.has(libc::O_DIRECT))
    }

    /// Whether a piece may be kept back until the rest of its call has come. With `O_DIRECT` the
    /// call may be asynchronous, and nothing then shows where it ends.
    fn may_hold_back(self) -> bool {
        !self.must_sync() && !self.has(libc::O_DIRECT)
    }

    /// Whether more of the same call may follow a piece of this length.
    fn may_go_on(self, length: usize) -> bool {
        !self.bypasses_pages || length >= *FEWEST_BYTES_BEFORE_CUT
    }
}
