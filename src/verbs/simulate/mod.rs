//! `rdfs simulate`

mod deletion;
mod placement;
mod repair;

use anyhow::Result;
use clap::Subcommand;

use crate::Globals;

const MAX_NODES: i64 = 10_000;

#[derive(Subcommand)]
pub enum Simulate {
    /// Lose a node, and show how evenly each policy shares out the repair
    Repair(repair::Repair),
    /// Write blocks to nodes of mixed speed, and show each policy's cost and fill
    Placement(placement::Placement),
    /// Reduce the copies on nodes of mixed capacity, and show what each policy leaves
    Deletion(deletion::Deletion),
}

impl Simulate {
    pub fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Repair(repair) => repair.run(globals),
            Self::Placement(placement) => placement.run(globals),
            Self::Deletion(deletion) => deletion.run(globals),
        }
    }
}

/// The mean and the standard deviation.
fn spread(counts: impl Iterator<Item = u64> + Clone) -> (f64, f64) {
    let length = counts.clone().count() as f64;
    let mean = counts.clone().sum::<u64>() as f64 / length;
    (
        mean,
        (counts
            .map(|count| (count as f64 - mean).powi(2))
            .sum::<f64>()
            / length)
            .sqrt(),
    )
}
