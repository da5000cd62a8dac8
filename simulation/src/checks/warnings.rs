//! Some log lines tell of a fault in rdfs, even if it got over it.

use std::cell::Cell;
use std::time::Duration;

use rdfs_simulation::now;

use crate::history;

const NEVER: [&str; 7] = [
    "unexpected result",
    "a node refused a request",
    "cannot open a session",
    "cannot keep leases",
    "a rebuilt fragment is not what was stored",
    "afresh from the other nodes",
    "holds another file system",
];

thread_local! {
    /// Fences that have a reason, and that no mount has met yet.
    static JUST_FENCES: Cell<u32> = const { Cell::new(0) };
    static LAST_FENCE_MET: Cell<Option<Duration>> = const { Cell::new(None) };
}

pub fn judge(speaker: &str, line: &str) {
    if NEVER.iter().any(|words| line.contains(words)) {
        history::violate(format_args!("{speaker} logs:{line}"));
    } else if line.contains("fencing a mount that has gone silent") {
        expect_fences(1);
    } else if line.contains("this mount was fenced") {
        LAST_FENCE_MET.set(Some(now()));
        match JUST_FENCES.get().checked_sub(1) {
            Some(left) => JUST_FENCES.set(left),
            // As when a shard refuses what a mount has written behind.
            None => {
                _ = history::violate(format_args!(
                    "{speaker} was fenced, and had not been silent"
                ))
            }
        }
    }
}

pub fn expect_fences(count: u32) {
    JUST_FENCES.set(JUST_FENCES.get() + count);
}

/// Whether a mount has found out since then that it was fenced.
pub fn was_fence_met_since(time: Duration) -> bool {
    LAST_FENCE_MET.get().is_some_and(|last| last >= time)
}
