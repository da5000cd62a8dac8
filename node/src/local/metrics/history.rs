//! The cluster's last few minutes, in memory, as pings have told them.

use std::collections::{HashMap, VecDeque};

use rdfs_common::ids::NodeId;
use rdfs_common::wire::{Backlog, NodeMetrics, Sample, Tally, Traffic};

const INTERVAL_MILLIS: u64 = 2000;
const MAX_SAMPLES: usize = 300;

#[derive(Default)]
pub struct History {
    due_millis: u64,
    /// Each node's uptime and counts at the last sample.
    last: HashMap<NodeId, (u64, Traffic)>,
    samples: VecDeque<Sample>,
    peaks: Backlog,
}

impl History {
    /// True for one caller an interval.
    pub fn take_turn(&mut self, uptime_millis: u64) -> bool {
        let is_due = uptime_millis >= self.due_millis;
        if is_due {
            self.due_millis = uptime_millis + INTERVAL_MILLIS;
        }
        is_due
    }

    pub fn note_backlog(&mut self, left: Backlog) {
        let peak = |peak: u64, left: u64| if left == 0 { 0 } else { peak.max(left) };
        self.peaks = Backlog {
            repair: peak(self.peaks.repair, left.repair),
            drain: peak(self.peaks.drain, left.drain),
            rebalance: peak(self.peaks.rebalance, left.rebalance),
        };
    }

    pub fn note_traffic<'a>(
        &mut self,
        uptime_millis: u64,
        nodes: impl Iterator<Item = (NodeId, &'a NodeMetrics)>,
    ) {
        let last = std::mem::take(&mut self.last);
        let (mut read, mut written) = (0.0, 0.0);
        let (mut lookups, mut changes) = (Tally::default(), Tally::default());
        for (node, metrics) in nodes {
            let now = metrics.traffic;
            self.last.insert(node, (metrics.uptime_millis, now));
            // One that has restarted counts from zero again, and sits this sample out.
            let Some((then, before)) =
                (last.get(&node)).filter(|(then, _)| *then < metrics.uptime_millis)
            else {
                continue;
            };
            // By the node's own clock, so that a late ping makes no spike.
            let seconds = (metrics.uptime_millis - then) as f64 / 1000.0;
            read += now.read_bytes.saturating_sub(before.read_bytes) as f64 / seconds;
            written += now.written_bytes.saturating_sub(before.written_bytes) as f64 / seconds;
            add_rise(&mut lookups, before.lookups, now.lookups);
            add_rise(&mut changes, before.changes, now.changes);
        }
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample {
            uptime_millis,
            read_bytes_per_second: read as u64,
            written_bytes_per_second: written as u64,
            lookup_micros: lookups.micros.checked_div(lookups.count),
            change_micros: changes.micros.checked_div(changes.count),
        });
    }

    pub fn peaks(&self) -> Backlog {
        self.peaks
    }

    pub fn samples(&self) -> impl Iterator<Item = Sample> {
        self.samples.iter().copied()
    }
}

fn add_rise(total: &mut Tally, before: Tally, now: Tally) {
    total.count = (total.count).saturating_add(now.count.saturating_sub(before.count));
    total.micros = (total.micros).saturating_add(now.micros.saturating_sub(before.micros));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each node is its uptime in seconds and the bytes that it has read.
    fn rate_after(history: &mut History, nodes: [(u64, u64); 2]) -> u64 {
        let metrics = nodes.map(|(seconds, read_bytes)| NodeMetrics {
            uptime_millis: seconds * 1000,
            traffic: Traffic {
                read_bytes,
                ..Traffic::default()
            },
            ..NodeMetrics::default()
        });
        history.note_traffic(0, [NodeId(1), NodeId(2)].into_iter().zip(&metrics));
        history.samples().last().unwrap().read_bytes_per_second
    }

    #[test]
    fn rates_add_up_by_each_nodes_clock_and_a_restart_makes_no_spike() {
        let mut history = History::default();
        assert_eq!(rate_after(&mut history, [(10, 5000), (50, 9000)]), 0);
        assert_eq!(rate_after(&mut history, [(12, 5200), (53, 9030)]), 110);
        assert_eq!(rate_after(&mut history, [(14, 5400), (1, 99_999)]), 100);
    }

    #[test]
    fn the_history_is_bounded() {
        let mut history = History::default();
        for second in 0..2 * MAX_SAMPLES as u64 {
            rate_after(&mut history, [(second, 0); 2]);
        }
        assert_eq!(history.samples().count(), MAX_SAMPLES);
    }

    #[test]
    fn a_peak_lasts_as_long_as_its_job() {
        let mut history = History::default();
        let peaks = [5, 9, 2, 0, 3].map(|repair| {
            history.note_backlog(Backlog {
                repair,
                ..Backlog::default()
            });
            history.peaks().repair
        });
        assert_eq!(peaks, [5, 9, 9, 0, 3]);
    }
}
