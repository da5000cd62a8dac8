//! The time, counting any suspend of this machine.
//!
//! The standard `Instant` stands still during a suspend, while other machines' clocks run on. A
//! mount or a leader that used it would wake up trusting leases that have long gone to others.

use std::ops::{Add, Sub};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant {
    since_boot: Duration,
}

impl Instant {
    pub fn now() -> Self {
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: `time` outlives the call, which cannot fail for this clock.
        unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
        Self {
            since_boot: Duration::new(time.tv_sec as u64, time.tv_nsec as u32),
        }
    }

    pub fn elapsed(self) -> Duration {
        Self::now() - self
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self {
            since_boot: self.since_boot.saturating_add(time),
        }
    }
}

/// Saturates at the time of boot.
impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, time: Duration) -> Self {
        Self {
            since_boot: self.since_boot.saturating_sub(time),
        }
    }
}

/// Zero if `earlier` is later.
impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.since_boot.saturating_sub(earlier.since_boot)
    }
}

/// For a timer. It never fires early, but a suspend delays it.
impl From<Instant> for tokio::time::Instant {
    fn from(deadline: Instant) -> Self {
        Self::now() + (deadline - Instant::now())
    }
}
