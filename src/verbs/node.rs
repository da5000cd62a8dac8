//! `rdfs node`

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Subcommand;
use rdfs_common::config::NodeConfig;
use tokio::runtime::Runtime;

use crate::signals::StopSignals;
use crate::{logging, process};

/// For disk work that was under way when the node stopped.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);

const RUN_EXAMPLES: &str = "\
Examples:
  rdfs node run /etc/rdfs/node.toml
  RDFS_LOG=info rdfs node run node.toml    log more than warnings";

#[derive(Subcommand)]
pub enum Node {
    /// Run a node in the foreground, until SIGTERM or SIGINT
    #[command(after_help = RUN_EXAMPLES)]
    Run {
        /// The node's node.toml
        file: PathBuf,
    },
}

impl Node {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Run { file } => serve(&file),
        }
    }
}

fn serve(file: &Path) -> Result<()> {
    let config = NodeConfig::load(file)?;
    logging::to_stderr();
    process::raise_open_file_limit();
    let runtime = Runtime::new().context("cannot start the async runtime")?;
    let outcome = runtime.block_on(async {
        let mut signals = StopSignals::catch()?;
        Ok(rdfs_node::run(config, async move { signals.next().await }).await?)
    });
    runtime.shutdown_timeout(EXIT_PATIENCE);
    outcome
}
