//! The verbs that decide how data is stored.

mod deadline;
mod setrep;
mod tier;
mod times;
mod tree;

use anyhow::Result;
use clap::Subcommand;

pub use self::times::print_times;
use crate::Globals;

#[derive(Subcommand)]
pub enum Policies {
    /// Set how many copies are kept of a file or a directory tree
    Setrep(setrep::Setrep),
    /// Control the tiers: hot files get extra copies, and cold ones are erasure-coded
    #[command(subcommand)]
    Tier(tier::TierVerb),
    /// Put a directory tree's new blocks only on nodes that can store them within a time
    Deadline(deadline::Deadline),
}

impl Policies {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Setrep(setrep) => setrep.run(globals).await,
            Self::Tier(tier) => tier.run(globals).await,
            Self::Deadline(deadline) => deadline.run(globals).await,
        }
    }
}
