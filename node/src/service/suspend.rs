//! Notices that the machine has been suspended. `Instant` stands still meanwhile, so every lease,
//! deadline and sign of life in memory then looks younger than it is.

use std::time::{Duration, Instant};

/// Less than the margin that leases allow for clocks.
const NEGLIGIBLE: Duration = Duration::from_millis(50);

pub struct SuspendWatch {
    awake: Instant,
    since_boot: Duration,
}

impl SuspendWatch {
    /// The clocks are read in an order in which a delay between the two cannot pass for a suspend.
    pub fn start() -> Self {
        Self {
            awake: Instant::now(),
            since_boot: since_boot(),
        }
    }

    pub fn was_suspended(&self) -> bool {
        let passed = since_boot().saturating_sub(self.since_boot);
        passed > self.awake.elapsed() + NEGLIGIBLE
    }
}

fn since_boot() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: it writes only to `time`. Every Linux has this clock, so it does not fail.
    unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
