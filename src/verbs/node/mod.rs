//! `rdfs node`

mod add;
mod leave;
mod readiness;
mod run;
mod web;

use anyhow::Result;
use clap::Subcommand;

pub use self::leave::{named, no_such_node};
pub use self::run::mount_notes;
use crate::Globals;
use crate::admin::block_on;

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
    pub fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Run(run) => run.run(),
            Self::Add(add) => add.run(globals),
            Self::Drain(drain) => block_on(drain.run(globals)),
            Self::Remove(remove) => block_on(remove.run(globals)),
        }
    }
}
