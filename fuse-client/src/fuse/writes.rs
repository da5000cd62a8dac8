//! What the flags of a write request ask of us.

use std::sync::LazyLock;

use crate::fs::MAX_WRITE_BYTES;

/// The kernel cuts a direct write after so many pages or segments, each of a byte or more. It is
/// the default of `fs.fuse.max_pages_limit`, or what the largest request has room for.
static FEWEST_BYTES_BEFORE_CUT: LazyLock<usize> = LazyLock::new(|| {
    // SAFETY: the call takes no pointers.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    (MAX_WRITE_BYTES / page_bytes.max(1) as usize).min(256)
});

#[derive(Clone, Copy)]
pub struct WriteMode {
    /// Those of the open file, and `O_DSYNC` if the call or the mount asks for it. `O_SYNC` includes that.
    pub flags: i32,
    /// We told the kernel to keep this handle's writes out of its pages.
    pub bypasses_pages: bool,
}

impl WriteMode {
    fn has(self, flag: i32) -> bool {
        self.flags & flag != 0
    }

    pub fn appends(self) -> bool {
        self.has(libc::O_APPEND)
    }

    /// Only a write through the kernel's pages is sure to be followed by an `fsync`.
    pub fn must_sync(self) -> bool {
        self.has(libc::O_DSYNC) && (self.bypasses_pages || self.has(libc::O_DIRECT))
    }

    /// Whether a piece may be kept back until the rest of its call has come. With `O_DIRECT` the
    /// call may be asynchronous, and nothing then shows where it ends.
    pub fn may_hold_back(self) -> bool {
        !self.must_sync() && !self.has(libc::O_DIRECT)
    }

    /// Whether more of the same call may follow a piece of this length.
    pub fn may_go_on(self, length: usize) -> bool {
        !self.bypasses_pages || length >= *FEWEST_BYTES_BEFORE_CUT
    }
}
