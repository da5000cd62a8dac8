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
    /// Collect the mounts' counts, close the heat interval now, and act on it
    #[command(after_help = EXAMPLES)]
    Run {
        /// Return once the files have been copied or coded
        #[arg(long)]
        wait: bool,
    },
    /// Keep a file or a tree in one tier, however it is used
    #[command(after_help = EXAMPLES)]
    Pin {
        tier: Pin,
        /// From the file system's root, or under a local mount
        path: PathBuf,
        /// Return once the files have been copied or coded
        #[arg(long)]
        wait: bool,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Pin {
    /// At least one extra copy, and never coded
    Hot,
    /// Just its copies
    Warm,
    /// Coded at the end of the interval in which it is written
    Cold,
    /// Not pinned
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
                        "nothing can be coded in this cluster now; `rdfs status` says why",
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
            format_args!("shard {shard} did not close its interval"),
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
