//! `DIR/.snapshots/NAME`, and which file system a request is for.

use std::sync::Arc;
use std::time::Duration;

use fuser::INodeNo;
use parking_lot::Mutex;
use rdfs_common::ids::{Ino, SnapshotId};
use rdfs_common::inode::{Attr, Entry, Kind, Name};
use rdfs_common::limits::{SNAPSHOT_NAME_TTL, SNAPSHOTS_NAME};
use rdfs_common::wire::{FIRST_COOKIE, FsError};
use tokio::time::timeout;

use super::convert::Root;
use super::nodes::{Node, Nodes};
use super::ttl::InodeReply;
use crate::caller::Thread;
use crate::error::{Error, Result};
use crate::fs::snapshots::Snapshots;
use crate::fs::{DirectoryEntry, Fs};

const PEEK_TIMEOUT: Duration = Duration::from_secs(1);

/// The live files, and the snapshots beside them.
pub struct Trees {
    live: Arc<Fs>,
    root: Root,
    snapshots: Snapshots,
    nodes: Mutex<Nodes>,
}

/// What a number of the kernel's stands for.
#[derive(Clone)]
pub struct Place {
    pub fs: Arc<Fs>,
    /// For a `.snapshots`, the directory that it is in.
    pub ino: Ino,
    /// `None` for a live inode.
    node: Option<Node>,
}

/// A reply's inode, which has yet to get its number.
pub struct Found(pub InodeReply, pub Option<Node>);

impl Place {
    pub fn is_list(&self) -> bool {
        matches!(self.node, Some(Node::List(_)))
    }

    /// `None` for a live entry. In a `.snapshots`, an entry's cookie names its snapshot.
    pub fn node_of(&self, listed: &DirectoryEntry) -> Option<Node> {
        match self.node? {
            Node::List(_) if listed.cookie == 1 => self.node,
            Node::List(_) => Some(top(self.ino, snapshot_at(listed.cookie)?)),
            Node::Past { .. } => self.child(listed.entry),
        }
    }

    fn child(&self, entry: Entry) -> Option<Node> {
        let Node::Past {
            snapshot, anchor, ..
        } = self.node?
        else {
            return None;
        };
        Some(Node::Past {
            snapshot,
            ino: entry.ino,
            anchor: anchor.filter(|_| entry.kind == Kind::Directory),
        })
    }
}

/// `DIR/.snapshots/NAME`.
fn top(directory: Ino, snapshot: SnapshotId) -> Node {
    Node::Past {
        snapshot,
        ino: directory,
        anchor: Some(directory),
    }
}

fn snapshot_at(cookie: u64) -> Option<SnapshotId> {
    cookie.checked_sub(FIRST_COOKIE).map(SnapshotId)
}

impl Trees {
    pub fn new(live: Arc<Fs>, root: Root) -> Self {
        Self {
            snapshots: Snapshots::new(live.router().clone()),
            live,
            root,
            nodes: Mutex::default(),
        }
    }

    fn node(&self, number: INodeNo) -> Option<Node> {
        Nodes::may_have(number).then(|| self.nodes.lock().get(number))?
    }

    /// `None` if it is under `.snapshots`, and so cannot be changed.
    pub fn live(&self, number: INodeNo) -> Option<Ino> {
        self.node(number).is_none().then(|| self.root.ino(number))
    }

    /// Needs a runtime.
    pub fn place(&self, number: INodeNo) -> Place {
        let node = self.node(number);
        let (fs, ino) = match node {
            None => (self.live.clone(), self.root.ino(number)),
            Some(Node::List(directory)) => (self.live.clone(), directory),
            Some(Node::Past { snapshot, ino, .. }) => (self.snapshots.files(snapshot), ino),
        };
        Place { fs, ino, node }
    }

    pub fn number(&self, node: Option<Node>, ino: Ino) -> INodeNo {
        node.map_or(INodeNo(ino.0), |node| self.nodes.lock().number(node))
    }

    /// Call it just before the reply is sent.
    pub fn lend(&self, Found(mut inode, node): Found) -> InodeReply {
        if let Some(node) = node {
            inode.attr.ino = self.nodes.lock().lend(node);
        }
        inode
    }

    pub fn forget(&self, number: INodeNo, lookups: u64) {
        if Nodes::may_have(number) {
            self.nodes.lock().forget(number, lookups);
        }
    }

    pub async fn lookup(&self, parent: Place, name: Name, thread: Thread) -> Result<Found> {
        let (fs, directory) = (&parent.fs, parent.ino);
        if parent.is_list() {
            return Box::pin(self.find_snapshot(directory, name)).await;
        }
        match fs.lookup(directory, &name).await {
            Err(Error::Fs(FsError::NotFound)) if name == SNAPSHOTS_NAME && !fs.is_snapshot() => {
                Box::pin(self.find_list(directory, thread)).await
            }
            found => found.map(|attr| {
                let inode = InodeReply::cached(fs, &attr, Some((directory, &name)));
                Found(inode, parent.child(attr.entry()))
            }),
        }
    }

    /// A real entry of that name can still be made: the call that makes it is told that there is none.
    async fn find_list(&self, directory: Ino, thread: Thread) -> Result<Found> {
        let is_making = || tokio::task::spawn_blocking(move || thread.is_making(SNAPSHOTS_NAME));
        if !self.snapshots.catalog().await?.has_had_snapshots
            || matches!(timeout(PEEK_TIMEOUT, is_making()).await, Ok(Ok(true)))
        {
            return Err(FsError::NotFound.into());
        }
        let list = self
            .list_attr(directory)
            .await
            .map_err(Error::in_directory)?;
        Ok(Found(list, Some(Node::List(directory))))
    }

    async fn find_snapshot(&self, directory: Ino, name: Name) -> Result<Found> {
        let catalog = self.snapshots.catalog().await?;
        let id = catalog.named(&name).ok_or(FsError::NotFound)?.id;
        let attr = self.snapshots.files(id).stat(directory).await;
        let inode = briefly(&attr.map_err(Error::in_directory)?);
        Ok(Found(inode, Some(top(directory, id))))
    }

    /// Of a directory's `.snapshots`.
    pub async fn list_attr(&self, directory: Ino) -> Result<InodeReply> {
        Ok(briefly(&Attr {
            mode: 0o555,
            // Tells `find` that the count of subdirectories is not known.
            nlink: 1,
            ..self.live.stat(directory).await?
        }))
    }

    pub async fn read_list(&self, directory: Ino, cookie: u64) -> Result<Vec<DirectoryEntry>> {
        let listed = |cookie, name| DirectoryEntry {
            cookie,
            name,
            entry: Entry {
                ino: directory,
                kind: Kind::Directory,
            },
        };
        let mut entries = vec![listed(1, ".".into()), listed(2, "..".into())];
        let snapshots = self.snapshots.having(directory).await?.into_iter();
        entries.extend(snapshots.map(|it| listed(it.id.0.saturating_add(FIRST_COOKIE), it.name)));
        entries.retain(|entry| entry.cookie > cookie);
        Ok(entries)
    }
}

fn briefly(attr: &Attr) -> InodeReply {
    InodeReply {
        attr_ttl: SNAPSHOT_NAME_TTL,
        name_ttl: SNAPSHOT_NAME_TTL,
        ..InodeReply::uncached(attr)
    }
}
