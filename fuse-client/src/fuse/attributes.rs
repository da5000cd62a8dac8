//! `getattr`, `setattr` and `listxattr`.

use std::sync::Arc;

use bytes::Bytes;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind};
use rdfs_common::wire::AttrChange;

use super::syncing;
use super::ttl::InodeReply;
use crate::caller::{Thread, User};
use crate::error::Result;
use crate::fs::{Fs, HandleId};

/// `first_root` is the mount's root as it was when it was mounted.
pub async fn get(
    fs: Arc<Fs>,
    ino: Ino,
    thread: Thread,
    user: User,
    first_root: Attr,
) -> Result<InodeReply> {
    tokio::select! {
        biased;
        attr = fs.stat(ino) => Ok(InodeReply::cached(&fs, &attr?, None)),
        last = syncing::attr_for_umount(&fs, ino, thread, first_root), if user.is_root() => {
            Ok(InodeReply::uncached(&last))
        }
    }
}

/// `kill_suid_gid` is the kernel's request to drop the setuid and setgid bits.
pub async fn set(
    fs: Arc<Fs>,
    ino: Ino,
    change: AttrChange,
    handle: Option<HandleId>,
    user: User,
    kill_suid_gid: bool,
) -> Result<InodeReply> {
    let truncated = handle.filter(|_| change.size.is_some());
    truncated.map_or(Ok(()), |handle| fs.ensure_usable(handle))?;
    // `chown(path, -1, -1)` arrives as an empty change.
    let kill_suid_gid = kill_suid_gid
        || change == AttrChange::default() && {
            let attr = fs.stat(ino).await?;
            attr.kind != Kind::Directory && (user.is_root() || user == User(Some(attr.uid)))
        };
    if kill_suid_gid || change.size.is_some() {
        let drops_bits = kill_suid_gid || truncated.is_some() && user.is_unprivileged();
        fs.drop_privileges(ino, drops_bits).await?;
    }
    Ok(InodeReply::uncached(&fs.set_attr(ino, change).await?))
}

/// Each name ends with a NUL. Only root sees the trusted ones.
pub async fn xattr_list(fs: Arc<Fs>, ino: Ino, user: User) -> Result<Bytes> {
    let names = fs.list_xattrs(ino).await?;
    let visible = (names.iter()).filter(|name| user.is_root() || !name.starts_with(b"trusted."));
    Ok(visible
        .flat_map(|name| name.iter().copied().chain([0]))
        .collect())
}
