//! `rdfs tier`

use std::path::PathBuf;

use anyhow::Result;
use clap::{Subcommand, ValueEnum};
use rdfs_common::heat_interval;
use rdfs_common::router::Router;
use rdfs_common::status::gather;
use rdfs_common::tier::Tier;
use rdfs_common::wire::PolicyChange;

use super::tree;
use crate::failure::hinted;
use crate::progress::settle;
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
Examples:
  rdfs tier run --wait
  rdfs tier pin cold /archive
  rdfs tier pin auto /archive";

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum TierVerb {
    /// Decide now which files are hot or cold, without waiting for `tier.interval` to end
    #[command(after_help = EXAMPLES)]
    Run {
        /// Wait until the files have been copied or erasure-coded
        #[arg(long)]
        wait: bool,
    },
    /// Keep a file or a directory tree in one tier, however often it is read
    #[command(after_help = EXAMPLES)]
    Pin {
        /// The tier to keep it in
        tier: Pin,
        /// A path under a local mount, or else from the file system's root
        path: PathBuf,
        /// Wait until the files have been copied or erasure-coded
        #[arg(long)]
        wait: bool,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Pin {
    /// At least one extra copy, and never erasure-coded
    Hot,
    /// The usual number of copies
    Warm,
    /// Erasure-coded at the end of the `tier.interval` in which it is written
    Cold,
    /// Not pinned: the tier follows how often it is read
    Auto,
}

impl TierVerb {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        match self {
            Self::Run { wait } => run(&router, globals, wait).await,
            Self::Pin { tier, path, wait } => {
                let pin = match tier {
                    Pin::Hot => Some(Tier::Hot),
                    Pin::Warm => Some(Tier::Warm),
                    Pin::Cold => Some(Tier::Cold),
                    Pin::Auto => None,
                };
                if pin == Some(Tier::Cold) && gather(&router).await.policies.code.is_none() {
                    output::warn(
                        "this cluster cannot erasure-code files at present; `rdfs status` says why",
                    );
                }
                let effect = pin.map_or("not pinned".into(), |tier| format!("pinned {tier}"));
                tree::apply(
                    &router,
                    globals,
                    &path,
                    PolicyChange::Pin(pin),
                    &effect,
                    wait,
                )
                .await
            }
        }
    }
}

async fn run(router: &Router, globals: &Globals, wait: bool) -> Result<()> {
    let report = heat_interval::close(router, true).await;
    if let Some(shard) = report.silent_shards.first() {
        return Err(hinted(
            format_args!("shard {shard} did not answer, so its files keep their tiers"),
            "run `rdfs status` to see which nodes are down",
        ));
    }
    if wait {
        settle(router, None, |_| None).await;
    }
    if globals.json {
        return output::json(&report);
    }
    output::line(format!(
        "of {} files, {} are hot and {} have turned cold; the mean popularity was {:.2}",
        report.files, report.hot_files, report.newly_cold_files, report.mean_popularity
    ))
}
