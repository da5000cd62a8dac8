//! Reads of a shard. They commit nothing, and hand out leases as they go.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;
use rdfs_common::environment::unblock;
use rdfs_common::ids::{Ino, SnapshotId};
use rdfs_common::inode::{Attr, Kind, LockMode, LockRange, Name};
use rdfs_common::limits::{HEARTBEAT_HOLD, KIB, MAX_BATCH_BYTES, MAX_NAME_BYTES};
use rdfs_common::wire::{
    Caller, ExtentMap, Found, FsError, GetAttr, GetXattr, Grant, Held, ListXattrs, Lookup,
    ReadExtents, ReadLink, ReadSmallFiles, Refusal, TestLock, XattrNames,
};
use tokio::time::timeout_at;

use super::claims::contend;
use crate::namespace::fat_btree::query::ensure_holds;
use crate::namespace::snapshots::Past;
use crate::namespace::{Failure, Inode, query};
use crate::shard::leader::ShardLeader;
use crate::table::View;

pub const ENTRIES_PER_LISTING: usize = 512;

/// Where a request reads files from.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub leader: &'a ShardLeader,
    /// `None` for the live files.
    pub snapshot: Option<SnapshotId>,
}

impl<'a> Source<'a> {
    pub fn live(leader: &'a ShardLeader) -> Self {
        Self {
            leader,
            snapshot: None,
        }
    }
}

pub fn ensure_directory(inode: &Inode) -> Result<(), FsError> {
    if inode.attr.kind == Kind::Directory {
        Ok(())
    } else {
        Err(FsError::NotDirectory)
    }
}

fn extent_map(view: &dyn View, inode: Held, offset: u64) -> Result<ExtentMap, Failure> {
    let query::Window {
        end,
        extents,
        blocks,
    } = query::window(view, inode.attr.ino, offset)?;
    let start = extents
        .first()
        .map_or(offset, |first| first.offset.min(offset));
    Ok(ExtentMap {
        inode,
        start,
        end,
        extents,
        blocks,
    })
}

/// Grants a lease on an inode and reads it. Fails if the inode is reserved by a transaction,
/// claimed by another mount, or being reclaimed. None of that concerns a snapshot.
pub(super) fn read_now<T>(
    Source { leader, snapshot }: Source,
    caller: Option<Caller>,
    ino: Ino,
    read: impl FnOnce(&dyn View, Inode, Held) -> Result<T, Failure>,
) -> Result<T, Refusal> {
    if let Some(snapshot) = snapshot {
        return leader.read(|view| {
            let past = Past::of(view, snapshot)?;
            let inode = past.inode(ino)?;
            let (attr, grant) = (inode.attr, None);
            read(&past, inode, Held { attr, grant })
        });
    }
    let grant = {
        let mut leases = leader.leases();
        if leases.is_doomed(ino) {
            return Err(FsError::Gone.into());
        }
        caller.and_then(|caller| leases.grant(caller, ino))
    };
    let result = leader.read(|view| {
        let inode = query::inode(view, ino)?;
        if query::claimant(view, &inode)?
            .is_some_and(|session| Some(session) != caller.map(|caller| caller.session))
        {
            return Err(FsError::Busy.into());
        }
        let held = Held {
            attr: inode.attr,
            grant,
        };
        read(view, inode, held)
    });
    if matches!(result, Err(Refusal::Fs(FsError::Gone))) {
        leader.leases().forget(ino);
    }
    result
}

/// Waits out a transaction or a claim that has the inode, so that nobody sees it half done or behind.
pub(super) async fn read_inode<T>(
    source: Source<'_>,
    caller: Option<Caller>,
    ino: Ino,
    read: impl Fn(&dyn View, Inode, Held) -> Result<T, Failure>,
) -> Result<T, Refusal> {
    let attempt = || std::future::ready(read_now(source, caller, ino, &read));
    once_free(source.leader, caller, ino, attempt).await
}

/// [`read_inode`] on another thread, for a read so long that other requests would wait for it.
pub(super) async fn read_inode_aside<T: Send + 'static>(
    leader: &Arc<ShardLeader>,
    caller: Option<Caller>,
    ino: Ino,
    read: impl Fn(&dyn View, Inode, Held) -> Result<T, Failure> + Copy + Send + 'static,
) -> Result<T, Refusal> {
    let attempt = || {
        let leader = leader.clone();
        unblock(move || read_now(Source::live(&leader), caller, ino, read))
            .map(|joined| joined.unwrap_or(Err(Refusal::NotReady)))
    };
    once_free(leader, caller, ino, attempt).await
}

async fn once_free<T, F: Future<Output = Result<T, Refusal>>>(
    leader: &ShardLeader,
    caller: Option<Caller>,
    ino: Ino,
    attempt: impl Fn() -> F,
) -> Result<T, Refusal> {
    if ino.shard() != leader.shard() {
        return Err(Refusal::Malformed);
    }
    leader.confirm().await?;
    let deadline = Instant::now() + HEARTBEAT_HOLD;
    loop {
        let committed = leader.next_commit();
        match attempt().await {
            // The caller asks again if it is still there. Waiting for it would hold a stream.
            Err(Refusal::Fs(FsError::Busy)) => {
                contend(leader, [ino], caller.map(|caller| caller.session))?;
                timeout_at(deadline.into(), committed)
                    .await
                    .map_err(|_| Refusal::NotReady)?;
            }
            result => return result,
        }
    }
}

