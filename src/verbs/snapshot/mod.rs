//! `rdfs snapshot`

pub mod catalog;
mod diff;
mod list;
mod restore;
mod schedule;

use std::ffi::{OsStr, OsString};

use anyhow::Result;
use clap::Subcommand;
use rdfs_common::limits::SNAPSHOTS_NAME;
use rdfs_common::router::Router;
use rdfs_common::units::format_time;
use serde_json::json;

use crate::{Globals, admin, files, output};

const EXAMPLES: &str = "\
A snapshot is the whole file system at one instant. Taking one copies nothing. Users read it as
DIR/.snapshots/NAME/ in any directory, and `mount.rdfs -o snapshot=NAME` mounts it.

Examples:
  rdfs snapshot create before-upgrade
  rdfs snapshot schedule --hourly 24 --daily 7 --weekly 4
  rdfs snapshot list
  rdfs snapshot diff daily-2027-01-04 daily-2027-01-05 /home/ada
  rdfs snapshot restore daily-2027-01-04 /home/ada/thesis
  rdfs snapshot delete before-upgrade";

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Snapshot {
    /// Take a snapshot now
    #[command(after_help = EXAMPLES)]
    Create {
        /// Anything that a file could be called
        name: OsString,
    },
    /// List the snapshots, with the space that each alone holds
    #[command(after_help = EXAMPLES)]
    List,
    /// Delete a snapshot, and free the space that it alone holds
    #[command(after_help = EXAMPLES)]
    Delete {
        /// As `rdfs snapshot list` shows it
        name: OsString,
    },
    /// Have the cluster take snapshots by itself, or show how many it keeps
    #[command(after_help = EXAMPLES)]
    Schedule(schedule::Schedule),
    /// List what differs between two snapshots
    #[command(after_help = EXAMPLES)]
    Diff(diff::Diff),
    /// Put a file or a tree back as a snapshot has it, without copying data
    #[command(after_help = EXAMPLES)]
    Restore(restore::Restore),
}

impl Snapshot {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = &admin::connect_at_level_2(&globals.config, "snapshots").await?;
        match self {
            Self::Create { name } => create(router, &name, globals).await,
            Self::List => list::run(router, globals).await,
            Self::Delete { name } => delete(router, &name, globals).await,
            Self::Schedule(schedule) => schedule.run(router, globals).await,
            Self::Diff(diff) => diff.run(router, globals).await,
            Self::Restore(restore) => restore.run(router, globals).await,
        }
    }
}

async fn create(router: &Router, name: &OsStr, globals: &Globals) -> Result<()> {
    let snapshot = catalog::take(router, files::name(name)).await?;
    let name = name.to_string_lossy();
    if globals.json {
        return output::json(&json!({ "name": name, "created": format_time(snapshot.created) }));
    }
    let list = String::from_utf8_lossy(SNAPSHOTS_NAME);
    output::line(format!(
        "took snapshot {name}; read it as {list}/{name} in any directory"
    ))
}

async fn delete(router: &Router, name: &OsStr, globals: &Globals) -> Result<()> {
    let snapshot = catalog::find(&catalog::read(router).await?, name)?;
    let name = name.to_string_lossy();
    let risk = format!("Whatever only snapshot {name} still has will be gone for good.");
    output::insist(&risk, globals.yes)?;
    catalog::delete(router, snapshot.id).await?;
    if globals.json {
        return output::json(&json!({ "name": name }));
    }
    output::line(format!(
        "deleted snapshot {name}; `rdfs wait` returns once its space is free"
    ))
}
