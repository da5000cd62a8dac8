//! `rdfs local down`

use std::path::PathBuf;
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
use crate::mount_table::MountTable;
use crate::output::{self, confirm};
use crate::process::wait_until;
use crate::verbs::mount::source::{self, Source};

/// A program that has just been told to stop may take a moment to leave the mount.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);
const DRAIN_PATIENCE: Duration = Duration::from_secs(120);
/// For a mount that cannot be expected to finish.
const BRIEF_PATIENCE: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Examples:
  rdfs local down demo
  rdfs local down demo --yes    even if a program still uses the mount";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Down {
    /// As given to `local up`
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Down {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let cluster = Cluster::open(&self.directory)?;
        let nodes = cluster.nodes();
        let running = nodes.iter().filter_map(|node| node.process()).count();
        for mount in LocalMount::recorded(&cluster)?.iter().rev() {
            take_down(mount, running * 2 > nodes.len(), globals.yes)?;
        }
        LocalMount::forget_all(&cluster)?;
        nodes::stop(&nodes)?;
        warn_of_other_mounts(&cluster)?;
        output::line(format!(
            "stopped; the data stays in {}",
            cluster.directory.path.display()
        ))
    }
}

/// The daemon outlives its mount until it has stored all that was written, so it needs the nodes.
fn take_down(mount: &LocalMount, cluster_serves: bool, assume_yes: bool) -> Result<()> {
    let (daemon, shown) = (mount.daemon(), mount.mountpoint.display());
    let mut can_drain = cluster_serves;
    if mount.is_mounted()? {
        let mut outcome = Ok(());
        wait_until(BUSY_PATIENCE, || {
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
            can_drain = false;
        }
    }
    let Some(daemon) = daemon else {
        return Ok(());
    };
    daemon.signal(Signal::CONT)?;
    let patience = if can_drain {
        DRAIN_PATIENCE
    } else {
        BRIEF_PATIENCE
    };
    if wait_until(patience, || daemon.is_gone()) {
        return Ok(());
    }
    let unfinished = format!("the mount on {shown} has not finished");
    if can_drain
        && !confirm(
            &format!("{unfinished}. Lose its unsynced writes?"),
            assume_yes,
        )
    {
        let hint = "run this again to wait longer, or add --yes to lose its unsynced writes";
        return Err(hinted(unfinished, hint));
    }
    output::warn(format!(
        "{unfinished}; writes that were not synced may be lost"
    ));
    daemon.signal(Signal::KILL)
}

fn warn_of_other_mounts(cluster: &Cluster) -> Result<()> {
    for mounted in MountTable::read()?.rdfs_mounts() {
        if let Ok(Source {
            cluster: source::Cluster::File(file),
            ..
        }) = Source::parse(&mounted.source)
            && file.parent() == Some(&cluster.directory.path)
        {
            let shown = mounted.mountpoint.display();
            output::warn(format!(
                "{shown} is still mounted, and waits for the cluster to return"
            ));
        }
    }
    Ok(())
}
