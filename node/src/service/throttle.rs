//! Holds a node's background sending to its share of streams and bytes.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::limits::MIB;
use tokio::sync::watch;
use tokio::time::sleep_until;

/// A node counts as busy for this long after a mount has read or written a block on it.
const BUSY_SPELL: Duration = Duration::from_secs(1);
/// A busy node sends at this fraction of its rate.
const BUSY_DIVISOR: u64 = 4;
const BUSY_RATE_WITHOUT_LIMIT: u64 = 64 * MIB as u64;

#[derive(Default)]
pub struct Throttle {
    streams: watch::Sender<usize>,
    pace: Mutex<Pace>,
}

#[derive(Default)]
struct Pace {
    next_turn: Option<Instant>,
    foreground: Option<Instant>,
}

impl Pace {
    /// When `bytes` more may be sent.
    fn book(&mut self, bytes: u64, rate: Option<NonZeroU64>, now: Instant) -> Instant {
        let rate = match (
            self.foreground.is_some_and(|when| now < when + BUSY_SPELL),
            rate,
        ) {
            (false, None) => return now,
            (false, Some(rate)) => rate.get(),
            (true, None) => BUSY_RATE_WITHOUT_LIMIT,
            (true, Some(rate)) => rate.get().div_ceil(BUSY_DIVISOR),
        };
        let turn = self.next_turn.map_or(now, |turn| turn.max(now));
        self.next_turn = Some(turn + Duration::from_secs_f64(bytes as f64 / rate as f64));
        turn
    }
}

pub struct StreamTurn<'a>(&'a watch::Sender<usize>);

impl Drop for StreamTurn<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|streams| *streams -= 1);
    }
}

impl Throttle {
    pub fn note_foreground(&self) {
        self.pace.lock().foreground = Some(Instant::now());
    }

    pub async fn stream(&self, limit: usize) -> StreamTurn<'_> {
        let mut changes = self.streams.subscribe();
        let take = |streams: &mut usize| {
            let free = *streams < limit;
            *streams += usize::from(free);
            free
        };
        while !self.streams.send_if_modified(take) {
            // The sender is ours, so this cannot fail.
            let _ = changes.changed().await;
        }
        StreamTurn(&self.streams)
    }

    pub async fn admit(&self, bytes: usize, rate: Option<NonZeroU64>) {
        let turn = self.pace.lock().book(bytes as u64, rate, Instant::now());
        sleep_until(turn.into()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sending_keeps_to_the_rate_and_slows_while_mounts_are_busy() {
        let (now, rate, mut pace) = (Instant::now(), NonZeroU64::new(400), Pace::default());
        let mut turns = vec![pace.book(400, rate, now), pace.book(400, rate, now)];
        pace.foreground = Some(now);
        turns.extend([pace.book(400, rate, now), pace.book(400, rate, now)]);
        assert_eq!(
            turns,
            [0, 1, 2, 6].map(|seconds| now + Duration::from_secs(seconds))
        );
        assert_eq!(Pace::default().book(1 << 30, None, now), now);
    }
}
