//! `rdfs umount` and `umount.fuse.rdfs`.

pub mod store;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use self::store::{Daemon, Work};
use super::mount::namespace;
use crate::failure::{Failure, hinted};
use crate::mount_table::{self, MountTable};
use crate::output::{self, shell_word};

/// What umount(8) exits with when it fails.
const FAILED: u8 = 32;
/// For `--lazy` and `--force`, which are the way out while the cluster is down.
const LAZY_STORE_TIMEOUT: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
It first waits until the cluster has stored every write, but no longer than the mount's timeout.
It exits with 32 if it cannot unmount, or if writes were lost.
umount(8) runs it as umount.fuse.rdfs.

Examples:
  rdfs umount /mnt
  rdfs umount --lazy /mnt    even while it is in use, or the cluster is down";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Umount {
    /// Where rdfs is mounted
    mountpoint: PathBuf,
    /// Wait at most 5 s, then detach the mount; its daemon runs on until all writes are stored
    #[arg(short, long)]
    lazy: bool,
    /// Wait at most 5 s, then fail the calls that are waiting on the mount
    #[arg(short, long)]
    force: bool,
    /// Print what was unmounted
    #[arg(short, long)]
    verbose: bool,
    /// Unmount in this mount namespace: a path or a process id
    #[arg(short = 'N', long)]
    namespace: Option<OsString>,
    #[command(flatten)]
    _ignored: Ignored,
}

/// What umount(8) may pass on to a helper, and means nothing here.
#[derive(Args)]
struct Ignored {
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 'r', hide = true)]
    _read_only: bool,
    #[arg(short = 't', hide = true)]
    _kind: Option<OsString>,
}

impl Umount {
    pub fn run(self) -> ExitCode {
        match self.store_and_unmount() {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => {
                Failure::of(&error).print();
                ExitCode::from(FAILED)
            }
        }
    }

    fn store_and_unmount(&self) -> Result<()> {
        self.namespace.as_deref().map_or(Ok(()), namespace::enter)?;
        // A slash at the end would have the mount asked whether it is a directory.
        let path = mount_table::resolve(self.mountpoint.components().as_path())?;
        let (table, shown) = (MountTable::read()?, path.display());
        let mounted =
            (table.rdfs_at(&path)).with_context(|| format!("no rdfs mount is on {shown}"))?;

        let mut flags = UnmountFlags::empty();
        flags.set(UnmountFlags::DETACH, self.lazy);
        flags.set(UnmountFlags::FORCE, self.force);
        let is_lazy_or_forced = !flags.is_empty();
        let limit = if is_lazy_or_forced {
            LAZY_STORE_TIMEOUT
        } else {
            Duration::MAX
        };
        let daemon = Daemon::of(mounted);
        let mut work = daemon.store(limit)?;
        if work == Work::Waiting && !is_lazy_or_forced {
            return Err(hinted(
                format_args!("{shown} stays mounted: the cluster has not stored all its writes"),
                format_args!(
                    "see `rdfs status` and try again, or detach it with `umount -l {}`",
                    shell_word(&path)
                ),
            ));
        }
        unmount(&path, flags)?;
        // A program may have closed one more file between the two steps.
        if matches!(work, Work::Stored | Work::Unconfirmed)
            && !is_lazy_or_forced
            && daemon.outlives_unmount()
        {
            work = daemon.store(limit)?;
        }
        match work {
            // A daemon that cannot see this process has stored everything too, and answers alike.
            Work::Stored | Work::Unconfirmed => {}
            Work::Unknown => output::warn(format!(
                "the daemon of {shown} had died; writes that were not synced may be lost"
            )),
            Work::Waiting if is_lazy_or_forced => output::warn(format!(
                "the writes to {shown} are not all stored; they will be lost if its daemon is killed"
            )),
            Work::Waiting => {
                return Err(hinted(
                    format_args!("{shown} is unmounted, but its last writes are not stored yet"),
                    "keep this machine running until the mount's daemon has ended",
                ));
            }
            Work::Lost => return Err(lost_writes(&path)),
        }
        if self.verbose {
            // The exit code is about the mount, whatever becomes of the message.
            let _ = output::line(format!("{shown} is unmounted"));
        }
        Ok(())
    }
}

pub fn lost_writes(mountpoint: &Path) -> anyhow::Error {
    hinted(
        format_args!("some writes to {} were lost", mountpoint.display()),
        "the mount's log says why; check the files that were written last",
    )
}

pub fn unmount(mountpoint: &Path, flags: UnmountFlags) -> Result<()> {
    let unmounted = match rustix::mount::unmount(mountpoint, flags) {
        Err(Errno::PERM) => {
            rdfs_fuse_client::unmount_as_user(mountpoint, flags).map_err(Into::into)
        }
        Err(Errno::BUSY) => Err(hinted(
            "the target is busy",
            "leave that directory and close its files, or add -l to detach it",
        )),
        unmounted => unmounted.map_err(Into::into),
    };
    unmounted.with_context(|| format!("cannot unmount {}", mountpoint.display()))
}
