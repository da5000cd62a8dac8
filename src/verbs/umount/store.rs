//! Asks a mount to store its writes. With nothing to store, this needs no cluster.

use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rdfs_fuse_client::{UNMOUNTING_THREAD, WRITES_LOST};
use rustix::io::Errno;
use rustix::mount::{OpenTreeFlags, open_tree};
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_res_gid, set_thread_res_uid};

use crate::mount_table::{Mounted, Owner};
use crate::output;

/// A longer wait gets a message.
const WARN_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Stored,
    /// The daemon took the request for an ordinary `statfs`, as one of release 1 does. It stores
    /// its writes before it exits.
    Unconfirmed,
    /// The cluster did not take it in time. The daemon goes on trying.
    Waiting,
    /// Some of it will never be stored, and no program has been told.
    Lost,
    /// The daemon is gone.
    Unknown,
}

/// A way to reach a mount's daemon.
pub struct Daemon<'a> {
    mounted: &'a Mounted,
    /// A private copy of the mount, which only root can make. It does not make the mount busy, and
    /// outlives its unmounting.
    copy: Option<Arc<OwnedFd>>,
}

impl<'a> Daemon<'a> {
    pub fn of(mounted: &'a Mounted) -> Self {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let copy = open_tree(rustix::fs::CWD, &mounted.mountpoint, flags);
        let copy = copy.ok().map(Arc::new);
        Self { mounted, copy }
    }

    pub fn outlives_unmount(&self) -> bool {
        self.copy.is_some()
    }

    /// The daemon takes a `statfs` by a thread of that name as the request, and answers with zeros.
    pub fn store(&self, limit: Duration) -> Result<Work> {
        let (copy, path) = (self.copy.clone(), self.mounted.mountpoint.clone());
        let (owner, (answer, answered)) = (self.mounted.private_to, mpsc::channel());
        let ask = move || {
            let asked = owner.map_or(Ok(()), act_as).and_then(|()| match copy {
                Some(copy) => rustix::fs::fstatfs(copy),
                None => rustix::fs::statfs(path),
            });
            let _ = answer.send(asked.map(|usage| usage.f_blocks));
        };
        (thread::Builder::new().name(UNMOUNTING_THREAD.into()))
            .spawn(ask)
            .context("cannot start a thread")?;
        let shown = self.mounted.mountpoint.display();
        let mut had_work = false;
        let asked = answered.recv_timeout(WARN_AFTER).or_else(|_| {
            had_work = true;
            output::warn(format!("waiting until the writes to {shown} are stored"));
            answered.recv_timeout(limit.saturating_sub(WARN_AFTER))
        });
        match asked {
            Ok(Ok(0)) => Ok(Work::Stored),
            Ok(Ok(_)) => Ok(Work::Unconfirmed),
            Err(_) | Ok(Err(Errno::IO | Errno::INTR)) => Ok(Work::Waiting),
            Ok(Err(Errno::NOTCONN | Errno::CONNABORTED)) if had_work => Ok(Work::Lost),
            Ok(Err(Errno::NOTCONN | Errno::CONNABORTED)) => Ok(Work::Unknown),
            Ok(Err(errno)) if errno.raw_os_error() == WRITES_LOST => Ok(Work::Lost),
            Ok(Err(errno)) => {
                Err(errno).with_context(|| format!("cannot ask {shown} to store its writes"))
            }
        }
    }
}

/// The kernel refuses even root on a user's private mount, which root has to unmount at shutdown.
/// This changes the calling thread alone.
fn act_as(owner: Owner) -> rustix::io::Result<()> {
    let (uid, gid) = (Uid::from_raw(owner.uid), Gid::from_raw(owner.gid));
    if !geteuid().is_root() || uid.is_root() {
        return Ok(());
    }
    set_thread_res_gid(gid, gid, gid)?;
    set_thread_res_uid(uid, uid, uid)
}
