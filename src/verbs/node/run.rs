//! `rdfs node run`

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use rdfs_common::config::NodeConfig;
use rdfs_node::NodeError;
use tokio::runtime::Runtime;

use crate::signals::StopSignals;
use crate::{logging, process};

/// For disk work that was under way when the node stopped.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);
const RESTART_PAUSE: Duration = Duration::from_millis(500);
/// Set for a node that has started again after its storage failed.
const SUSPECT_VARIABLE: &str = "RDFS_CHECK_DATABASE";

const EXAMPLES: &str = "\
Examples:
  rdfs node run /etc/rdfs/node.toml
  RDFS_LOG=info rdfs node run node.toml    log more than warnings";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Run {
    /// The node's node.toml
    file: PathBuf,
}

impl Run {
    pub fn run(self) -> Result<()> {
        let config = NodeConfig::load(&self.file)?;
        logging::to_stderr();
        process::raise_open_file_limit();
        let runtime = Runtime::new().context("cannot start the async runtime")?;
        let suspect = std::env::var_os(SUSPECT_VARIABLE).is_some();
        let outcome = runtime.block_on(async {
            let mut signals = StopSignals::catch()?;
            anyhow::Ok(rdfs_node::run(config, suspect, async move { signals.next().await }).await)
        });
        match outcome? {
            Err(error) if error.calls_for_restart() => {
                tracing::warn!("{error}; starting again");
                std::thread::sleep(RESTART_PAUSE);
                Err(restart()).context("cannot start again")
            }
            outcome => {
                runtime.shutdown_timeout(EXIT_PATIENCE);
                match outcome {
                    // Not a failure, or a service manager would start it for ever.
                    Err(removed @ NodeError::Removed) => {
                        tracing::warn!("{removed}; its data directory can be deleted")
                    }
                    outcome => outcome?,
                }
                Ok(())
            }
        }
    }
}

/// Becomes a fresh process with the same id, in which nothing of the failed database lingers.
fn restart() -> std::io::Error {
    let mut arguments = std::env::args_os();
    let program = std::env::current_exe()
        .ok()
        .filter(|program| program.exists());
    let mut command = Command::new(program.unwrap_or_else(|| "/proc/self/exe".into()));
    command
        .arg0(arguments.next().unwrap_or_default())
        .args(arguments)
        .env(SUSPECT_VARIABLE, "1")
        .exec()
}
