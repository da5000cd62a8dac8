//! A shared tick, the *beat*, for all of a process's periodic work. Waking a thread costs far more
//! than the check that it then makes, so an idle process wakes once for all checks, and their
//! messages share packets.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::{Instant, sleep_until};

pub const BEAT: Duration = Duration::from_millis(300);

/// Aligned to the wall clock, so that machines with the same time send their messages when the
/// receivers are awake anyway.
static ORIGIN: LazyLock<Instant> = LazyLock::new(|| {
    let wall = SystemTime::now().duration_since(UNIX_EPOCH);
    let now = Instant::now();
    now.checked_sub(past_the_beat(wall.unwrap_or_default()))
        .unwrap_or(now)
});

fn past_the_beat(elapsed: Duration) -> Duration {
    Duration::from_nanos((elapsed.as_nanos() % BEAT.as_nanos()) as u64)
}

/// The beat that is nearest to `moment`.
pub fn nearest(moment: Instant) -> Instant {
    let origin = *ORIGIN;
    let late = (moment + BEAT / 2).saturating_duration_since(origin);
    origin + (late - past_the_beat(late))
}

/// The beat to wake on, to wait for about `period`. It is never in the past.
pub fn after(period: Duration) -> Instant {
    nearest(Instant::now() + period.max(BEAT / 2))
}

/// Sleeps for about `period`: up to half a beat more, or less.
pub async fn nap(period: Duration) {
    sleep_until(after(period)).await;
}

pub async fn next() {
    nap(Duration::ZERO).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_moment_has_a_beat_within_half_a_beat() {
        let (first, mut random) = (after(BEAT), fastrand::Rng::with_seed(1));
        for _ in 0..1000 {
            let moment = first + Duration::from_micros(random.u64(..10_000_000_000));
            let beat = nearest(moment);
            assert_eq!((beat - first).as_nanos() % BEAT.as_nanos(), 0);
            assert!(beat.max(moment) - beat.min(moment) <= BEAT / 2);
        }
    }

    #[test]
    fn even_the_shortest_nap_ends_in_the_future() {
        let now = Instant::now();
        assert!(after(Duration::ZERO) >= now);
    }
}
