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
    /// Set how many copies a file or a tree has
    Setrep(setrep::Setrep),
    /// Move files between the hot, warm and cold tiers
    #[command(subcommand)]
    Tier(tier::TierVerb),
    /// Set the placement deadline of a directory tree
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
