//! Runs many seeds. Each has a process of its own, so that it runs as it would alone.

use std::io;
use std::num::NonZero;
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use crate::Options;

#[derive(Default)]
struct Tally {
    passed: u64,
    failed: Vec<u64>,
}

pub fn run(options: &Options, count: u64) -> io::Result<ExitCode> {
    let (start, next, tally) = (Instant::now(), AtomicU64::new(0), Mutex::<Tally>::default());
    let work = || -> io::Result<()> {
        while options.keep_going || tally.lock().failed.is_empty() {
            let number = next.fetch_add(1, Relaxed);
            if number >= count {
                break;
            }
            let seed = options.seed.wrapping_add(number);
            match run_seed(options, seed)? {
                true => tally.lock().passed += 1,
                false => tally.lock().failed.push(seed),
            }
        }
        Ok(())
    };
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    std::thread::scope(|scope| {
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        (workers.into_iter()).try_for_each(|worker| worker.join().expect("it only starts programs"))
    })?;
    let Tally { passed, mut failed } = tally.into_inner();
    let (faults, seconds) = (passed * options.faults as u64, start.elapsed().as_secs());
    println!("{passed} seeds passed, with {faults} faults, in {seconds} s");
    if failed.is_empty() {
        return Ok(ExitCode::SUCCESS);
    }
    failed.sort_unstable();
    println!("these seeds failed: {failed:?}");
    Ok(ExitCode::FAILURE)
}

fn run_seed(options: &Options, seed: u64) -> io::Result<bool> {
    // A build that replaces the program meanwhile must not change what runs.
    let mut command = Command::new("/proc/self/exe");
    command.arg(format!("--seed={seed}"));
    command.arg(format!("--faults={}", options.faults));
    command.args(options.kinds.iter().map(|kind| format!("--kinds={kind}")));
    command.args(options.case.iter().map(|case| format!("--case={case}")));
    let ended = command.output()?;
    let text = String::from_utf8_lossy(&ended.stdout) + String::from_utf8_lossy(&ended.stderr);
    match ended.status.code() {
        Some(0 | 1) => print!("{text}"),
        _ => println!("{text}seed {seed} FAILED: it ended with {}", ended.status),
    }
    Ok(ended.status.success())
}
