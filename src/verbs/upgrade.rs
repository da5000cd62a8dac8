//! `rdfs upgrade`

use std::time::Duration;

use anyhow::{Context, Result};
use clap::Subcommand;
use rdfs_common::level::Level;
use rdfs_common::router::Router;
use rdfs_common::status::{Status, gather, gather_until};
use rdfs_common::wire::FinishUpgrade;
use serde_json::json;

use crate::failure::hinted;
use crate::{Globals, admin, output};

/// A mount that has just gone stays listed for 5 s, and a node that has just started is soon heard.
const OBSTACLE_PATIENCE: Duration = Duration::from_secs(6);
const SHARD_PATIENCE: Duration = Duration::from_secs(60);

const EXAMPLES: &str = "\
A cluster keeps to the formats of its level, so any node can go back to the old release until the
upgrade is finished. To upgrade:

  1. On one node at a time, install the new release, and run `rdfs wait --healthy`.
  2. On each machine with a mount, install it, and mount again with `-o replace`.
  3. Run `rdfs upgrade finish`.

Examples:
  rdfs upgrade status
  rdfs upgrade finish";

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Upgrade {
    /// Show the cluster's level, and each node's and mount's version
    #[command(after_help = EXAMPLES)]
    Status,
    /// Raise the level. After this, the old release can no longer be used
    #[command(after_help = EXAMPLES)]
    Finish,
}

impl Upgrade {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let status = match self {
            Self::Status => gather(&router).await,
            Self::Finish => finish(&router, globals.yes).await?,
        };
        match self {
            _ if globals.json => print_json(&status),
            Self::Status => print(&status),
            Self::Finish => output::line(format!("the cluster is at level {}", status.level)),
        }
    }
}

async fn finish(router: &Router, assume_yes: bool) -> Result<Status> {
    let is_clear = |status: &Status| status.upgrade.obstacles.is_empty();
    let status = gather_until(router, OBSTACLE_PATIENCE, is_clear).await;
    if !is_clear(&status) {
        return Err(hinted(
            format_args!(
                "cannot finish the upgrade: {}",
                status.upgrade.obstacles.join("; ")
            ),
            "run `rdfs upgrade status` to see every version",
        ));
    }
    if status.upgrade.can_finish {
        let risk = format!(
            "At level {}, no node or mount can go back to an earlier release.",
            Level::TOP
        );
        output::insist(&risk, assume_yes)?;
        let asking = router.ask_map(FinishUpgrade(Level::TOP));
        (admin::answer(asking).await).context("cannot finish the upgrade")?;
    }
    let late_shard = |status: &Status| {
        let mut shards = status.shards.iter();
        shards
            .find(|it| it.level < Some(Level::TOP))
            .map(|it| it.id)
    };
    let status = gather_until(router, SHARD_PATIENCE, |it| late_shard(it).is_none()).await;
    match late_shard(&status) {
        None => Ok(status),
        Some(shard) => Err(hinted(
            format_args!(
                "the cluster is at level {}, but shard {shard} has yet to follow",
                status.level
            ),
            "it will once it has a leader; run `rdfs status`",
        )),
    }
}

/// One line on an upgrade that is not finished.
pub fn summary(status: &Status) -> Option<String> {
    let (level, top) = (status.level, status.upgrade.top_level);
    let state = match status.upgrade.can_finish {
        true => "every node and mount is upgraded, so `rdfs upgrade finish` can be run",
        false => "`rdfs upgrade status` shows what is left to upgrade",
    };
    (level < top).then(|| format!("level {level} of {top}: {state}"))
}

fn print_json(status: &Status) -> Result<()> {
    let nodes = (status.nodes.iter())
        .map(|it| json!({ "name": it.name, "state": it.state, "version": it.version }));
    output::json(&json!({
        "level": status.level,
        "top_level": status.upgrade.top_level,
        "can_finish": status.upgrade.can_finish,
        "obstacles": status.upgrade.obstacles,
        "nodes": Vec::from_iter(nodes),
        "mounts": status.mounts,
    }))
}

fn print(status: &Status) -> Result<()> {
    let (level, upgrade) = (status.level, &status.upgrade);
    output::line(match summary(status) {
        None => format!("level {level}: there is no upgrade to finish"),
        Some(line) if upgrade.can_finish => line,
        Some(_) => format!(
            "level {level} of {}: the upgrade cannot be finished yet",
            upgrade.top_level
        ),
    })?;
    for obstacle in &upgrade.obstacles {
        output::line(format!("  {obstacle}"))?;
    }
    let version = |version: Option<u32>| version.map_or("unknown".into(), |it| it.to_string());
    let nodes = (status.nodes.iter())
        .map(|it| [it.name.clone(), it.state.name().into(), version(it.version)]);
    output::line("")?;
    output::table(["NODE", "STATE", "VERSION"], nodes)?;
    if status.mounts.is_empty() {
        return Ok(());
    }
    let mounts = (status.mounts.iter()).map(|it| {
        [
            it.credential.clone(),
            it.address.clone(),
            version(it.version),
        ]
    });
    output::line("")?;
    output::table(["MOUNT", "FROM", "VERSION"], mounts)
}
