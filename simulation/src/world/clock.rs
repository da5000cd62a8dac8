//! True time, and each machine's own clocks.

use std::cell::Cell;
use std::time::Duration;

/// When every simulation begins: the start of 2027.
const START_OF_WALL_TIME: Duration = Duration::from_secs(1_798_761_600);
const MILLION: u128 = 1_000_000;

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// The true time since the simulation began.
pub fn now() -> Duration {
    NOW.get()
}

pub(super) fn advance_to(time: Duration) {
    NOW.set(time.max(NOW.get()));
}

#[derive(Clone, Copy, Debug)]
pub struct Readings {
    pub since_boot: Duration,
    /// It stands still during a suspend.
    pub awake: Duration,
    pub wall: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// The true time at which `readings` were taken.
    read_at: Duration,
    readings: Readings,
    /// Its microseconds in a true second.
    rate: u128,
    is_suspended: bool,
}

impl Clock {
    pub(super) fn new(uptime: Duration) -> Self {
        Self {
            read_at: now(),
            readings: Readings {
                since_boot: uptime,
                awake: uptime,
                wall: START_OF_WALL_TIME + now(),
            },
            rate: MILLION,
            is_suspended: false,
        }
    }

    pub(super) fn read(&self) -> Readings {
        let passed = scale(now() - self.read_at, self.rate, MILLION);
        let awake = if self.is_suspended {
            Duration::ZERO
        } else {
            passed
        };
        Readings {
            since_boot: self.readings.since_boot + passed,
            awake: self.readings.awake + awake,
            wall: self.readings.wall + passed,
        }
    }

    /// The true time in which at least `time` passes on this clock.
    pub(super) fn true_length(&self, time: Duration) -> Duration {
        scale(time, MILLION, self.rate) + Duration::from_nanos(2)
    }

    /// Above 0 it runs fast.
    pub fn set_drift(&mut self, parts_per_million: i32) {
        self.note_readings();
        self.rate = MILLION.saturating_add_signed(parts_per_million.into());
    }

    /// Sets the wall clock this far from the true time.
    pub fn set_wall_error(&mut self, milliseconds: i64) {
        self.note_readings();
        let right = START_OF_WALL_TIME + now();
        let error = Duration::from_millis(milliseconds.unsigned_abs());
        self.readings.wall = if milliseconds < 0 {
            right - error
        } else {
            right + error
        };
    }

    pub(super) fn set_suspended(&mut self, is_suspended: bool) {
        self.note_readings();
        self.is_suspended = is_suspended;
    }

    fn note_readings(&mut self) {
        (self.readings, self.read_at) = (self.read(), now());
    }
}

fn scale(time: Duration, times: u128, over: u128) -> Duration {
    Duration::from_nanos((time.as_nanos() * times / over) as u64)
}
