//! The background work that is under way, and how far it has come.

use serde::Serialize;

use crate::map::{ClusterMap, NodeInfo, Standing};
use crate::wire::{Backlog, NodeReport, ShardReport};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "&str")]
pub enum JobKind {
    Shift,
    Reflection,
    Repair,
    Drain,
    Rebalance,
    Scrub,
}

impl JobKind {
    pub const ALL: [Self; 6] = [
        Self::Shift,
        Self::Reflection,
        Self::Repair,
        Self::Drain,
        Self::Rebalance,
        Self::Scrub,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Shift => "shift",
            Self::Reflection => "reflection",
            Self::Repair => "repair",
            Self::Drain => "drain",
            Self::Rebalance => "rebalance",
            Self::Scrub => "scrub",
        }
    }
}

impl From<JobKind> for &str {
    fn from(kind: JobKind) -> Self {
        kind.name()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Job {
    pub kind: JobKind,
    pub done: u64,
    pub total: u64,
    /// What those two count.
    pub unit: &'static str,
    /// For people.
    pub detail: String,
}

impl Job {
    /// `peak` is the most that was ever seen to be left, which may lag behind `left`.
    fn new(kind: JobKind, left: u64, peak: u64, detail: String) -> Self {
        Self {
            kind,
            done: peak.saturating_sub(left),
            total: peak.max(left),
            unit: match kind {
                JobKind::Shift => "nodes",
                JobKind::Reflection => "copies",
                JobKind::Repair | JobKind::Drain | JobKind::Rebalance => "blocks",
                JobKind::Scrub => "shards",
            },
            detail,
        }
    }
}

/// The reports of those that answered.
struct Facts<'a> {
    map: &'a ClusterMap,
    nodes: Vec<&'a NodeReport>,
    shards: Vec<&'a ShardReport>,
}

pub(super) fn running(
    map: &ClusterMap,
    nodes: &[Option<NodeReport>],
    shards: &[Option<ShardReport>],
) -> Vec<Job> {
    let facts = Facts {
        map,
        nodes: nodes.iter().flatten().collect(),
        shards: shards.iter().flatten().collect(),
    };
    let jobs = [
        facts.shift(),
        facts.reflection(),
        facts.repair(),
        facts.drain(),
        facts.rebalance(),
        facts.scrub(),
    ];
    jobs.into_iter().flatten().collect()
}

fn sum(counts: impl Iterator<Item = u64>) -> u64 {
    counts.fold(0, u64::saturating_add)
}

fn names<'a>(nodes: impl Iterator<Item = &'a NodeInfo>) -> String {
    Vec::from_iter(nodes.map(|node| &*node.name)).join(", ")
}

