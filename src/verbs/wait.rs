//! `rdfs wait`

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use indicatif::ProgressBar;
use rdfs_common::status::{Status, gather};
use rdfs_common::units::{format_duration, parse_seconds};

use crate::failure::hinted;
use crate::{Globals, admin, output};

const POLL: Duration = Duration::from_millis(200);

const EXAMPLES: &str = "\
Examples:
  rm -r /mnt/old && rdfs wait && df /mnt
  rdfs wait --timeout 60";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Wait {
    /// Fail after this long, such as 30 or 10m
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,
}

impl Wait {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let start = Instant::now();
        let router = admin::connect(&globals.config).await?;
        let spinner = ProgressBar::new_spinner();
        let status = loop {
            let status = gather(&router).await;
            if status.is_idle() || self.timeout.is_some_and(|limit| start.elapsed() >= limit) {
                break status;
            }
            spinner.set_message(obstacle(&status));
            tokio::time::sleep(POLL).await;
        };
        spinner.finish_and_clear();
        if globals.json {
            output::json(&status)?;
        }
        match self.timeout {
            Some(limit) if !status.is_idle() => Err(hinted(
                format_args!(
                    "timed out after {}: {}",
                    format_duration(limit),
                    obstacle(&status)
                ),
                "run `rdfs status` to see where",
            )),
            _ => Ok(()),
        }
    }
}

fn obstacle(status: &Status) -> String {
    match status.silent_shards().next() {
        Some(shard) => format!("shard {} has no leader", shard.id),
        None => format!("{} pending", status.pending),
    }
}
