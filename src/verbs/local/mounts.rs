//! The mounts that `local up --mount` makes. `DIR/mounts` lists them, each ended by a NUL.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rdfs_fuse_client::is_dead_mount;
use rustix::mount::UnmountFlags;

use super::cluster::Cluster;
use crate::failure::hinted;
use crate::mount_table::{self, MountTable};
use crate::output::shell_word;
use crate::process::Process;
use crate::verbs::mount::daemon;
use crate::verbs::umount;

const RECORD: &str = "mounts";

pub struct LocalMount {
    pub mountpoint: PathBuf,
    client_file: PathBuf,
}

impl LocalMount {
    /// Checks, changing nothing, that the cluster in `directory` could be mounted there.
    pub fn plan(directory: &Path, mountpoint: &Path) -> Result<Self> {
        let (directory, path) = (
            mount_table::resolve(directory)?,
            mount_table::resolve(mountpoint)?,
        );
        let shown = mountpoint.display();
        ensure!(
            !directory.starts_with(&path),
            "a mount on {shown} would hide the cluster's own files"
        );
        let mount = Self {
            client_file: directory.join("client.toml"),
            mountpoint: path,
        };
        if MountTable::read()?.rdfs_at(&mount.mountpoint).is_some() {
            if mount.is_mounted()? || mount.is_dead() {
                return Ok(mount);
            }
            return Err(hinted(
                format_args!("another rdfs mount is on {shown}"),
                format_args!("unmount it first: umount {}", shell_word(&mount.mountpoint)),
            ));
        }
        // A missing mount point is made, but a missing parent is more likely a typo.
        let has_parent = |parent: &Path| parent.is_dir() || directory.starts_with(parent);
        match mount.mountpoint.metadata() {
            Ok(metadata) => ensure!(
                metadata.is_dir(),
                "the mount point {shown} is not a directory"
            ),
            Err(error) if error.kind() == ErrorKind::NotFound => ensure!(
                mount.mountpoint.parent().is_some_and(has_parent),
                "the mount point {shown} does not exist, nor does its parent"
            ),
            Err(error) => bail!("cannot use the mount point {shown}: {error}"),
        }
        Ok(mount)
    }

    pub fn recorded(cluster: &Cluster) -> Result<Vec<Self>> {
        let record = match fs::read(cluster.path(RECORD)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.context("cannot read the list of mounts")?,
        };
        let paths = record
            .split(|&byte| byte == 0)
            .filter(|path| !path.is_empty());
        let mounts = paths.map(|path| Self {
            mountpoint: OsStr::from_bytes(path).into(),
            client_file: cluster.client_file(),
        });
        Ok(mounts.collect())
    }

    pub fn forget_all(cluster: &Cluster) -> Result<()> {
        match fs::remove_file(cluster.path(RECORD)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.context("cannot remove the list of mounts"),
        }
    }

    pub fn ensure_mounted(&self, cluster: &Cluster) -> Result<()> {
        self.record(cluster)?;
        if MountTable::read()?.rdfs_at(&self.mountpoint).is_some() && self.is_dead() {
            self.unmount(UnmountFlags::DETACH)?;
        }
        if self.is_mounted()? {
            return Ok(());
        }
        (fs::create_dir_all(&self.mountpoint)).with_context(|| {
            format!("cannot make the mount point {}", self.mountpoint.display())
        })?;
        let (mut arguments, log) = (self.arguments(), cluster.path("mount.log"));
        // A mount option cannot contain a quote, so with such a path the mount logs to syslog.
        if !log.as_os_str().as_bytes().contains(&b'"') {
            let option = ["-olog=\"".as_ref(), log.as_os_str(), "\"".as_ref()];
            arguments.push(option.into_iter().collect());
        }
        Ok(daemon::spawn(&arguments).map_err(|failed| failed.failure)?)
    }

    pub fn is_mounted(&self) -> Result<bool> {
        let (table, source) = (MountTable::read()?, self.client_file.to_string_lossy());
        Ok((table.rdfs_at(&self.mountpoint)).is_some_and(|mounted| mounted.source == *source))
    }

    pub fn daemon(&self) -> Option<Process> {
        Process::find(&daemon::command_line(&self.arguments()))
    }

    pub fn unmount(&self, flags: UnmountFlags) -> Result<()> {
        umount::unmount(&self.mountpoint, flags)
    }

    fn is_dead(&self) -> bool {
        is_dead_mount(&self.mountpoint)
    }

    fn arguments(&self) -> Vec<OsString> {
        vec![
            self.client_file.clone().into(),
            self.mountpoint.clone().into(),
        ]
    }

    fn record(&self, cluster: &Cluster) -> Result<()> {
        let mut mounts = Self::recorded(cluster)?;
        mounts.retain(|other| other.mountpoint != self.mountpoint);
        let paths = mounts
            .iter()
            .chain([self])
            .map(|mount| mount.mountpoint.as_os_str());
        let record: Vec<_> = paths.flat_map(|path| [path.as_bytes(), b"\0"]).collect();
        fs::write(cluster.path(RECORD), record.concat()).context("cannot write the list of mounts")
    }
}
