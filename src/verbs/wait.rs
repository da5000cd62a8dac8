//! `rdfs wait`

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use rdfs_common::units::{format_duration, parse_seconds};

use crate::failure::hinted;
use crate::progress::{obstacle, settle};
use crate::{Globals, admin, output};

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
        let deadline = self.timeout.and_then(|limit| start.checked_add(limit));
        let (status, done) = settle(&router, deadline, |_| None).await;
        if globals.json {
            output::json(&status)?;
        }
        match self.timeout {
            Some(limit) if !done => Err(hinted(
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
