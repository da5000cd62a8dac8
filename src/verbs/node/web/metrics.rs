//! The status for Prometheus. `rdfs_node_*` is of this node alone, so it adds up over all of them;
//! `rdfs_cluster_*` is the whole cluster as this node sees it.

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
    surveys: u64,
}

/// With no status, the node itself does not serve.
pub fn render(name: &str, status: Option<Status>, surveys: u64) -> String {
    let mut registry = Registry::with_prefix("rdfs");
    registry.register_collector(Box::new(Metrics {
        name: name.into(),
        status,
        surveys,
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
        let (vitals, traffic) = (&node.vitals, &node.vitals.traffic);
        for (name, help, value) in [
            (
                "node_uptime_seconds",
                "Since the node started.",
                vitals.uptime_millis / 1000,
            ),
            (
                "node_blocks",
                "Copies and fragments that it holds.",
                node.blocks,
            ),
            ("node_block_bytes", "Their size.", node.block_bytes),
            ("node_free_bytes", "Room left for blocks.", node.free_bytes),
            (
                "node_disk_bytes",
                "The size of its file system.",
                node.total_bytes,
            ),
            (
                "node_disk_failing",
                "1 if a write has just failed.",
                node.failing.into(),
            ),
            (
                "node_reachable_nodes",
                "Nodes that it hears from, with itself.",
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

        let Some(details) = &vitals.details else {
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

    fn cluster(&mut self, status: &Status) -> fmt::Result {
        let Status {
            blocks,
            power,
            policies,
            ..
        } = status;
        let entries = status.shards.iter().map(|shard| shard.entries);
        for (name, help, value) in [
            (
                "cluster_survivable_failures",
                "Nodes that can fail at once.",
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
                "cluster_entries",
                "Directory entries.",
                entries.fold(0, u64::saturating_add),
            ),
            (
                "cluster_mounts",
                "Mounts that are heard from.",
                status.mounts.len() as u64,
            ),
            (
                "cluster_degraded_blocks",
                "Blocks with too few copies.",
                blocks.degraded,
            ),
            (
                "cluster_lost_blocks",
                "Blocks that cannot be read now.",
                blocks.lost,
            ),
            (
                "cluster_offloaded_copies",
                "Copies that await reflection.",
                blocks.offloaded,
            ),
            (
                "cluster_pending_work",
                "What `rdfs wait` waits for.",
                status.pending,
            ),
            (
                "cluster_deadline_misses",
                "Blocks that the running nodes placed too slowly.",
                policies.deadline_misses,
            ),
            (
                "cluster_gear",
                "The gear that it is in or shifting to.",
                status.gear.into(),
            ),
            (
                "cluster_top_gear",
                "The gear with every node awake.",
                status.top_gear.into(),
            ),
            ("cluster_power_watts", "Estimated draw.", power.watts),
            (
                "cluster_top_gear_power_watts",
                "Estimated draw in top gear.",
                power.top_gear_watts,
            ),
        ] {
            self.gauge(name, help, value)?;
        }
        self.counter(
            "cluster_saved_joules",
            "Estimated energy saved by sleeping.",
            power.saved_watt_hours * 3600.0,
        )?;
        self.counter(
            "cluster_slept_seconds",
            "Time asleep, over all nodes.",
            power.saved_node_hours * 3600.0,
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
            "1 if the node is silent and not asleep.",
            down,
        )?;

        let tiers = [
            ("hot", policies.tiers.hot),
            ("warm", policies.tiers.warm),
            ("cold", policies.tiers.cold),
        ];
        let files = tiers.map(|(tier, space)| (label("tier", tier), space.file_bytes));
        self.gauges("cluster_file_bytes", "File data in blocks.", files)?;
        let stored = tiers.map(|(tier, space)| (label("tier", tier), space.stored_bytes));
        self.gauges(
            "cluster_stored_bytes",
            "The same with copies and parity.",
            stored,
        )?;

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
            "Blocks, copies, nodes or shards to go.",
            left,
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
            "Times that it has asked the cluster for its viewers.",
            self.surveys as f64,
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
        }
        out.cluster(status)
    }
}
