//! Notices that the machine has been suspended. `Instant` stands still meanwhile, so every lease,
//! deadline and sign of life in memory then looks younger than it is.

use std::time::{Duration, Instant};

use rdfs_common::clock;

/// Less than the margin that leases allow for clocks.
const NEGLIGIBLE: Duration = Duration::from_millis(50);

pub struct SuspendWatch {
    awake: Instant,
    started: clock::Instant,
}

impl SuspendWatch {
    /// The clocks are read in an order in which a delay between the two cannot pass for a suspend.
    pub fn start() -> Self {
        Self {
            awake: Instant::now(),
            started: clock::Instant::now(),
        }
    }

    pub fn was_suspended(&self) -> bool {
        self.started.elapsed() > self.awake.elapsed() + NEGLIGIBLE
    }
}
