//! Makes `umount` and `sync -f` store everything first.
//!
//! The kernel tells a FUSE daemon nothing before it unmounts, and most kernels do not pass `syncfs`
//! on. But both commands touch the mount first, and are recognised then.

use std::time::Duration;

use fuser::Errno;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Attr;
use rdfs_common::wire::Usage;
use tokio::time::sleep;

use super::KernelFs;
use super::kernel_fs::Lent;
use crate::caller::{Thread, UNMOUNTING_THREAD};
use crate::error::{Error, Result};

/// What an unmounting thread gets from `statfs` if writes were lost and no call has reported that.
pub const WRITES_LOST: i32 = libc::ENODATA;
/// How long `umount` waits for attributes that it does not need.
const ATTR_PATIENCE: Duration = Duration::from_millis(500);

impl KernelFs {
    /// umount(8) calls `statfs` just before it unmounts. If that fails it runs `umount.fuse.rdfs`,
    /// which calls it again and reports why.
    pub async fn statfs(&self, thread: Thread) -> std::result::Result<Usage, Errno> {
        match thread.name() {
            Some(name) if name == UNMOUNTING_THREAD => {
                self.0.store_all_before_unmount().await;
                // The figures would need the cluster, and it wants only the type.
                return match self.0.has_unheard_loss() {
                    true => Err(Errno::from_i32(WRITES_LOST)),
                    false => Ok(Usage::default()),
                };
            }
            Some(_) => {}
            // It may be an `umount` in another PID namespace.
            None => self.0.store_all().await,
        }
        Ok(self.0.usage().await?)
    }

    /// Root's `umount` stats the mount point, and must not hang there while the cluster is down.
    /// `first` is the mount's root as it was when it was mounted.
    pub async fn attr_for_umount(&self, ino: Ino, thread: Thread, first: Attr) -> Lent {
        sleep(ATTR_PATIENCE).await;
        let last = self.0.remote.cache.lock().last_attr(ino);
        match last.or((ino == first.ino).then_some(first)) {
            Some(attr) if thread.is_unmounting() => Self::show(&attr),
            _ => std::future::pending().await,
        }
    }

    /// Does the work of `syncfs` when `sync -f` opens its argument.
    pub async fn sync_on_open(&self, thread: Thread, flags: i32, is_directory: bool) -> Result<()> {
        let telling = libc::O_NONBLOCK | libc::O_DIRECTORY | libc::O_NOFOLLOW;
        if flags & telling != libc::O_NONBLOCK || !thread.is_syncfs_command() {
            return Ok(());
        }
        self.0.write_back_mappings().await;
        // If it cannot open a file to read, it tries to write. That must fail too.
        if !is_directory && flags & libc::O_ACCMODE == libc::O_RDONLY {
            self.0.store_all().await;
            return match self.0.has_unheard_loss() {
                true => Err(Error::Lost),
                false => Ok(()),
            };
        }
        self.0.sync_all().await
    }

    /// For `fsync` of the mount's root.
    pub async fn sync_mount(&self, thread: Thread) -> Result<()> {
        // A database syncs its directory often, and may not look at the result.
        if !thread.is_sync_command() {
            return self.0.sync_all_in_passing().await;
        }
        self.0.write_back_mappings().await;
        self.0.sync_all().await
    }
}
