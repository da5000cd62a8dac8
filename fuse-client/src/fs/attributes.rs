//! Attributes, extended attributes and free space.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rdfs_common::clock::Instant;
use rdfs_common::ids::{GroupId, Ino, ShardId};
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::limits::MAX_NAME_BYTES;
use rdfs_common::router::Backoff;
use rdfs_common::wire::{
    AttrChange, FsError, GetAttr, GetUsage, GetXattr, ListXattrs, NodeRequest, Operation, ReadLink,
    Request, Usage,
};

use super::{Fs, locations};
use crate::error::{Error, Result};
use crate::remote::Remote;

const USAGE_LIFETIME: Duration = Duration::from_millis(500);
const BYTES_PER_TRUNCATION: u64 = 16 << 30;
static CAPABILITIES: Name = Name::from_static(b"security.capability");

/// Keeps an inode alive, whatever happens to its names.
pub struct Pin {
    remote: Arc<Remote>,
    pub ino: Ino,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.remote.cache.lock().unpin(self.ino);
    }
}

fn check_xattr_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::NameTooLong.into());
    }
    let rest = [&b"user."[..], b"trusted.", b"security."]
        .iter()
        .find_map(|prefix| name.strip_prefix(*prefix));
    match rest {
        None => Err(FsError::Unsupported.into()),
        Some([]) => Err(FsError::Invalid.into()),
        Some(_) => Ok(()),
    }
}

fn without_privileges(mode: u16) -> u16 {
    const SETUID: u16 = 0o4000;
    const SETGID: u16 = 0o2000;
    const GROUP_EXECUTES: u16 = 0o010;
    mode & !SETUID
        & !(if mode & GROUP_EXECUTES == 0 {
            0
        } else {
            SETGID
        })
}

impl Fs {
    /// The attributes that the cluster has.
    pub(super) async fn stored_attr(&self, ino: Ino) -> Result<Attr> {
        if let Some(attr) = self.remote.cache.lock().attr(ino, Instant::now()) {
            return Ok(attr);
        }
        Ok(self.fetch_attr(ino).await?.0)
    }

    /// Also says whether the shard now counts us as a holder.
    async fn fetch_attr(&self, ino: Ino) -> Result<(Attr, bool)> {
        let call = |caller| GetAttr { caller, ino };
        self.remote
            .fetch(ino, call, |cache, held| {
                cache.absorb(&held);
                (held.attr, cache.is_current(&held))
            })
            .await
    }

    pub(super) async fn pin(&self, ino: Ino) -> Result<Pin> {
        let leased = {
            let mut cache = self.remote.cache.lock();
            cache.pin(ino);
            cache.attr(ino, Instant::now()).is_some()
        };
        let pin = Pin {
            remote: self.remote.clone(),
            ino,
        };
        let mut backoff = Backoff::default();
        while !leased && !self.fetch_attr(ino).await?.1 {
            backoff.pause().await;
        }
        Ok(pin)
    }

    /// The attributes with this mount's own unwritten data counted in.
    pub async fn stat(self: &Arc<Self>, ino: Ino) -> Result<Attr> {
        // The dirty bytes come first: any that are committed meanwhile are then counted twice,
        // which does no harm, rather than not at all.
        let growth = match self.open_file(ino) {
            Some(file) => {
                self.await_appended_writes(&file).await;
                file.state.lock().dirty.growth()
            }
            None => None,
        };
        let mut attr = match self.stored_attr(ino).await {
            // The kernel opens FIFOs and devices, and enters directories, without telling us, so
            // nothing holds them.
            Err(Error::Fs(FsError::Gone)) => {
                let last = self.remote.cache.lock().last_attr(ino);
                let unheld = last.filter(|attr| attr.kind != Kind::File);
                Attr {
                    nlink: 0,
                    ..unheld.ok_or(FsError::Gone)?
                }
            }
            result => result?,
        };
        if let Some(growth) = growth {
            growth.apply(&mut attr);
        }
        match attr.spread {
            Some(_) => Box::pin(self.with_parts(attr)).await,
            None => Ok(attr),
        }
    }

    /// Changes a file once its earlier writes are in, so that none of them lands after the change.
    pub(super) async fn submit_after_writes(
        self: &Arc<Self>,
        ino: Ino,
        operation: Operation,
    ) -> Result<()> {
        if let Some(file) = self.open_file(ino) {
            self.await_writes(&file).await;
        }
        self.submit(operation).await.map(drop)
    }

    pub async fn set_attr(self: &Arc<Self>, ino: Ino, change: AttrChange) -> Result<Attr> {
        if let Some(size) = change.size {
            self.shrink_in_steps(ino, size).await?;
        }
        let operation = Operation::SetAttr { ino, change };
        if change.size.is_some() || change.mtime.is_some() {
            self.submit_after_writes(ino, operation).await?;
        } else {
            self.submit(operation).await?;
        }
        if change.size == Some(0) {
            self.remote.cache.lock().losses.forget_writes(ino);
        }
        if let Some(mtime) = change.mtime
            && self.stored_attr(ino).await?.spread.is_some()
        {
            Box::pin(self.set_mtime_of_parts(ino, mtime)).await?;
        }
        self.stat(ino).await
    }

