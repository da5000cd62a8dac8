//! Reads of a shard. They commit nothing, and hand out leases as they go.

use std::time::Instant;

use bytes::Bytes;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, LockMode, LockRange, Name};
use rdfs_common::limits::{HEARTBEAT_HOLD, MAX_NAME_BYTES};
use rdfs_common::wire::{
    Caller, ExtentMap, Found, FsError, GetAttr, GetXattr, Grant, Held, ListXattrs, Listed, Listing,
    Lookup, ReadDirectory, ReadExtents, ReadLink, Refusal, TestLock, XattrNames,
};
use tokio::time::timeout_at;

use super::tenure::Tenure;
use crate::namespace::{Failure, Inode, query};
use crate::table::View;

const ENTRIES_PER_LISTING: usize = 512;

fn ensure_directory(inode: &Inode) -> Result<(), FsError> {
    if inode.attr.kind == Kind::Directory {
        Ok(())
    } else {
        Err(FsError::NotDirectory)
    }
}

impl Tenure {
    /// Takes hold of an inode and reads it, unless it is reserved or being reclaimed.
    fn read_now<T>(
        &self,
        caller: Option<Caller>,
        ino: Ino,
        read: impl FnOnce(&dyn View, Inode, Held) -> Result<T, Failure>,
    ) -> Result<T, Refusal> {
        let grant = {
            let mut leases = self.leases.lock();
            if leases.is_doomed(ino) {
                return Err(FsError::Gone.into());
            }
            caller.and_then(|caller| leases.grant(caller, ino))
        };
        let result = self.read(|view| {
            let inode = query::inode(view, ino)?;
            let held = Held {
                attr: inode.attr,
                grant,
            };
            read(view, inode, held)
        });
        if matches!(result, Err(Refusal::Fs(FsError::Gone))) {
            self.leases.lock().forget(ino);
        }
        result
    }

    /// Waits out a transaction that has the inode, so that nobody sees one half done.
    async fn read_inode<T>(
        &self,
        caller: Option<Caller>,
        ino: Ino,
        read: impl Fn(&dyn View, Inode, Held) -> Result<T, Failure>,
    ) -> Result<T, Refusal> {
        if ino.shard() != self.shard {
            return Err(Refusal::Malformed);
        }
        self.confirm().await?;
        let deadline = Instant::now() + HEARTBEAT_HOLD;
        loop {
            let committed = self.committed.notified();
            match self.read_now(caller, ino, &read) {
                // The caller asks again if it is still there. Waiting for it would hold a stream.
                Err(Refusal::Fs(FsError::Busy)) => timeout_at(deadline.into(), committed)
                    .await
                    .map_err(|_| Refusal::NotReady)?,
                result => return result,
            }
        }
    }

    /// An inode that comes along with its entry, if that costs no wait.
    fn bring(&self, caller: Option<Caller>, ino: Ino) -> Option<Held> {
        let ours = ino.shard() == self.shard;
        ours.then(|| self.read_now(caller, ino, |_, _, held| Ok(held)).ok())
            .flatten()
    }

    /// An inode as an operation left it, leased only if it is still so.
    pub fn hold_changed(&self, caller: Caller, attr: Attr) -> Held {
        let present = self.bring(Some(caller), attr.ino);
        let grant = present.and_then(|present| {
            let grant = present.grant?;
            Some(Grant {
                leased: grant.leased && present.attr.version == attr.version,
                ..grant
            })
        });
        Held { attr, grant }
    }

    pub async fn get_attr(&self, GetAttr { caller, ino }: GetAttr) -> Result<Held, Refusal> {
        self.read_inode(caller, ino, |_, _, held| Ok(held)).await
    }

    pub async fn lookup(
        &self,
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
            Ok((held, query::entry(view, directory, &name)?))
        };
        let (directory, entry) = self.read_inode(caller, directory, read).await?;
        Ok(Found {
            directory,
            entry,
            inode: entry.and_then(|entry| self.bring(caller, entry.ino)),
        })
    }

    pub async fn read_directory(&self, call: ReadDirectory) -> Result<Listing, Refusal> {
        let ReadDirectory {
            caller,
            directory,
            after_cookie,
        } = call;
        let read = |view: &dyn View, inode: Inode, held: Held| {
            ensure_directory(&inode)?;
            Ok((
                held,
                inode.last_cookie,
                query::listing(view, directory, after_cookie, ENTRIES_PER_LISTING)?,
            ))
        };
        let (directory, last_cookie, rows) = self.read_inode(caller, directory, read).await?;
        let complete = rows.len() < ENTRIES_PER_LISTING;
        let entries = rows.into_iter().map(|(cookie, name, entry)| Listed {
            cookie,
            name,
            entry,
            inode: self.bring(caller, entry.ino),
        });
        Ok(Listing {
            directory,
            entries: entries.collect(),
            complete,
            last_cookie,
        })
    }

    pub async fn read_extents(
        &self,
        ReadExtents {
            caller,
            ino,
            offset,
        }: ReadExtents,
    ) -> Result<ExtentMap, Refusal> {
        let read = |view: &dyn View, _, inode: Held| {
            let query::Window {
                end,
                extents,
                blocks,
            } = query::window(view, ino, offset)?;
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
        };
        self.read_inode(caller, ino, read).await
    }

    pub async fn read_link(&self, ReadLink { ino }: ReadLink) -> Result<Name, Refusal> {
        let read = |_: &dyn View, inode: Inode, _| match inode.attr.kind {
            Kind::Symlink => Ok(inode.link_target),
            _ => Err(FsError::Invalid.into()),
        };
        self.read_inode(None, ino, read).await
    }

    pub async fn get_xattr(&self, GetXattr { ino, name }: GetXattr) -> Result<Bytes, Refusal> {
        let read = |view: &dyn View, _, _| {
            Ok(query::xattr(view, ino, &name)?.ok_or(FsError::NoAttribute)?)
        };
        self.read_inode(None, ino, read).await
    }

    pub async fn list_xattrs(
        &self,
        ListXattrs { caller, ino }: ListXattrs,
    ) -> Result<XattrNames, Refusal> {
        let read = |view: &dyn View, _, inode: Held| {
            Ok(XattrNames {
                inode,
                names: query::xattr_names(view, ino)?,
            })
        };
        self.read_inode(caller, ino, read).await
    }

    pub async fn test_lock(
        &self,
        call: TestLock,
    ) -> Result<Option<(LockRange, LockMode)>, Refusal> {
        let TestLock {
            caller,
            ino,
            range,
            mode,
            mut wait,
        } = call;
        self.confirm().await?;
        let deadline = Instant::now() + HEARTBEAT_HOLD;
        loop {
            let committed = self.committed.notified();
            let blocking =
                self.read(|view| query::blocking_lock(view, caller.session, ino, &range, mode))?;
            if blocking.is_none() || !wait {
                return Ok(blocking);
            }
            wait = timeout_at(deadline.into(), committed).await.is_ok();
        }
    }
}
