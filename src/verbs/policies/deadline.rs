//! `rdfs deadline`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use rdfs_common::units::{format_duration, parse_deadline};
use rdfs_common::wire::PolicyChange;

use super::tree;
use crate::{Globals, admin};

const EXAMPLES: &str = "\
It overrides the setting `placement.deadline` for blocks written from now on. If too few nodes are
fast enough, the fastest are used, and `rdfs status` counts a miss.

Examples:
  rdfs deadline 100ms /scratch
  rdfs deadline none /scratch";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Deadline {
    /// How long copying a 4 MiB block to another node may take, or `none` for the cluster's setting
    duration: String,
    /// A path under a local mount, or else from the file system's root
    path: PathBuf,
}

impl Deadline {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let deadline = parse_deadline(&self.duration)?;
        let change =
            PolicyChange::DeadlineMicros(deadline.map(|deadline| deadline.as_micros() as u64));
        let effect = deadline.map_or("the cluster's deadline".into(), |deadline| {
            format!("a deadline of {}", format_duration(deadline))
        });
        tree::apply(
            &admin::connect(&globals.config).await?,
            globals,
            &self.path,
            change,
            &effect,
            false,
        )
        .await
    }
}
