//! `rdfs node run`

use std::cell::Cell;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use rdfs_common::config::NodeConfig;
use rdfs_common::limits::MIB;
use rdfs_node::NodeError;
use rdfs_node::storage::data_dir::MountNotes;
use tokio::runtime::Builder;

use super::{readiness, web};
use crate::failure::Failure;
use crate::logging::Format;
use crate::signals::StopSignals;
use crate::{embedded, logging, process};

/// For disk work that was under way when the node stopped.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);
const RESTART_PAUSE: Duration = Duration::from_millis(500);
/// A leader's futures overflow the usual 2 MiB in an unoptimised build. Unused stack costs nothing.
const STACK_BYTES: usize = 16 * MIB;
const RETURN_INTERVAL: Duration = Duration::from_secs(5);
/// Threads for blocking work take turns, so one poll a second keeps as many of them alive as this
/// has seconds. Each holds about 2 MiB of free pages.
const SPARE_THREAD_LIFETIME: Duration = Duration::from_millis(1500);
/// Set for a node that has started again after its storage failed.
const SUSPECT_VARIABLE: &str = "RDFS_CHECK_DATABASE";
/// `EX_CONFIG`. The systemd unit does not start the node again after it.
const EXIT_NEEDS_UPGRADE: i32 = 78;

const EXAMPLES: &str = "\
Examples:
  rdfs node run /etc/rdfs/node.toml
  RDFS_LOG=info rdfs node run node.toml           log more than warnings
  RDFS_LOG_FORMAT=json rdfs node run node.toml    log one JSON object a line";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Run {
    /// The node's node.toml
    file: PathBuf,
}

impl Run {
    pub fn run(self) -> Result<()> {
        let format = Format::chosen();
        logging::to_stderr(format);
        let Err(error) = self.serve() else {
            return Ok(());
        };
        let needs_upgrade = error.downcast_ref().is_some_and(NodeError::needs_upgrade);
        // Whoever reads JSON must be able to read the last line too.
        if format == Format::Json && tracing::enabled!(tracing::Level::ERROR) {
            tracing::error!("{}", Failure::of(&error));
        } else {
            Failure::of(&error).print();
        }
        std::process::exit(if needs_upgrade { EXIT_NEEDS_UPGRADE } else { 1 })
    }

    fn serve(self) -> Result<()> {
        let mut config = NodeConfig::load(&self.file)?;
        let notes = mount_notes(&self.file, &config);
        notes.check()?;
        notes.update();
        process::raise_open_file_limit();
        // The files matter more than the page, so the node goes on without one.
        let (http, no_page) = match web::start(&config) {
            Ok(http) => (http, None),
            Err(error) => (None, Some(error)),
        };
        config.http = http;
        let announce = readiness::announce(&config, no_page);
        let runtime = (Builder::new_multi_thread().enable_all())
            .thread_stack_size(STACK_BYTES)
            .thread_keep_alive(SPARE_THREAD_LIFETIME)
            .on_thread_park(return_free_memory)
            .build()
            .context("cannot start the async runtime")?;
        let suspect = std::env::var_os(SUSPECT_VARIABLE).is_some();
        let outcome = runtime.block_on(async {
            let mut signals = StopSignals::catch()?;
            let stop = async move {
                signals.next().await;
                readiness::announce_stop();
            };
            tokio::spawn(announce);
            anyhow::Ok(embedded::node(config, suspect, Box::pin(stop)).await)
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
                        tracing::warn!(
                            "{removed}; keep its data directory until `rdfs fsck` finds the file system sound"
                        )
                    }
                    outcome => outcome?,
                }
                Ok(())
            }
        }
    }
}

/// They are kept beside the node's config file, and where systemd lets it write.
pub fn mount_notes(file: &Path, config: &NodeConfig) -> MountNotes {
    let file = std::path::absolute(file).unwrap_or_default();
    let given = std::env::var_os("STATE_DIRECTORY").unwrap_or_default();
    let places = std::env::split_paths(&given).filter(|place| place.is_absolute());
    let places = places.chain(file.parent().map(Into::into));
    MountNotes::new(&config.name, &config.data, places)
}

/// The allocator returns a thread's free pages as that thread allocates, which an idle one hardly does.
fn return_free_memory() {
    thread_local! {
        static LAST: Cell<Instant> = Cell::new(Instant::now());
    }
    if LAST.get().elapsed() >= RETURN_INTERVAL {
        LAST.set(Instant::now());
        // SAFETY: it may be called on any thread at any time, and frees nothing that is in use.
        unsafe { libmimalloc_sys::mi_collect(true) };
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
