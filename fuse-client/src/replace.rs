//! Takes the place of a live mount, with no moment at which the directory underneath shows.
//!
//! The new mount is made attached to nothing, and is serving before anything changes. It then goes
//! *beneath* the old one, and detaching the old one uncovers it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use fuser::{Config, MountOption, SessionACL};
use rustix::fs::{CWD, FlockOperation, flock};
use rustix::io::Errno;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, fsconfig_create, fsconfig_set_flag,
    fsconfig_set_string, fsmount, fsopen, move_mount,
};
use rustix::process::{getgid, getuid};
use thiserror::Error;

use crate::mountpoint::{Device, Pinned};

/// Of two mounts that went beneath the same one at once, the lower would be hidden for good.
const LOCK_FILE: &str = "/run/rdfs-replace.lock";
/// The limit of `fsconfig` on a value.
const MAX_SOURCE_BYTES: usize = 255;

/// Why this process cannot replace any mount.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum CannotReplace {
    #[error("only root can replace a mount")]
    NotRoot,
    #[error("replacing a mount needs Linux 6.5 or later")]
    OldKernel,
}

/// Changes nothing: the kernel checks the privilege and the flag before it finds the paths empty.
pub fn check_can_replace() -> Result<(), CannotReplace> {
    match move_mount(CWD, "", CWD, "", MoveMountFlags::MOVE_MOUNT_BENEATH) {
        Err(Errno::PERM) => Err(CannotReplace::NotRoot),
        Err(Errno::INVAL | Errno::NOSYS) => Err(CannotReplace::OldKernel),
        _ => Ok(()),
    }
}

/// A FUSE mount that no path leads to yet. Dropping it unmounts it.
pub struct Unattached(OwnedFd);

impl Unattached {
    /// Also returns its connection to the kernel.
    pub fn mount(config: &Config) -> io::Result<(Self, OwnedFd)> {
        let connection = File::options().read(true).write(true).open("/dev/fuse")?;
        let context = fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
        let set = |key: &str, value: &str| fsconfig_set_string(&context, key, value);
        set("fd", &connection.as_raw_fd().to_string())?;
        set("rootmode", &format!("{:o}", libc::S_IFDIR))?;
        set("user_id", &getuid().as_raw().to_string())?;
        set("group_id", &getgid().as_raw().to_string())?;
        if config.acl == SessionACL::All {
            fsconfig_set_flag(&context, "allow_other")?;
        }
        let mut attributes = MountAttrFlags::empty();
        for option in &config.mount_options {
            attributes |= apply(&context, option)?;
        }
        fsconfig_create(&context)?;
        let root = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;
        Ok((Self(root), connection.into()))
    }

    pub fn device(&self) -> io::Result<Device> {
        Device::of(&self.0)
    }

    /// `old` is what was mounted on `path` when the caller checked it. An error changes nothing.
    pub fn take_place_of(self, path: &Path, old: Device) -> io::Result<()> {
        // A mount that cannot show its root must not replace one that can.
        rustix::fs::fstat(&self.0)?;
        let _lock = lock();
        let shown = Pinned::at(path)?;
        if shown.device()? != old {
            return Err(io::Error::other("it was unmounted or replaced meanwhile"));
        }
        let flags = MoveMountFlags::MOVE_MOUNT_BENEATH
            | MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH
            | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
        move_mount(&self.0, "", shown.as_fd(), "", flags)?;
        // The kernel has just checked that we may unmount it, so this fails only if somebody else
        // was quicker. Either way the new mount is attached, and must be served.
        if let Err(error) = shown.detach() {
            tracing::warn!("cannot detach the old mount on {}: {error}", path.display());
        }
        Ok(())
    }
}

/// Sets an option of the file system, and returns any that belongs to the mount.
fn apply(context: &OwnedFd, option: &MountOption) -> io::Result<MountAttrFlags> {
    match option {
        MountOption::NoSuid => return Ok(MountAttrFlags::MOUNT_ATTR_NOSUID),
        MountOption::NoDev => return Ok(MountAttrFlags::MOUNT_ATTR_NODEV),
        MountOption::NoExec => return Ok(MountAttrFlags::MOUNT_ATTR_NOEXEC),
        MountOption::NoAtime => return Ok(MountAttrFlags::MOUNT_ATTR_NOATIME),
        MountOption::RO => {
            fsconfig_set_flag(context, "ro")?;
            return Ok(MountAttrFlags::MOUNT_ATTR_RDONLY);
        }
        MountOption::RW | MountOption::Suid | MountOption::Dev | MountOption::Exec => {}
        MountOption::Sync => fsconfig_set_flag(context, "sync")?,
        MountOption::DefaultPermissions => fsconfig_set_flag(context, "default_permissions")?,
        MountOption::FSName(source) if source.len() > MAX_SOURCE_BYTES => {
            return Err(io::Error::other(format!(
                "the source is longer than {MAX_SOURCE_BYTES} bytes; use a shorter one"
            )));
        }
        MountOption::FSName(source) => fsconfig_set_string(context, "source", source.as_str())?,
        MountOption::CUSTOM(text) => match text.split_once('=') {
            Some((key, value)) => fsconfig_set_string(context, key, value)?,
            None => fsconfig_set_flag(context, text.as_str())?,
        },
        other => return Err(io::Error::other(format!("unsupported option {other:?}"))),
    }
    Ok(MountAttrFlags::empty())
}

/// `None` where `/run` is not writable, as in some containers.
fn lock() -> Option<File> {
    let opened = (File::options().create(true).append(true).mode(0o600)).open(LOCK_FILE);
    opened
        .ok()
        .filter(|file| flock(file, FlockOperation::LockExclusive).is_ok())
}
