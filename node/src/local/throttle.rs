//! Holds a node's background sending to its share of streams and bytes.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::ids::DiskId;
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
    streams: watch::Sender<Streams>,
    pace: Mutex<Pace>,
}

#[derive(Default)]
struct Pace {
    next_slot: Option<Instant>,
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
        let slot = self.next_slot.map_or(now, |slot| slot.max(now));
        self.next_slot = Some(slot + Duration::from_secs_f64(bytes as f64 / rate as f64));
        slot
    }
}

/// By receiver, how many streams are open, and how many wait.
#[derive(Default)]
struct Streams(BTreeMap<DiskId, (usize, usize)>);

impl Streams {
    /// The receiver with the fewest goes first. Streams that crowd onto some leave the others' links idle.
    fn try_open(&mut self, to: DiskId, limit: usize) -> bool {
        let total: usize = self.0.values().map(|(open, _)| open).sum();
        let fewest = self
            .0
            .values()
            .filter(|(_, waiting)| *waiting > 0)
            .map(|(open, _)| *open)
            .min();
        let due = self
            .0
            .get_mut(&to)
            .filter(|(open, _)| total < limit && Some(*open) == fewest);
        due.map(|(open, waiting)| (*open, *waiting) = (*open + 1, *waiting - 1))
            .is_some()
    }
}

pub struct StreamPermit<'a> {
    streams: &'a watch::Sender<Streams>,
    to: DiskId,
    is_open: bool,
}

impl Drop for StreamPermit<'_> {
    fn drop(&mut self) {
        self.streams.send_modify(|Streams(streams)| {
            if let Some((open, waiting)) = streams.get_mut(&self.to) {
                *(if self.is_open { open } else { waiting }) -= 1;
            }
            streams.retain(|_, counts| *counts != (0, 0));
        });
    }
}

impl Throttle {
    pub fn note_foreground(&self) {
        self.pace.lock().foreground = Some(Instant::now());
    }

    pub async fn stream(&self, to: DiskId, limit: usize) -> StreamPermit<'_> {
        let mut changes = self.streams.subscribe();
        self.streams
            .send_modify(|streams| streams.0.entry(to).or_default().1 += 1);
        let mut permit = StreamPermit {
            streams: &self.streams,
            to,
            is_open: false,
        };
        while !self
            .streams
            .send_if_modified(|streams| streams.try_open(to, limit))
        {
            // The sender is ours, so this cannot fail.
            let _ = changes.changed().await;
        }
        permit.is_open = true;
        permit
    }

    pub async fn admit(&self, bytes: usize, rate: Option<NonZeroU64>) {
        let slot = self.pace.lock().book(bytes as u64, rate, Instant::now());
        sleep_until(slot.into()).await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn sending_keeps_to_the_rate_and_slows_while_mounts_are_busy() {
        let (now, rate, mut pace) = (Instant::now(), NonZeroU64::new(400), Pace::default());
        let mut slots = vec![pace.book(400, rate, now), pace.book(400, rate, now)];
        pace.foreground = Some(now);
        slots.extend([pace.book(400, rate, now), pace.book(400, rate, now)]);
        assert_eq!(
            slots,
            [0, 1, 2, 6].map(|seconds| now + Duration::from_secs(seconds))
        );
        assert_eq!(Pace::default().book(1 << 30, None, now), now);
    }

    #[test]
    fn a_free_stream_goes_to_the_receiver_that_has_fewest() {
        let (throttle, [busy, idle]) = (Throttle::default(), [1, 2].map(DiskId));
        let [first, _second] = [busy; 2].map(|to| throttle.stream(to, 2).now_or_never().unwrap());
        let [mut again, mut other] = [busy, idle].map(|to| Box::pin(throttle.stream(to, 2)));
        assert!((&mut again).now_or_never().is_none() && (&mut other).now_or_never().is_none());
        drop(first);
        assert!((&mut again).now_or_never().is_none());
        drop(other.now_or_never().unwrap());
        assert!(again.now_or_never().is_some());
    }
}
