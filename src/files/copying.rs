//! Copies files and trees by sharing their blocks, with their owners, modes, times, xattrs and hard
//! links. A copy gets its name only once it is complete.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Kind, Name};
use rdfs_common::wire::{AttrChange, NewInode, SetTime, Share};
use rdfs_fuse_client::fs::{Fs, RenameMode, clones};
use serde::Serialize;
use tokio::sync::OnceCell;

use super::{CALLS_AT_ONCE, call, for_each, if_present, list, remove_tree, temporary_name};
use crate::output;
use crate::progress::Progress;

/// So that each call ends well within its time.
const BYTES_PER_CALL: u64 = 4 << 30;
/// How often a live file that changes while it is copied is tried.
const TRIES: usize = 8;

/// A copy to make.
#[derive(Clone)]
pub struct Order {
    pub source: Attr,
    pub directory: Ino,
    pub name: Name,
    /// What has that name now, and is to go.
    pub replaces: Option<Kind>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Copied {
    /// All but directories.
    pub files: u64,
    pub directories: u64,
    /// Shared, and so taking no new space.
    pub bytes: u64,
}

pub struct Copier {
    from: Arc<Fs>,
    to: Arc<Fs>,
    /// For each source with several names, the copy that they all lead to.
    linked: Mutex<HashMap<Ino, Arc<OnceCell<Ino>>>>,
    copied: Mutex<Copied>,
}

impl Copier {
    /// `from` is a snapshot, or the same as `to`.
    pub fn new(from: Arc<Fs>, to: Arc<Fs>) -> Self {
        Self {
            from,
            to,
            linked: Mutex::default(),
            copied: Mutex::default(),
        }
    }

    pub fn copied(&self) -> Copied {
        *self.copied.lock()
    }

    /// Other names of this source will be links to the live inode of that number.
    pub fn keep_linked(&self, ino: Ino) {
        (self.linked.lock()).insert(ino, Arc::new(OnceCell::from(ino)));
    }

    pub async fn copy(&self, orders: &[Order]) -> Result<()> {
        let mut progress = Progress::start();
        for some in orders.chunks(CALLS_AT_ONCE * 2) {
            let drafts = Vec::from_iter(some.iter().map(|order| Order {
                name: temporary_name(),
                ..order.clone()
            }));
            let copying = async {
                self.copy_trees(drafts.clone(), &mut progress).await?;
                let naming = async |(draft, order)| self.put_in_place(draft, order).await;
                for_each(drafts.iter().zip(some), naming).await
            };
            if let Err(error) = copying.await {
                let removing =
                    async |it: &Order| remove_tree(&self.to, it.directory, &it.name).await;
                if for_each(&drafts, removing).await.is_err() {
                    output::warn(
                        "unfinished copies are left, named `.rdfs-unfinished-*`: remove them",
                    );
                }
                return Err(error);
            }
        }
        Ok(())
    }

    async fn put_in_place(&self, draft: &Order, order: &Order) -> Result<()> {
        let is_directory = |kind| kind == Kind::Directory;
        let mode = match order.replaces {
            None => RenameMode::NoReplace,
            Some(old) if is_directory(old) || is_directory(order.source.kind) => {
                remove_tree(&self.to, order.directory, &order.name).await?;
                RenameMode::NoReplace
            }
            Some(_) => RenameMode::Replace,
        };
        let [from, to] = [draft, order].map(|it| (it.directory, it.name.clone()));
        call(self.to.rename(from, to, mode)).await
    }

    async fn copy_trees(&self, mut left: Vec<Order>, progress: &mut Progress) -> Result<()> {
        let (mut running, mut directories) = (FuturesUnordered::new(), Vec::new());
        loop {
            while running.len() < CALLS_AT_ONCE
                && let Some(order) = left.pop()
            {
                running.push(async move { (order.source, self.copy_one(order).await) });
            }
            let Some((source, made)) = running.next().await else {
                break;
            };
            if let Some((directory, children)) = made? {
                directories.push((source, directory));
                left.extend(children);
            }
            progress.show(format!("copied {} files", self.copied().files));
        }
        // Last, since each new entry changes a directory's time.
        for_each(directories, async |(source, copy)| {
            self.dress(&source, copy).await
        })
        .await
    }

