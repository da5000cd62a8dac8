//! When a replica may stand for election, beyond Raft's own timers.
//!
//! Every election that a timer starts begins with a pre-vote, so a replica that sends none does not
//! stand. A group's only voter needs no pre-vote, and is never held back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::timing::{MAX_POSTPONEMENT, SYNCS_PER_ELECTION_STEP};

/// Set for good once the node has begun to stop. All of its replicas share it.
#[derive(Clone, Default)]
pub struct Leaving(Arc<AtomicBool>);

impl Leaving {
    pub fn begin(&self) {
        self.0.store(true, SeqCst);
    }

    pub fn has_begun(&self) -> bool {
        self.0.load(SeqCst)
    }
}

/// Holds this replica's next campaign back while an election waits for slow disks.
///
/// A replica answers nothing while it syncs a vote. If that takes longer than the election timeout,
/// each election would be overtaken by the next, and none would ever finish.
#[derive(Default)]
pub struct Postponement(Mutex<Option<Instant>>);

impl Postponement {
    /// Call it at each step of an election. It assumes that the other disks are as slow as ours.
    pub fn renew(&self, sync_time: Duration) {
        let wait = sync_time.saturating_mul(SYNCS_PER_ELECTION_STEP);
        *self.0.lock() = Some(Instant::now() + wait.min(MAX_POSTPONEMENT));
    }

    pub fn is_in_force(&self) -> bool {
        self.0.lock().is_some_and(|end| Instant::now() < end)
    }
}
