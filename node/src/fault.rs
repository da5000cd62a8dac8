//! Switches that break a node on purpose, so that tests can show that they would notice.
//!
//! A debug build takes one from `RDFS_FAULT`. A release build has none: [`is_on`] is always false.

use rustix::process::{Signal, getpid, kill_process};

/// Acknowledges writes without syncing them.
pub const NO_SYNC: &str = "no-sync";
/// Acknowledges changes to the database without syncing its write-ahead log.
pub const NO_WAL_SYNC: &str = "no-wal-sync";
/// Acknowledges a block without syncing its file.
pub const NO_BLOCK_SYNC: &str = "no-block-sync";
/// Acknowledges a block without syncing the directory that names it.
pub const NO_DIRECTORY_SYNC: &str = "no-directory-sync";
/// Frees a silent mount's locks, but goes on accepting its writes.
pub const NO_FENCING: &str = "no-fencing";

/// Changes an inode without asking for the other mounts' leases on it.
pub const NO_RECALL: &str = "no-recall";
/// Deletes a copy even if it was stored again after the order to drop it.
pub const DROP_ANY_GENERATION: &str = "drop-any-generation";
/// Lets a disk from before a recovery rejoin with its old tables, as release 1 would.
pub const OLD_DISK_REJOINS: &str = "old-disk-rejoins";
/// Changes a file's extents without saving them for the snapshots.
pub const NO_SAVED_EXTENTS: &str = "no-saved-extents";
/// Takes a snapshot without the work that mounts have written behind.
pub const NO_SNAPSHOT_RECALL: &str = "no-snapshot-recall";
/// Takes a snapshot while other shards' new transactions get in.
pub const NO_SNAPSHOT_SEAL: &str = "no-snapshot-seal";
/// Founds the cluster as release 1 would.
pub const FOUND_AT_LEVEL_1: &str = "found-at-level-1";

#[cfg(debug_assertions)]
pub fn is_on(switch: &str) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("RDFS_FAULT").ok());
    CHOSEN.as_deref() == Some(switch)
}

#[cfg(not(debug_assertions))]
pub const fn is_on(_switch: &str) -> bool {
    false
}

/// Dies here as by `kill -9`, if the switch of that name is on.
pub fn crash_point(switch: &str) {
    if is_on(switch) {
        // A process may always signal itself.
        let _ = kill_process(getpid(), Signal::KILL);
    }
}
