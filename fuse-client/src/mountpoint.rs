//! Detaching a mount from its mount point, without asking its daemon or the cluster for anything.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};

/// Whether `path` is on a FUSE mount whose daemon has gone. A live rdfs mount refuses this
/// attribute at once, even while its cluster is down.
pub fn is_dead_mount(path: &Path) -> bool {
    matches!(
        rustix::fs::getxattr(path, "system.rdfs", &mut [0u8; 0]),
        Err(Errno::NOTCONN | Errno::CONNABORTED)
    )
}

/// The mount that showed at a path when it was opened, whatever is mounted there later.
pub struct Pinned {
    path: PathBuf,
    root: OwnedFd,
}

impl Pinned {
    pub fn at(path: &Path) -> io::Result<Self> {
        let root = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let path = path.into();
        Ok(Self { path, root })
    }

    pub fn device(&self) -> io::Result<Device> {
        Device::of(&self.root)
    }

    /// Files that are open on the mount keep working until they are closed.
    pub fn detach(self) -> io::Result<()> {
        let link = format!("/proc/self/fd/{}", self.root.as_raw_fd());
        match unmount(link, UnmountFlags::DETACH) {
            Err(Errno::PERM) => unmount_as_user(&self.path, UnmountFlags::DETACH),
            unmounted => Ok(unmounted?),
        }
    }
}

impl AsFd for Pinned {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.root.as_fd()
    }
}

/// The number of a mounted file system. Once that is gone, the next mount may get it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

impl Device {
    /// The file system that `path` is on, which is not asked anything.
    pub fn at(path: &Path) -> io::Result<Self> {
        Self::find(CWD, path)
    }

    pub(crate) fn of(file: &OwnedFd) -> io::Result<Self> {
        Self::find(file.as_fd(), Path::new(""))
    }

    fn find(start: BorrowedFd, path: &Path) -> io::Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = rustix::fs::statx(start, path, flags, StatxFlags::empty())?;
        Ok(Self {
            major: found.stx_dev_major,
            minor: found.stx_dev_minor,
        })
    }
}

/// Unmounts through `fusermount3`, which cannot force.
pub fn unmount_as_user(path: &Path, flags: UnmountFlags) -> io::Result<()> {
    let is_lazy = flags.contains(UnmountFlags::DETACH);
    let output = (Command::new("fusermount3").stdin(Stdio::null()))
        .args([if is_lazy { "-uz" } else { "-u" }, "--"])
        .arg(path)
        .output()
        .map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}")))?;
    if output.status.success() {
        return Ok(());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(complaint.trim()))
}

/// One daemon's own mount.
pub struct OwnMount {
    path: PathBuf,
    device: Device,
    connection: OwnedFd,
}

impl OwnMount {
    /// `connection` is its `/dev/fuse`.
    pub fn new(path: PathBuf, device: Device, connection: OwnedFd) -> Self {
        Self {
            path,
            device,
            connection,
        }
    }

    /// Does nothing if the mount point shows anything but this mount.
    pub fn detach(&self) {
        let detached = Pinned::at(&self.path).and_then(|shown| {
            // In this order: while we are still connected, no other mount can have our number.
            match shown.device()? == self.device && self.is_connected() {
                true => shown.detach(),
                false => Ok(()),
            }
        });
        if let Err(error) = detached {
            tracing::warn!("cannot unmount {}: {error}", self.path.display());
        }
    }

    fn is_connected(&self) -> bool {
        let mut connection = libc::pollfd {
            fd: self.connection.as_raw_fd(),
            events: 0,
            revents: 0,
        };
        // SAFETY: the call gets one `pollfd`, which outlives it.
        unsafe { libc::poll(&mut connection, 1, 0) };
        connection.revents & libc::POLLERR == 0
    }
}