    /// False only if the cache shows that [`Self::drop_privileges`] would do nothing.
    pub fn may_have_privileges(&self, ino: Ino, with_mode: bool) -> bool {
        let (mut cache, now) = (self.remote.cache.lock(), Instant::now());
        cache
            .attr(ino, now)
            .is_none_or(|attr| with_mode && without_privileges(attr.mode) != attr.mode)
            || cache
                .xattr_names(ino, now)
                .is_none_or(|names| names.contains(&CAPABILITIES))
    }

    /// Takes a huge file most of the way down to `size`, since one step would stall its shard.
    async fn shrink_in_steps(self: &Arc<Self>, ino: Ino, size: u64) -> Result<()> {
        let attr = self.stored_attr(ino).await?;
        let excess = attr.size.saturating_sub(size);
        let steps = attr.stored_bytes.min(excess).div_ceil(BYTES_PER_TRUNCATION);
        for left in (1..steps).rev() {
            let change = AttrChange {
                size: Some(size + excess / steps * left),
                ..AttrChange::default()
            };
            self.submit_after_writes(ino, Operation::SetAttr { ino, change })
                .await?;
        }
        Ok(())
    }

    /// What a write does to a file's capabilities, and an unprivileged one to its mode too.
    pub async fn drop_privileges(self: &Arc<Self>, ino: Ino, with_mode: bool) -> Result<()> {
        if self.list_xattrs(ino).await?.contains(&CAPABILITIES) {
            match self.set_xattr(ino, CAPABILITIES.clone(), None, None).await {
                Err(Error::Fs(FsError::NoAttribute)) => {}
                removed => removed?,
            }
        }
        let old = self.stored_attr(ino).await?.mode;
        let mode = without_privileges(old);
        if with_mode && mode != old {
            self.set_attr(
                ino,
                AttrChange {
                    mode: Some(mode),
                    ..AttrChange::default()
                },
            )
            .await?;
            self.remote
                .kernel
                .get()
                .map(|kernel| kernel.forget_attr(ino));
        }
        Ok(())
    }

    pub async fn read_link(&self, ino: Ino) -> Result<Name> {
        if let Some(target) = self.remote.cache.lock().link_target(ino) {
            return Ok(target);
        }
        self.remote
            .fetch(
                ino,
                |caller| ReadLink { caller, ino },
                |cache, target| {
                    cache.absorb_link_target(ino, &target);
                    target
                },
            )
            .await
    }

    pub async fn list_xattrs(&self, ino: Ino) -> Result<Arc<[Name]>> {
        if let Some(names) = self.remote.cache.lock().xattr_names(ino, Instant::now()) {
            return Ok(names);
        }
        self.remote
            .fetch(
                ino,
                |caller| ListXattrs { caller, ino },
                |cache, listed| {
                    cache.absorb_xattr_names(&listed);
                    listed.names.into()
                },
            )
            .await
    }

    /// The kernel asks for one before every write, so an absent one must cost no round trip.
    pub async fn get_xattr(&self, ino: Ino, name: Name) -> Result<Bytes> {
        check_xattr_name(&name)?;
        if let Some(offset) = locations::offset_named(&name) {
            self.remote.link(ino.shard()).catch_up(ino).await;
            return self.locations(ino, offset).await;
        }
        if !self.list_xattrs(ino).await?.contains(&name) {
            return Err(FsError::NoAttribute.into());
        }
        self.remote
            .fetch_now(
                ino.shard(),
                |caller| GetXattr { caller, ino, name },
                |_, value| value,
            )
            .await
    }

    /// With no value, removes the attribute.
    pub async fn set_xattr(
        &self,
        ino: Ino,
        name: Name,
        value: Option<Bytes>,
        must_exist: Option<bool>,
    ) -> Result<()> {
        check_xattr_name(&name)?;
        if locations::offset_named(&name).is_some() {
            return Err(FsError::NotPermitted.into());
        }
        self.submit(Operation::SetXattr {
            ino,
            name,
            value,
            must_exist,
        })
        .await
        .map(drop)
    }

    pub async fn usage(&self) -> Result<Usage> {
        if let Some((_, usage)) = self
            .usage
            .lock()
            .filter(|(when, _)| when.elapsed() < USAGE_LIFETIME)
        {
            return Ok(usage);
        }
        // Any node can say, and the root's leader is one that is likely to be up.
        let (router, request) = (
            &self.remote.router,
            &Request::Node(NodeRequest::GetUsage(GetUsage)),
        );
        let ask = |address| async move { router.transport().call(&address, request).await };
        let usage = router
            .ask_leader(GroupId::Shard(ShardId::ROOT), ask)
            .await?;
        *self.usage.lock() = Some((Instant::now(), usage));
        Ok(usage)
    }
}
