//! The status for Prometheus. `rdfs_node_*` is of this node alone, so it adds up over all of them;
//! `rdfs_cluster_*` is the whole cluster as this node sees it. A figure that is not known has no
//! series, since 0 would be taken for the truth.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use rdfs_common::status::{Health, JobKind, NodeState, NodeStatus, Status};
use rdfs_common::wire::LATENCY_BOUNDS_MICROS;

use crate::output::plain;

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
struct Metrics {
    name: String,
    status: Option<Status>,
    counters: Counters,
}

/// These never fall. Prometheus would take a fall for a reset to 0, and report a false jump.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    surveys: u64,
    saved_joules: Rising,
    slept_seconds: Rising,
}

impl Counters {
    pub fn note_survey(&mut self, status: Option<&Status>) {
        self.surveys += 1;
        if let Some(Status { power, .. }) = status {
            self.saved_joules.follow(power.saved_watt_hours * 3600.0);
            self.slept_seconds.follow(power.saved_node_hours * 3600.0);
        }
    }
}

/// Adds up only the increases of an estimate, which falls when watts or a clock are corrected.
#[derive(Clone, Copy, Debug, Default)]
struct Rising {
    total: f64,
    last: f64,
}

impl Rising {
    fn follow(&mut self, estimate: f64) {
        self.total += (estimate - self.last).max(0.0);
        self.last = estimate;
    }
}

/// `status` is `None` if this node could not gather it.
pub fn render(name: &str, status: Option<Status>, counters: Counters) -> String {
    let mut registry = Registry::with_prefix("rdfs");
    registry.register_collector(Box::new(Metrics {
        name: name.into(),
        status,
        counters,
    }));
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = prometheus_text::encode(&mut text, &registry);
    text
}

fn label(key: &'static str, value: impl ToString) -> Labels {
    vec![(key, plain(&value.to_string()))]
}

struct Writer<'a>(DescriptorEncoder<'a>);

