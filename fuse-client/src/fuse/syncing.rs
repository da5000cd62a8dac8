//! Makes `umount` and `sync -f` store everything first.
//!
//! The kernel tells a FUSE daemon nothing before it unmounts, and most kernels do not pass `syncfs`
//! on. But both commands touch the mount first, and are recognised then.

use std::sync::Arc;
use std::time::Duration;

use fuser::Errno;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Attr;
use rdfs_common::wire::Usage;
use tokio::time::sleep;

use crate::caller::{Thread, UNMOUNTING_THREAD};
use crate::error::{Error, Result};
use crate::fs::Fs;

/// What an unmounting thread gets from `statfs` if writes were lost and no call has reported that.
pub const WRITES_LOST: i32 = libc::ENODATA;
/// How long `umount` waits for attributes that it does not need.
const UMOUNT_ATTR_TIMEOUT: Duration = Duration::from_millis(500);

/// umount(8) calls `statfs` just before it unmounts. If that fails it runs `umount.fuse.rdfs`,
/// which calls it again and reports why.
pub async fn statfs(fs: Arc<Fs>, thread: Thread) -> std::result::Result<Usage, Errno> {
    match thread.name() {
        Some(name) if name == UNMOUNTING_THREAD => {
            fs.store_all_before_unmount().await;
            // The figures would need the cluster, and it wants only the type.
            return match fs.has_unreported_loss() {
                true => Err(Errno::from_i32(WRITES_LOST)),
                false => Ok(Usage::default()),
            };
        }
        Some(_) => {}
        // It may be an `umount` in another PID namespace.
        None => fs.store_all().await,
    }
    Ok(fs.usage().await?)
}

/// Root's `umount` stats the mount point, and must not hang there while the cluster is down.
/// For any other caller this never returns.
pub async fn attr_for_umount(fs: &Fs, ino: Ino, thread: Thread, first_root: Attr) -> Attr {
    sleep(UMOUNT_ATTR_TIMEOUT).await;
    let last = fs.remote.cache.lock().last_attr(ino);
    match last.or((ino == first_root.ino).then_some(first_root)) {
        Some(attr) if thread.is_unmounting() => attr,
        _ => std::future::pending().await,
    }
}

/// Does the work of `syncfs` when `sync -f` opens its argument.
pub async fn on_open(fs: &Arc<Fs>, thread: Thread, flags: i32, is_directory: bool) -> Result<()> {
    // Of these, `sync` sets only the first. The test spares most opens a look at `/proc`.
    let tested = libc::O_NONBLOCK | libc::O_DIRECTORY | libc::O_NOFOLLOW;
    if flags & tested != libc::O_NONBLOCK || !thread.is_syncfs_command() {
        return Ok(());
    }
    fs.write_back_mappings().await;
    // If it cannot open a file to read, it tries to write. That must fail too.
    if !is_directory && flags & libc::O_ACCMODE == libc::O_RDONLY {
        fs.store_all().await;
        return match fs.has_unreported_loss() {
            true => Err(Error::Lost),
            false => Ok(()),
        };
    }
    fs.sync_all().await
}

/// For `fsync` of the mount's root.
pub async fn whole_mount(fs: &Arc<Fs>, thread: Thread) -> Result<()> {
    // A database syncs its directory often, and may not look at the result.
    if !thread.is_sync_command() {
        return fs.sync_all_without_clearing().await;
    }
    fs.write_back_mappings().await;
    fs.sync_all().await
}
