//! `rdfs local down`

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use rustix::mount::UnmountFlags;
use rustix::process::Signal;

use super::cluster::Cluster;
use super::mounts::LocalMount;
use super::nodes;
use crate::Globals;
use crate::failure::{Failure, hinted};
use crate::mount_table::{MountTable, Mounted};
use crate::output::{self, confirm};
use crate::process::wait_until;
use crate::verbs::mount::source::{self, Source};
use crate::verbs::umount::lost_writes;
use crate::verbs::umount::store::{Daemon, Work};

/// A program that has just been told to stop may take a moment to leave the mount.
const BUSY_TIMEOUT: Duration = Duration::from_secs(2);
const STORE_TIMEOUT: Duration = Duration::from_secs(120);
/// For a mount that is unlikely to be able to store its writes.
const BRIEF_TIMEOUT: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Examples:
  rdfs local down demo
  rdfs local down demo --yes    even if a program still uses the mount";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Down {
    /// The directory that was given to `local up`
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Down {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let cluster = Cluster::open(&self.directory)?;
        let nodes = cluster.nodes();
        let running = nodes.iter().filter_map(|node| node.process()).count();
        let (recorded, mut can_store) =
            (LocalMount::recorded(&cluster)?, running * 2 > nodes.len());
        for daemon in recorded.iter().filter_map(LocalMount::daemon) {
            daemon.signal(Signal::CONT)?;
        }
        let (table, mut outcome) = (MountTable::read()?, Ok(()));
        let cluster_serves = can_store;
        for mounted in mounts_of(&cluster, &table) {
            if !cluster_serves {
                break;
            }
            match Daemon::of(mounted).store(STORE_TIMEOUT)? {
                Work::Stored | Work::Unconfirmed | Work::Unknown => {}
                Work::Lost => outcome = Err(lost_writes(&mounted.mountpoint)),
                Work::Waiting => {
                    agree_to_lose_writes(&mounted.mountpoint, globals.yes)?;
                    can_store = false;
                }
            }
        }
        for mount in recorded.iter().rev() {
            take_down(mount, can_store, globals.yes)?;
        }
        LocalMount::forget_all(&cluster)?;
        nodes::stop(&nodes)?;
        warn_of_other_mounts(&cluster)?;
        output::line(format!(
            "stopped; the data stays in {}",
            cluster.directory.path.display()
        ))?;
        outcome
    }
}

/// The daemon outlives its mount until it has stored all that was written, so it needs the nodes.
fn take_down(mount: &LocalMount, cluster_serves: bool, assume_yes: bool) -> Result<()> {
    let (daemon, shown) = (mount.daemon(), mount.mountpoint.display());
    let mut can_store = cluster_serves;
    if mount.is_mounted()? {
        let mut outcome = Ok(());
        wait_until(BUSY_TIMEOUT, || {
            outcome = mount.unmount(UnmountFlags::empty());
            outcome.is_ok()
        });
        if let Err(error) = outcome {
            let question = format!("{shown} is in use. Cut off the programs that use it?");
            if daemon.is_some() && !confirm(&question, assume_yes) {
                let hint = "leave that directory and close its files, or add --yes to cut them off";
                return Err(hinted(Failure::of(&error), hint));
            }
            mount.unmount(UnmountFlags::DETACH)?;
            can_store = false;
        }
    }
    let Some(daemon) = daemon else {
        return Ok(());
    };
    let timeout = if can_store {
        STORE_TIMEOUT
    } else {
        BRIEF_TIMEOUT
    };
    if wait_until(timeout, || daemon.is_gone()) {
        return Ok(());
    }
    if can_store {
        agree_to_lose_writes(&mount.mountpoint, assume_yes)?;
    }
    output::warn(format!(
        "the mount on {shown} has not stored all its writes; writes that were not synced may be lost"
    ));
    daemon.signal(Signal::KILL)
}

fn agree_to_lose_writes(mountpoint: &Path, assume_yes: bool) -> Result<()> {
    let unfinished = format!(
        "the mount on {} has not stored all its writes",
        mountpoint.display()
    );
    let question = format!("{unfinished}. Lose its unsynced writes?");
    if confirm(&question, assume_yes) {
        return Ok(());
    }
    let hint = "run this again to wait longer, or add --yes to lose its unsynced writes";
    Err(hinted(unfinished, hint))
}

/// The cluster's mounts, including those that `local up` did not make.
fn mounts_of<'a>(cluster: &Cluster, table: &'a MountTable) -> Vec<&'a Mounted> {
    let is_ours = |mounted: &&Mounted| match Source::parse(&mounted.source) {
        Ok(Source {
            cluster: source::Cluster::File(file),
            ..
        }) => file.parent() == Some(&cluster.directory.path),
        _ => false,
    };
    // One that another mount covers cannot be reached.
    let is_shown = |mounted: &&Mounted| table.rdfs_at(&mounted.mountpoint) == Some(*mounted);
    (table.rdfs_mounts().filter(is_ours).filter(is_shown)).collect()
}

fn warn_of_other_mounts(cluster: &Cluster) -> Result<()> {
    for mounted in mounts_of(cluster, &MountTable::read()?) {
        let shown = mounted.mountpoint.display();
        output::warn(format!(
            "{shown} is still mounted, and waits for the cluster to return"
        ));
    }
    Ok(())
}