/// The inode to send along with its directory entry, if it can be read without waiting.
pub(super) fn read_if_free(source: Source, caller: Option<Caller>, ino: Ino) -> Option<Held> {
    let ours = ino.shard() == source.leader.shard();
    ours.then(|| read_now(source, caller, ino, |_, _, held| Ok(held)).ok())
        .flatten()
}

/// An inode as an operation left it, leased only if it is still so.
pub fn hold_changed(leader: &ShardLeader, caller: Caller, attr: Attr) -> Held {
    let present = read_if_free(Source::live(leader), Some(caller), attr.ino);
    let grant = present.and_then(|present| {
        let grant = present.grant?;
        Some(Grant {
            leased: grant.leased && present.attr.version == attr.version,
            ..grant
        })
    });
    Held { attr, grant }
}

pub async fn get_attr(
    source: Source<'_>,
    GetAttr { caller, ino }: GetAttr,
) -> Result<Held, Refusal> {
    read_inode(source, caller, ino, |_, _, held| Ok(held)).await
}

pub async fn lookup(
    source: Source<'_>,
    Lookup {
        caller,
        directory,
        name,
    }: Lookup,
) -> Result<Found, Refusal> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::NameTooLong.into());
    }
    let read = |view: &dyn View, inode: Inode, held: Held| {
        ensure_directory(&inode)?;
        ensure_holds(view, &inode, &name)?;
        Ok((held, query::entry(view, directory, &name)?))
    };
    let (directory, entry) = read_inode(source, caller, directory, read).await?;
    Ok(Found {
        directory,
        entry,
        inode: entry.and_then(|entry| read_if_free(source, caller, entry.ino)),
    })
}

pub async fn read_extents(
    source: Source<'_>,
    ReadExtents {
        caller,
        ino,
        offset,
    }: ReadExtents,
) -> Result<ExtentMap, Refusal> {
    read_inode(source, caller, ino, |view, _, inode| {
        extent_map(view, inode, offset)
    })
    .await
}

pub async fn read_small_files(
    source: Source<'_>,
    ReadSmallFiles { caller, inodes }: ReadSmallFiles,
) -> Result<Vec<ExtentMap>, Refusal> {
    source.leader.confirm().await?;
    let (mut maps, mut bytes) = (Vec::new(), 0);
    for ino in inodes
        .into_iter()
        .filter(|ino| ino.shard() == source.leader.shard())
        .take(ENTRIES_PER_LISTING)
    {
        if let Ok(map) = read_now(source, caller, ino, |view, _, inode| {
            extent_map(view, inode, 0)
        }) {
            let inline = map.blocks.iter().filter(|block| block.files().is_empty());
            bytes +=
                inline.map(|block| block.length as usize).sum::<usize>() + map.extents.len() * KIB;
            maps.push(map);
        }
        if bytes >= MAX_BATCH_BYTES {
            break;
        }
    }
    Ok(maps)
}

pub async fn read_link(
    source: Source<'_>,
    ReadLink { caller, ino }: ReadLink,
) -> Result<Name, Refusal> {
    let read = |_: &dyn View, inode: Inode, _| match inode.attr.kind {
        Kind::Symlink => Ok(inode.link_target),
        _ => Err(FsError::Invalid.into()),
    };
    read_inode(source, caller, ino, read).await
}

pub async fn get_xattr(
    source: Source<'_>,
    GetXattr { caller, ino, name }: GetXattr,
) -> Result<Bytes, Refusal> {
    let read =
        |view: &dyn View, _, _| Ok(query::xattr(view, ino, &name)?.ok_or(FsError::NoAttribute)?);
    read_inode(source, caller, ino, read).await
}

pub async fn list_xattrs(
    source: Source<'_>,
    ListXattrs { caller, ino }: ListXattrs,
) -> Result<XattrNames, Refusal> {
    let read = |view: &dyn View, _, inode: Held| {
        Ok(XattrNames {
            inode,
            names: query::xattr_names(view, ino)?,
        })
    };
    read_inode(source, caller, ino, read).await
}

pub async fn test_lock(
    leader: &ShardLeader,
    call: TestLock,
) -> Result<Option<(LockRange, LockMode)>, Refusal> {
    let TestLock {
        caller,
        ino,
        range,
        mode,
        mut wait,
    } = call;
    leader.confirm().await?;
    let deadline = Instant::now() + HEARTBEAT_HOLD;
    loop {
        let committed = leader.next_commit();
        let blocking =
            leader.read(|view| query::blocking_lock(view, caller.session, ino, &range, mode))?;
        if blocking.is_none() || !wait {
            return Ok(blocking);
        }
        wait = timeout_at(deadline.into(), committed).await.is_ok();
    }
}
