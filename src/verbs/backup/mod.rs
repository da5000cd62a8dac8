//! `rdfs backup`

mod inspect;
mod prepare;
mod restore;
mod save;

use anyhow::Result;
use clap::Subcommand;

use crate::Globals;

#[derive(Subcommand)]
pub enum Backup {
    /// Save the metadata (every shard and the cluster map) to a file
    Save(save::Save),
    /// Check a backup, and show what it holds
    Inspect(inspect::Inspect),
    /// Prepare a stopped node whose database is lost or damaged for a restore
    Prepare(prepare::Prepare),
    /// Restore the shards that have lost all their replicas
    Restore(restore::Restore),
}

impl Backup {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Save(save) => save.run(globals).await,
            Self::Inspect(inspect) => inspect.run(globals),
            Self::Prepare(prepare) => prepare.run(globals),
            Self::Restore(restore) => restore.run(globals).await,
        }
    }
}
