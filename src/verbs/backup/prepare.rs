//! `rdfs backup prepare`

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::Identity;
use rdfs_node::storage::Owner;
use rdfs_node::storage::data_dir::salvage::{Condition, Salvage};

use crate::failure::hinted;
use crate::verbs::node::mount_notes;
use crate::{Globals, output};

const EXAMPLES: &str = "\
Run it on the node's machine, as the node's user. It sets a damaged database aside, keeps the block
files, and keeps the node from founding a new, empty cluster when it starts.

A node whose database is outdated waits until the others can serve without it. If they never can,
set it aside with --discard, and run `rdfs gear recover` to go on from what the others have. If
nothing better than it is left anywhere, use --keep.

Examples:
  rdfs backup prepare /etc/rdfs/node.toml
  rdfs backup prepare --keep /etc/rdfs/node.toml";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Prepare {
    /// The node's node.toml
    file: PathBuf,
    /// Set the database aside even if it is sound
    #[arg(long)]
    discard: bool,
    /// Let an outdated database serve as it is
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
        if self.keep {
            return keep(salvage, name, globals);
        }
        if let Condition::Outdated(how) = salvage.condition
            && !self.discard
        {
            return Err(hinted(
                format_args!("the database of {name} {how}, and is sound in itself"),
                "see `rdfs backup prepare --help` for --discard and --keep",
            ));
        }
        if salvage.condition == Condition::Sound && !self.discard {
            return Err(hinted(
                format_args!("the database of {name} is sound, and may be newer than any backup"),
                format_args!(
                    "start {name} as it is; add --discard only if it belongs to a cluster founded by mistake"
                ),
            ));
        }
        if salvage.condition != Condition::Blank {
            let risk = format!(
                "The database of {name} is set aside in its data directory, and never used again."
            );
            output::insist(&risk, globals.yes)?;
        }
        salvage.prepare()?;
        output::line(format!(
            "{name} is ready: start it, and once all nodes run, run `rdfs backup restore FILE` or `rdfs gear recover`"
        ))
    }
}

fn keep(salvage: Salvage, name: &str, globals: &Globals) -> Result<()> {
    ensure!(
        matches!(salvage.condition, Condition::Outdated(_)),
        "--keep is for a database that its node has found to be outdated, and that of {name} is not"
    );
    let risk = format!(
        "{name} lacks changes that the cluster has acknowledged. Once it votes again, they can be lost on the other nodes too."
    );
    output::insist(&risk, globals.yes)?;
    salvage.keep()?;
    output::line(format!(
        "{name} is ready: start it, and then run `rdfs scrub --wait` and `rdfs fsck`"
    ))
}
