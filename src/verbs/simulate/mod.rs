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
    /// Show how evenly each `repair.policy` divides the work after a node is lost
    Repair(repair::Repair),
    /// Show how fast and how evenly each `placement.policy` fills nodes of mixed speed
    Placement(placement::Placement),
    /// Show which copies each `deletion.policy` keeps on nodes of mixed compute power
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

fn mean_and_deviation(counts: impl Iterator<Item = u64> + Clone) -> (f64, f64) {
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
