//! `rdfs backup prepare`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::Identity;
use rdfs_node::storage::Owner;
use rdfs_node::storage::data_dir::salvage::{Condition, Salvage};

use crate::failure::hinted;
use crate::{Globals, output};

const EXAMPLES: &str = "\
Run it on the node's machine, as the node's user. It sets a damaged database aside, keeps the block
files, and keeps the node from founding a new, empty cluster when it starts.

Example:
  rdfs backup prepare /etc/rdfs/node.toml";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Prepare {
    /// The node's node.toml
    file: PathBuf,
    /// Set the database aside even if it is sound
    #[arg(long)]
    discard: bool,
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
        let salvage = Salvage::examine(&config.data, &owner)?;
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
                "The database of {name} is set aside as database.old, and never used again."
            );
            output::insist(&risk, globals.yes)?;
        }
        salvage.prepare()?;
        output::line(format!(
            "{name} is ready: start it, and once all nodes run, run `rdfs backup restore FILE`"
        ))
    }
}