impl Facts<'_> {
    fn peak(&self, of: fn(Backlog) -> u64) -> u64 {
        let details = (self.nodes.iter()).filter_map(|node| node.metrics.details.as_ref());
        details.map(|details| of(details.peaks)).max().unwrap_or(0)
    }

    fn draining(&self) -> impl Iterator<Item = &NodeInfo> {
        (self.map.present_nodes()).filter(|node| node.standing == Standing::Draining)
    }

    /// A shard that reflects gives its whole gear log as the copies to make.
    fn is_reflecting(&self, shard: &ShardReport) -> bool {
        shard.offloaded > 0
            && shard.blocks_to_copy == shard.offloaded
            && (self.map.awake_nodes()).any(|node| node.gear > self.map.low_gear())
    }

    fn shift(&self) -> Option<Job> {
        let shifting = || self.map.present_nodes().filter(|node| node.is_shifting());
        let since = |node: &NodeInfo| (node.power_since.seconds, node.power_since.nanos);
        let start = shifting().map(since).min()?;
        let all = self.map.present_nodes().filter(|node| since(node) >= start);
        let (gear, awaited) = (self.map.gear(), names(shifting()));
        Some(Job::new(
            JobKind::Shift,
            shifting().count() as u64,
            all.count() as u64,
            format!("to gear {gear}; waiting for {awaited}"),
        ))
    }

    fn reflection(&self) -> Option<Job> {
        let reflecting = self.shards.iter().filter(|shard| self.is_reflecting(shard));
        let left = sum(reflecting.map(|shard| shard.offloaded));
        let done = sum((self.shards.iter().map(|shard| shard.reflection))
            .filter(|reflection| reflection.shift_version == self.map.shift_version)
            .map(|reflection| reflection.blocks));
        let detail = "copying blocks to the nodes that were asleep when they were written";
        let total = left.saturating_add(done);
        (left > 0).then(|| Job::new(JobKind::Reflection, left, total, detail.into()))
    }

    fn repair(&self) -> Option<Job> {
        // The shards count a drain's copies in the same figure.
        let is_drain = self.draining().next().is_some()
            && self.shards.iter().all(|shard| shard.degraded_blocks == 0);
        let others = (self.shards.iter()).filter(|shard| !self.is_reflecting(shard));
        let mut left = sum(others.map(|shard| shard.blocks_to_copy));
        if self.shards.iter().any(|shard| self.is_reflecting(shard)) {
            // Its gear log hides its repairs, which leaves the nodes' slightly older count.
            left = left.max(sum(self
                .nodes
                .iter()
                .map(|node| node.metrics.blocks_to_copy)));
        }
        // The work of a silent shard must not read as done.
        let peak = if self.shards.len() < self.map.shards.len() {
            0
        } else {
            self.peak(|peaks| peaks.repair)
        };
        let detail = "making missing copies";
        (left > 0 && !is_drain).then(|| Job::new(JobKind::Repair, left, peak, detail.into()))
    }

    fn drain(&self) -> Option<Job> {
        self.draining().next()?;
        let is_draining =
            |report: &NodeReport| self.draining().any(|node| node.disk == report.disk);
        let reports = self.nodes.iter().filter(|report| is_draining(report));
        // What a silent node still holds is unknown, and must not read as done.
        let peak = if reports.clone().count() == self.draining().count() {
            self.peak(|peaks| peaks.drain)
        } else {
            0
        };
        Some(Job::new(
            JobKind::Drain,
            sum(reports.map(|report| report.blocks)),
            peak,
            format!("emptying {}", names(self.draining())),
        ))
    }

    fn rebalance(&self) -> Option<Job> {
        let left = sum(self.nodes.iter().map(|node| node.blocks_to_rebalance));
        let (peak, detail) = (
            self.peak(|peaks| peaks.rebalance),
            "moving blocks so that the nodes are equally full",
        );
        (self.map.rebalancing).then(|| Job::new(JobKind::Rebalance, left, peak, detail.into()))
    }

    fn scrub(&self) -> Option<Job> {
        let left = self.shards.iter().filter(|shard| shard.scrubbing).count() as u64;
        let (all, detail) = (self.shards.len() as u64, "reading every copy");
        (left > 0).then(|| Job::new(JobKind::Scrub, left, all, detail.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::{DiskId, NodeId};
    use crate::map::{FoundingNode, Power};
    use crate::wire::{Details, NodeMetrics, Reflection};

    /// Node `n` is in gear `n`.
    fn map() -> ClusterMap {
        let node = |id: u8| {
            let node = FoundingNode {
                name: format!("n{id}"),
                address: "host".parse().unwrap(),
                rack: String::new(),
                gear: id,
                capacity: None,
                watts: None,
            };
            NodeInfo::new(DiskId::new(NodeId(id.into()), 0), node)
        };
        ClusterMap {
            nodes: (1..=3).map(node).collect(),
            ..ClusterMap::default()
        }
    }

    fn progress(map: &ClusterMap, shards: &[ShardReport]) -> Vec<(&'static str, u64, u64)> {
        let details = Details {
            peaks: Backlog {
                repair: 50,
                drain: 30,
                rebalance: 0,
            },
            ..Details::default()
        };
        let report = NodeReport {
            disk: map.nodes[0].disk,
            blocks: 10,
            metrics: NodeMetrics {
                details: Some(details.into()),
                blocks_to_copy: 45,
                ..NodeMetrics::default()
            },
            ..NodeReport::default()
        };
        let shards: Vec<_> = shards.iter().cloned().map(Some).collect();
        let jobs = running(map, &[Some(report)], &shards).into_iter();
        jobs.map(|job| (job.kind.name(), job.done, job.total))
            .collect()
    }

    fn copying(blocks_to_copy: u64) -> ShardReport {
        ShardReport {
            blocks_to_copy,
            ..ShardReport::default()
        }
    }

    #[test]
    fn copies_count_towards_the_job_that_makes_them() {
        let mut map = map();
        assert_eq!(progress(&map, &[copying(0)]), []);
        assert_eq!(progress(&map, &[copying(20)]), [("repair", 30, 50)]);
        let reflecting = ShardReport {
            offloaded: 4,
            reflection: Reflection {
                blocks: 6,
                ..Reflection::default()
            },
            ..copying(4)
        };
        assert_eq!(
            progress(&map, &[copying(20), reflecting]),
            [("reflection", 6, 10), ("repair", 5, 50)]
        );
        map.nodes[0].standing = Standing::Draining;
        assert_eq!(progress(&map, &[copying(10)]), [("drain", 20, 30)]);
    }

    #[test]
    fn a_shift_counts_only_the_nodes_that_it_moves() {
        let mut map = map();
        map.nodes[1].power_since.seconds = 12;
        (map.nodes[2].power, map.nodes[2].power_since.seconds) = (Power::Settling, 10);
        assert_eq!(progress(&map, &[]), [("shift", 1, 2)]);
    }
}
