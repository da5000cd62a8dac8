//! Real nodes and real mounts for tests. Everything here panics on failure, and cleans up after
//! itself whether the test passes, fails or hangs.
//!
//! `RDFS_TEST_BINARY` names another build to test. `RDFS_TEST_KEEP` keeps a failed test's files.

#![allow(dead_code, unused_imports, reason = "each test binary uses a part")]

mod cluster;
mod command;
mod mount;
mod network;
mod process;
mod sandbox;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use cluster::Cluster;
pub use command::{Refused, Run};
pub use mount::Mount;
pub use process::Process;
pub use sandbox::Sandbox;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Far more than anything needs, so that only a fault, never a busy machine, uses it up.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `holds`. `what` completes "gave up waiting until".
#[track_caller]
pub fn eventually(what: &str, holds: impl FnMut() -> bool) {
    assert!(within(PATIENCE, holds), "gave up waiting until {what}");
}

fn within(patience: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(5));
    while !holds() {
        if start.elapsed() >= patience {
            return false;
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(200));
    }
    true
}

/// An environment variable, of which an empty one counts as unset.
pub fn variable(name: &str, default: &str) -> String {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty());
    value.unwrap_or_else(|| default.into())
}

/// The same bytes for the same seed.
pub fn blob(size: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn write_synced(path: impl AsRef<Path>, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    file.write_all(bytes).unwrap();
    file.sync_all().unwrap();
}

/// Unlike `assert_eq`, does not print megabytes.
#[track_caller]
pub fn assert_holds(path: impl AsRef<Path>, wanted: &[u8]) {
    let shown = path.as_ref().display();
    let found = fs::read(&path).unwrap_or_else(|error| panic!("cannot read {shown}: {error}"));
    assert_eq!(found.len(), wanted.len(), "the size of {shown}");
    let wrong = found.iter().zip(wanted).position(|(a, b)| a != b);
    assert_eq!(wrong, None, "the first wrong byte of {shown}");
}

/// All regular files below `directory`, which may be changing.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => files.extend(files_under(&entry.path())),
            Ok(kind) if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort();
    files
}
