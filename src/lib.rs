//! The `rdfs` command, which is also `mount.rdfs` and `umount.fuse.rdfs` when called by those names.

mod admin;
mod bundle;
mod cluster_path;
pub mod embedded;
mod failure;
mod files;
mod listing;
mod logging;
mod mount_table;
mod output;
mod process;
mod progress;
mod routine;
mod signals;
mod verbs;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser};

use crate::verbs::Verb;

/// The mount's command line, for the fuzzer.
pub mod mount {
    pub use crate::verbs::mount::arguments::{Invocation, Request, parse};
    pub use crate::verbs::mount::source::Cluster;
}

const EXAMPLES: &str = "\
Examples:
  rdfs local up /tmp/demo --mount /tmp/mnt    start three nodes here, and mount them
  rdfs -c /tmp/demo/admin.toml status         show their health
  rdfs local down /tmp/demo                   stop them";

#[derive(Parser)]
#[command(name = "rdfs", bin_name = "rdfs", version, about, after_help = EXAMPLES)]
struct CommandLine {
    #[command(flatten)]
    globals: Globals,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Globals {
    /// The admin.toml with the cluster's addresses and an admin credential
    #[arg(
        short,
        long,
        global = true,
        value_name = "ADMIN_FILE",
        env = "RDFS_CONFIG",
        default_value = admin::DEFAULT_CONFIG
    )]
    config: PathBuf,
    /// Print reports as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Answer yes to every question
    #[arg(short, long, global = true)]
    yes: bool,
}

/// Runs the command that this process was started with.
pub fn main() -> ExitCode {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    // A mount helper has a grammar and exit codes of its own.
    match arguments.as_slice() {
        [program, rest @ ..] if Path::new(program).ends_with("mount.rdfs") => {
            return verbs::mount::run(rest);
        }
        [_, verb, rest @ ..] if verb == "mount" => return verbs::mount::run(rest),
        [program, ..] if Path::new(program).ends_with("umount.fuse.rdfs") => {
            arguments.insert(1, "umount".into());
        }
        _ => {}
    }
    match CommandLine::try_parse_from(&arguments) {
        Ok(CommandLine { globals, verb }) => verb.run(&globals),
        // clap exits with 2, which a monitoring system would read as "unavailable".
        Err(error) if error.use_stderr() && arguments.iter().any(|word| word == "status") => {
            let _ = error.print();
            ExitCode::from(3)
        }
        Err(error) => error.exit(),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_command_line_is_consistent() {
        CommandLine::command().debug_assert();
    }
}
