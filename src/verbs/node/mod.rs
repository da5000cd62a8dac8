//! `rdfs node`

mod add;
mod leave;
mod readiness;
mod run;
mod web;

use anyhow::{Result, bail};
use clap::Subcommand;

pub use self::leave::{named, no_such_node};
pub use self::run::mount_notes;
use crate::Globals;

#[derive(Subcommand)]
pub enum Node {
    /// Run a node in the foreground, until SIGTERM or SIGINT
    Run(run::Run),
    /// Add a node; it gets a new shard, and blocks are rebalanced onto it
    Add(add::Add),
    /// Move all data off a running node, and then remove it
    Drain(leave::Drain),
    /// Remove a dead node permanently, and rebuild its data on the others
    Remove(leave::Remove),
}

impl Node {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Run(_) => bail!("a node needs a process of its own"),
            Self::Add(add) => add.run(globals).await,
            Self::Drain(drain) => drain.run(globals).await,
            Self::Remove(remove) => remove.run(globals).await,
        }
    }
}
