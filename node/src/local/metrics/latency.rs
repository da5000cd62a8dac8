//! How long one kind of request takes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rdfs_common::wire::{LATENCY_BOUNDS_MICROS, Tally};

#[derive(Default)]
pub struct Latencies {
    buckets: [AtomicU64; LATENCY_BOUNDS_MICROS.len() + 1],
    micros: AtomicU64,
}

impl Latencies {
    pub fn note(&self, latency: Duration) {
        let micros = latency.as_micros() as u64;
        let bucket = LATENCY_BOUNDS_MICROS.partition_point(|bound| *bound < micros);
        self.buckets[bucket].fetch_add(1, Relaxed);
        self.micros.fetch_add(micros, Relaxed);
    }

    pub fn buckets(&self) -> Vec<u64> {
        self.counts().collect()
    }

    pub fn tally(&self) -> Tally {
        Tally {
            count: self.counts().sum(),
            micros: self.micros.load(Relaxed),
        }
    }

    fn counts(&self) -> impl Iterator<Item = u64> {
        self.buckets.iter().map(|count| count.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_bound_and_the_last_takes_the_rest() {
        let latencies = Latencies::default();
        for micros in [0, 100, 101, 3_600_000_000] {
            latencies.note(Duration::from_micros(micros));
        }
        let buckets = latencies.buckets();
        assert_eq!((buckets[0], buckets[1], buckets.last()), (2, 1, Some(&1)));
        assert_eq!(latencies.tally().count, 4);
    }
}