    /// For a directory, returns its copy and the orders that fill it.
    async fn copy_one(&self, order: Order) -> Result<Option<(Ino, Vec<Order>)>> {
        let (source, directory, name) = (&order.source, order.directory, &order.name);
        if source.kind == Kind::Directory {
            let copy = self.make(source, directory, name).await?;
            self.copied.lock().directories += 1;
            let entries = self.unless_removed(list(&self.from, source.ino).await)?;
            let child = |(name, source)| Order {
                source,
                directory: copy,
                name,
                replaces: None,
            };
            return Ok(Some((
                copy,
                entries.into_iter().flatten().map(child).collect(),
            )));
        }
        let shared =
            (source.nlink > 1).then(|| self.linked.lock().entry(source.ino).or_default().clone());
        let (copy, mut is_first) = (shared.unwrap_or_default(), false);
        let making = copy.get_or_try_init(|| {
            is_first = true;
            self.copy_file(&order)
        });
        match self.unless_removed(making.await)? {
            Some(_) if is_first => {}
            Some(copy) => drop(call(self.to.link(*copy, directory, name.clone())).await?),
            None => return remove_tree(&self.to, directory, name).await.map(|()| None),
        }
        self.copied.lock().files += 1;
        Ok(None)
    }

    /// `None` for a live source that has been removed meanwhile.
    fn unless_removed<T>(&self, result: Result<T>) -> Result<Option<T>> {
        match self.from.router().snapshot() {
            Some(_) => result.map(Some),
            None => if_present(result),
        }
    }

    /// An empty inode like `source` and in its shard, which only root can use until it is dressed.
    pub async fn make(&self, source: &Attr, directory: Ino, name: &Name) -> Result<Ino> {
        let mut inode = NewInode {
            kind: source.kind,
            rdev: source.rdev,
            ..NewInode::roots_directory(0o700)
        };
        if source.kind == Kind::Symlink {
            inode.link_target = call(self.from.read_link(source.ino)).await?;
        }
        let making = clones::create_in(&self.to, source.ino.shard(), (directory, name), inode);
        Ok(call(making).await?.ino)
    }

    async fn copy_file(&self, order: &Order) -> Result<Ino> {
        let mut source = order.source;
        let copy = self.make(&source, order.directory, &order.name).await?;
        for tries in (0..TRIES).rev().filter(|_| order.source.kind == Kind::File) {
            let (shared, now) = (self.share(&source, copy).await, self.from.stat(source.ino));
            let now = call(now).await?;
            if tries == 0 || now.data_version == source.data_version {
                shared?;
                break;
            }
            let empty = AttrChange {
                size: Some(0),
                ..AttrChange::default()
            };
            call(self.to.set_attr(copy, empty)).await?;
            source = now;
        }
        self.dress(&source, copy).await?;
        self.copied.lock().bytes += source.stored_bytes;
        Ok(copy)
    }

    async fn share(&self, source: &Attr, target: Ino) -> Result<()> {
        let calls = source.stored_bytes.div_ceil(BYTES_PER_CALL).max(1);
        let mut offset = 0;
        while offset < source.size {
            let length = source.size.div_ceil(calls).min(source.size - offset);
            let range = Share {
                source: source.ino,
                snapshot: self.from.router().snapshot(),
                source_offset: offset,
                target,
                target_offset: offset,
                length,
            };
            call(clones::share(&self.to, range)).await?;
            offset += length;
        }
        Ok(())
    }

    /// Gives a live inode the xattrs, owner, mode and times of `source`.
    pub async fn dress(&self, source: &Attr, ino: Ino) -> Result<()> {
        let wanted = self.unless_removed(super::xattrs(&self.from, source).await)?;
        let wanted = wanted.unwrap_or_default();
        for name in call(self.to.list_xattrs(ino)).await?.iter() {
            if wanted.iter().all(|(wanted, _)| wanted != name) {
                call(self.to.set_xattr(ino, name.clone(), None, None)).await?;
            }
        }
        for (name, value) in wanted {
            call(self.to.set_xattr(ino, name, Some(value), None)).await?;
        }
        let change = AttrChange {
            mode: Some(source.mode),
            uid: Some(source.uid),
            gid: Some(source.gid),
            size: None,
            atime: Some(SetTime::At(source.atime)),
            mtime: Some(SetTime::At(source.mtime)),
        };
        call(self.to.set_attr(ino, change)).await.map(drop)
    }
}
