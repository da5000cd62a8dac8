//! `rdfs backup prepare`

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::Args;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::Identity;
use rdfs_node::policy::restore::{self, Choice, DatabaseState, Preparation, PrepareObstacle};
use rdfs_node::storage::Owner;
use rdfs_node::storage::data_dir::salvage::{Condition, Salvage};

use crate::failure::hinted;
use crate::verbs::node::mount_notes;
use crate::{Globals, output};

const EXAMPLES: &str = "\
Stop the node, and run this on its machine, as its user. It moves a damaged database aside, keeps the
block files, and prevents the node from starting a new, empty cluster.

A node whose database is outdated waits until the others can serve without it. If they never can,
either use --discard and then `rdfs recover`, to go on from the other nodes' metadata, or use
--keep, if this database is the newest that is left.

Examples:
  rdfs backup prepare /etc/rdfs/node.toml
  rdfs backup prepare --keep /etc/rdfs/node.toml";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Prepare {
    /// The node's node.toml
    file: PathBuf,
    /// Move the database aside even if it is undamaged
    #[arg(long)]
    discard: bool,
    /// Let the node use its outdated database
    #[arg(long, conflicts_with = "discard")]
    keep: bool,
}

impl Prepare {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let config = NodeConfig::load(&self.file)?;
        let name = &config.name;
        let owner = Owner {
            cluster_id: Identity::load(&config.credentials)?.cluster_id(),
            node: config.id,
            name: name.clone(),
        };
        mount_notes(&self.file, &config).check()?;
        let salvage = Salvage::examine(&config.data, &owner)?;
        let state = match salvage.condition {
            Condition::Blank => DatabaseState::Blank,
            Condition::Damaged => DatabaseState::Damaged,
            Condition::Sound => DatabaseState::Sound,
            Condition::Outdated(_) => DatabaseState::Outdated,
        };
        let choice =
            (self.keep.then_some(Choice::Keep)).or(self.discard.then_some(Choice::Discard));
        let preparation = restore::prepare(state, choice)
            .map_err(|obstacle| explain(obstacle, salvage.condition, name))?;
        match preparation {
            Preparation::KeepOutdated => return keep(salvage, name, globals),
            Preparation::AwaitRestore => {}
            Preparation::SetAside => {
                let risk = format!(
                    "The database of {name} will be moved aside in its data directory, and never used again."
                );
                output::insist(&risk, globals.yes)?;
            }
        }
        salvage.prepare()?;
        output::line(format!(
            "{name} is ready: start it, and once all nodes are running, run `rdfs backup restore FILE` or `rdfs recover`"
        ))
    }
}

fn explain(obstacle: PrepareObstacle, condition: Condition, name: &str) -> anyhow::Error {
    match (obstacle, condition) {
        (PrepareObstacle::NotOutdated, _) => {
            anyhow!("--keep is only for an outdated database, and that of {name} is not outdated")
        }
        (PrepareObstacle::NeedsChoice, Condition::Outdated(how)) => hinted(
            format_args!("the database of {name} {how}, but is undamaged"),
            "choose --discard or --keep; `rdfs backup prepare --help` explains them",
        ),
        _ => hinted(
            format_args!("the database of {name} is sound, and may be newer than any backup"),
            format_args!(
                "start {name} as it is; add --discard only if it is part of a new, empty cluster that was started by mistake"
            ),
        ),
    }
}

fn keep(salvage: Salvage, name: &str, globals: &Globals) -> Result<()> {
    let risk = format!(
        "{name} lacks changes that the cluster has acknowledged. Once it votes again, they can be lost on the other nodes too."
    );
    output::insist(&risk, globals.yes)?;
    salvage.keep()?;
    output::line(format!(
        "{name} is ready: start it, and then run `rdfs scrub --wait` and `rdfs fsck`"
    ))
}
