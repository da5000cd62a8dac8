//! Invalidates the kernel's cached attributes, names and pages.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::mpsc::{SyncSender, sync_channel};

use fuser::Notifier;
use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Name;
use tokio::sync::oneshot;

use super::convert::Root;
use crate::remote::Kernel;

const MAX_WAITING_NAMES: usize = 4096;
const NOTIFY_INVAL_INODE: i32 = 2;
/// As an offset, leaves the pages alone, and so takes no lock.
const ATTRIBUTES_ONLY: i64 = -1;

struct NameOrder {
    directory: Ino,
    name: Name,
    until: Instant,
    done: oneshot::Sender<()>,
}

pub struct Invalidator {
    device: OwnedFd,
    root: Root,
    names: SyncSender<NameOrder>,
}

impl Invalidator {
    /// Forgetting a name takes its directory's lock, which a waiting call may hold. So that has
    /// a thread of its own, which nothing waits for longer than the name's TTL.
    pub fn start(device: OwnedFd, notifier: Notifier, root: Ino) -> io::Result<Self> {
        let (root, (names, orders)) = (Root(root), sync_channel::<NameOrder>(MAX_WAITING_NAMES));
        std::thread::Builder::new()
            .name("invalidator".into())
            .spawn(move || {
                for order in orders
                    .into_iter()
                    .filter(|order| Instant::now() < order.until)
                {
                    let name = OsStr::from_bytes(&order.name);
                    if root
                        .node(order.directory)
                        .is_none_or(|directory| notifier.inval_entry(directory, name).is_ok())
                    {
                        let _ = order.done.send(());
                    }
                }
            })?;
        Ok(Self {
            device,
            root,
            names,
        })
    }

    /// By hand, because the library hides whether the kernel had the inode.
    fn invalidate(&self, ino: Ino, offset: i64) -> bool {
        let Some(node) = self.root.node(ino) else {
            return true;
        };
        let (unique, to_the_end) = (0u64.to_ne_bytes(), 0i64.to_ne_bytes());
        let body = [
            NOTIFY_INVAL_INODE.to_ne_bytes().as_slice(),
            &unique,
            &node.0.to_ne_bytes(),
            &offset.to_ne_bytes(),
            &to_the_end,
        ]
        .concat();
        let length = (size_of::<u32>() + body.len()) as u32;
        rustix::io::write(
            &self.device,
            &[length.to_ne_bytes().as_slice(), &body].concat(),
        )
        .is_ok()
    }
}

impl Kernel for Invalidator {
    fn forget_attr(&self, ino: Ino) -> bool {
        self.invalidate(ino, ATTRIBUTES_ONLY)
    }

    fn forget_name(&self, directory: Ino, name: Name, until: Instant) -> oneshot::Receiver<()> {
        let (done, forgotten) = oneshot::channel();
        // If the queue is full, the name's TTL is waited out instead.
        let _ = self.names.try_send(NameOrder {
            directory,
            name,
            until,
            done,
        });
        forgotten
    }

    fn forget_pages(&self, ino: Ino, from: u64) {
        self.invalidate(ino, i64::try_from(from).unwrap_or(0));
    }
}