impl Writer<'_> {
    fn gauges(
        &mut self,
        name: &str,
        help: &str,
        values: impl IntoIterator<Item = (Labels, u64)>,
    ) -> fmt::Result {
        let mut family = self
            .0
            .encode_descriptor(name, help, None, MetricType::Gauge)?;
        (values.into_iter())
            .try_for_each(|(labels, value)| family.encode_family(&labels)?.encode_gauge(&value))
    }

    fn gauge(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        (self
            .0
            .encode_descriptor(name, help, None, MetricType::Gauge)?)
        .encode_gauge(&value)
    }

    fn counter(&mut self, name: &str, help: &str, value: f64) -> fmt::Result {
        (self
            .0
            .encode_descriptor(name, help, None, MetricType::Counter)?)
        .encode_counter::<NoLabelSet, _, u64>(&value, None)
    }

    fn node(&mut self, node: &NodeStatus) -> fmt::Result {
        let (metrics, traffic) = (&node.metrics, &node.metrics.traffic);
        for (name, help, value) in [
            (
                "node_uptime_seconds",
                "Time since the node started.",
                metrics.uptime_millis / 1000,
            ),
            (
                "node_blocks",
                "Block copies and fragments on this node.",
                node.blocks,
            ),
            (
                "node_block_bytes",
                "Size of the block copies and fragments on this node.",
                node.block_bytes,
            ),
            (
                "node_free_bytes",
                "Free space for blocks on this node.",
                node.free_bytes,
            ),
            (
                "node_disk_bytes",
                "Size of the file system that holds this node's data.",
                node.total_bytes,
            ),
            (
                "node_disk_failing",
                "1 if a write to this node's disk has recently failed.",
                node.failing.into(),
            ),
            (
                "node_reachable_nodes",
                "Nodes that this node can reach, itself included.",
                node.reachable as u64,
            ),
        ] {
            self.gauge(name, help, value)?;
        }
        self.counter(
            "node_read_bytes",
            "Block bytes served.",
            traffic.read_bytes as f64,
        )?;
        self.counter(
            "node_written_bytes",
            "New file data received.",
            traffic.written_bytes as f64,
        )?;

        let Some(details) = &metrics.details else {
            return Ok(());
        };
        let (name, help) = (
            "node_request_duration_seconds",
            "Time to serve mounts' metadata requests.",
        );
        let mut family = self
            .0
            .encode_descriptor(name, help, None, MetricType::Histogram)?;
        for (kind, tally, counts) in [
            ("lookup", traffic.lookups, &details.lookup_buckets),
            ("change", traffic.changes, &details.change_buckets),
        ] {
            let bounds = LATENCY_BOUNDS_MICROS
                .iter()
                .map(|&micros| micros as f64 / 1e6);
            let bounds = bounds.chain([f64::INFINITY]);
            let buckets: Vec<_> = bounds.zip(counts.iter().copied()).collect();
            let (sum, count) = (tally.micros as f64 / 1e6, counts.iter().sum());
            (family.encode_family(&label("kind", kind))?)
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        Ok(())
    }

    fn cluster(&mut self, status: &Status, counters: &Counters) -> fmt::Result {
        let Status {
            power, policies, ..
        } = status;
        for (name, help, value) in [
            (
                "cluster_survivable_failures",
                "Nodes that can fail at once with no data lost and no outage.",
                status.survives_failures as u64,
            ),
            (
                "cluster_warnings",
                "Warnings that `rdfs status` shows.",
                status.warnings.len() as u64,
            ),
            (
                "cluster_shards",
                "Shards of the namespace.",
                status.shards.len() as u64,
            ),
            (
                "cluster_leaderless_shards",
                "Shards that do not answer.",
                status.silent_shards().count() as u64,
            ),
            (
                "cluster_full",
                "1 while writes fail for lack of space.",
                status.full.into(),
            ),
            (
                "cluster_deadline_misses",
                "Blocks that missed their placement deadline, summed over the running nodes.",
                policies.deadline_misses,
            ),
            (
                "cluster_gear",
                "The gear that the cluster is in or is shifting to.",
                status.gear.into(),
            ),
            (
                "cluster_top_gear",
                "The gear with every node awake.",
                status.top_gear.into(),
            ),
            ("cluster_power_watts", "Estimated power draw.", power.watts),
            (
                "cluster_top_gear_power_watts",
                "Estimated power draw in top gear.",
                power.top_gear_watts,
            ),
        ] {
            self.gauge(name, help, value)?;
        }
        self.counter(
            "cluster_saved_joules",
            "Estimated energy saved by sleeping.",
            counters.saved_joules.total,
        )?;
        self.counter(
            "cluster_slept_seconds",
            "Time asleep, summed over all nodes.",
            counters.slept_seconds.total,
        )?;

        let in_state = |state| {
            status
                .nodes
                .iter()
                .filter(|node| node.state == state)
                .count()
        };
        let states =
            NodeState::ALL.map(|state| (label("state", state.name()), in_state(state) as u64));
        self.gauges("cluster_nodes", "Nodes in each state.", states)?;
        let down = status.nodes.iter().map(|node| {
            let labels = [
                label("node", &node.name),
                label("rack", &node.rack),
                label("gear", node.gear),
            ];
            (labels.concat(), u64::from(node.state == NodeState::Down))
        });
        self.gauges(
            "cluster_node_down",
            "1 if the node does not answer and is not asleep.",
            down,
        )
    }

    /// The figures that need every shard's answer.
    fn shards(&mut self, status: &Status) -> fmt::Result {
        let Status {
            blocks,
            space,
            policies,
            ..
        } = status;
        let if_complete = |count: u64| status.complete.then_some(count);
        // A partial count of damage is still enough to raise an alarm.
        let damage = |count: u64| (status.complete || count > 0).then_some(count);
        let entries = status.shards.iter().map(|shard| shard.entries);
        for (name, help, value) in [
            (
                "cluster_entries",
                "Directory entries.",
                if_complete(entries.fold(0, u64::saturating_add)),
            ),
            (
                "cluster_mounts",
                "Mounts that are connected.",
                if_complete(status.mounts.len() as u64),
            ),
            (
                "cluster_degraded_blocks",
                "Blocks with too few copies.",
                damage(blocks.degraded),
            ),
            (
                "cluster_lost_blocks",
                "Blocks that cannot be read now.",
                damage(blocks.lost),
            ),
            (
                "cluster_least_copies",
                "The fewest copies that any data has.",
                blocks.least_copies.map(|copies| copies as u64),
            ),
            (
                "cluster_offloaded_copies",
                "Blocks waiting to be copied to sleeping or newly woken nodes.",
                if_complete(blocks.offloaded),
            ),
            (
                "cluster_pending_work",
                "Background tasks that `rdfs wait` waits for.",
                if_complete(status.pending),
            ),
            (
                "cluster_stuck_work",
                "Background work that is due and cannot be done.",
                if_complete(
                    status
                        .backlogs
                        .iter()
                        .map(|job| job.items.stuck)
                        .fold(0, u64::saturating_add),
                ),
            ),
            (
                "cluster_level",
                "The formats that it uses; see `rdfs upgrade`.",
                Some(status.level.0.into()),
            ),
            (
                "cluster_used_bytes",
                "Used space as `df` shows it, without copies.",
                space.used_bytes,
            ),
            (
                "cluster_free_bytes",
                "Free space for files, as `df` shows it.",
                space.free_bytes,
            ),
            (
                "cluster_small_file_bytes",
                "Data of small files, which is stored with the metadata.",
                space.small_file_bytes,
            ),
        ] {
            if let Some(value) = value {
                self.gauge(name, help, value)?;
            }
        }
        if !status.complete {
            return Ok(());
        }

        let tiers = [
            ("hot", policies.tiers.hot),
            ("warm", policies.tiers.warm),
            ("cold", policies.tiers.cold),
        ];
        let files = tiers.map(|(tier, space)| (label("tier", tier), space.file_bytes));
        self.gauges(
            "cluster_file_bytes",
            "File data in each tier, without copies. Small files count as warm.",
            files,
        )?;
        let stored = tiers.map(|(tier, space)| (label("tier", tier), space.stored_bytes));
        self.gauges(
            "cluster_stored_bytes",
            "File data in each tier, with copies and parity.",
            stored,
        )?;

        self.undo(status)?;

        let jobs =
            JobKind::ALL.map(|kind| (kind.name(), status.jobs.iter().find(|job| job.kind == kind)));
        // Prometheus keeps the label `job` for itself.
        let running = jobs.map(|(kind, job)| (label("kind", kind), u64::from(job.is_some())));
        self.gauges("cluster_job_running", "1 while the job runs.", running)?;
        let left = jobs.map(|(kind, job)| {
            (
                label("kind", kind),
                job.map_or(0, |job| job.total - job.done),
            )
        });
        self.gauges(
            "cluster_job_remaining",
            "Work that the job has left, in blocks, copies, nodes or shards.",
            left,
        )
    }

    fn undo(&mut self, status: &Status) -> fmt::Result {
        let (all, trash) = (&status.snapshots, &status.trash);
        let newest = all
            .snapshots
            .last()
            .map(|it| it.created_seconds.max(0) as u64);
        for (name, help, value) in [
            (
                "cluster_snapshots",
                "Snapshots that exist.",
                Some(all.snapshots.len() as u64),
            ),
            (
                "cluster_snapshots_held_bytes",
                "File data that only snapshots have, without copies.",
                Some(all.held_bytes),
            ),
            (
                "cluster_newest_snapshot_timestamp_seconds",
                "When the newest snapshot was taken.",
                newest,
            ),
            (
                "cluster_trash_entries",
                "Names in the trash.",
                Some(trash.entries),
            ),
            (
                "cluster_trash_bytes",
                "Size of the files that have no name but in the trash.",
                Some(trash.bytes),
            ),
        ] {
            value.map_or(Ok(()), |value| self.gauge(name, help, value))?;
        }
        // Names that are not UTF-8 can look alike, and a series must not come twice.
        let mut each = BTreeMap::<Labels, u64>::new();
        for snapshot in &all.snapshots {
            let bytes = each.entry(label("snapshot", &snapshot.name)).or_default();
            *bytes = bytes.saturating_add(snapshot.held_bytes);
        }
        self.gauges(
            "cluster_snapshot_held_bytes",
            "What deleting this snapshot alone would free.",
            each,
        )
    }
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut out = Writer(encoder);
        let labels = [
            label("node", &self.name),
            label("version", env!("CARGO_PKG_VERSION")),
        ];
        out.gauges("node_info", "Which node this is.", [(labels.concat(), 1)])?;
        out.counter(
            "node_surveys",
            "Times that this node has gathered the cluster's status for HTTP requests.",
            self.counters.surveys as f64,
        )?;
        let health = self
            .status
            .as_ref()
            .map_or(Health::Unavailable, |status| status.health);
        out.gauge(
            "cluster_health",
            "0 ok, 1 degraded, 2 unavailable.",
            health.code().into(),
        )?;
        let Some(status) = &self.status else {
            return Ok(());
        };
        let own = status.nodes.iter().find(|node| node.name == self.name);
        if let Some(node) = own.filter(|node| node.answers()) {
            out.node(node)?;
            if status.space.small_file_bytes.is_some() {
                let help = "Data of small files in the shards that this node votes in.";
                out.gauge("node_small_file_bytes", help, node.small_file_bytes)?;
            }
        }
        if let Some(own) = (status.policies.measured.iter()).find(|node| node.name == self.name) {
            let help = "Blocks placed by this node that missed their deadline.";
            out.counter("node_deadline_misses", help, own.deadline_misses as f64)?;
        }
        out.cluster(status, &self.counters)?;
        out.shards(status)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_follows_the_rises_of_its_estimate_and_not_the_falls() {
        let mut counter = Rising::default();
        let totals = [5.0, 8.0, 2.0, 3.0].map(|estimate| {
            counter.follow(estimate);
            counter.total
        });
        assert_eq!(totals, [5.0, 8.0, 8.0, 9.0]);
    }
}
