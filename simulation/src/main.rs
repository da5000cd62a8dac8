//! Runs a whole cluster, with programs and an operator, through the faults that a seed chooses.

mod cases;
mod checks;
mod cluster;
mod dice;
mod faults;
mod history;
mod logs;
mod many;
mod run;
mod shape;
mod workloads;

use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use rdfs_common::limits::MIB;

use self::shape::Shape;

/// As much as a node's threads have, four times over.
const STACK_BYTES: usize = 64 * MIB;
const FAULT_VARIABLE: &str = "RDFS_FAULT";

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
#[command(about)]
struct Options {
    /// The seed to run, or the first of several
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Run this many seeds, each in a process of its own
    #[arg(long)]
    seeds: Option<u64>,
    /// With --seeds, go on after one has failed
    #[arg(long)]
    keep_going: bool,
    /// How many faults and operator's steps each seed has
    #[arg(long, default_value_t = 50)]
    faults: usize,
    /// Only these kinds of them
    #[arg(long, value_delimiter = ',', value_parser = faults::kind_names())]
    kinds: Vec<String>,
    /// In place of faults that the seed chooses, play this script on a plain cluster
    #[arg(long, value_parser = cases::names())]
    case: Option<String>,
    /// Print the whole history as it happens, with the log lines that RDFS_LOG asks for
    #[arg(long)]
    trace: bool,
}

fn main() -> ExitCode {
    let mut options = Options::parse();
    if options.case.is_some() {
        options.faults = 0;
    }
    let passed = match options.seeds {
        Some(count) => many::run(&options, count),
        None => run_one(options),
    };
    passed.unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::from(2)
    })
}

fn run_one(options: Options) -> std::io::Result<ExitCode> {
    let shape = match options.case {
        Some(_) => Shape::plain(),
        None => Shape::choose(options.seed),
    };
    if shape.starts_at_level_1 && std::env::var_os(FAULT_VARIABLE).is_none() {
        // SAFETY: there is no other thread yet.
        unsafe { std::env::set_var(FAULT_VARIABLE, "found-at-level-1") };
    }
    // The commands sync the config files and backups that they write here.
    let in_memory = tempfile::tempdir_in(Path::new("/dev/shm"));
    let directory = in_memory.or_else(|_| tempfile::tempdir())?;
    logs::capture(options.trace);
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    let simulate = move || {
        history::begin(options.trace);
        run::simulate(&options, shape, directory.path())
    };
    Ok(match thread.spawn(simulate)?.join() {
        Ok(true) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    })
}
