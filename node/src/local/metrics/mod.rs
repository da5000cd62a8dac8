//! What a node counts for those who watch the cluster.

mod history;
mod latency;
mod mounts;

use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::{Peer, Role};
use rdfs_common::inode::Location;
use rdfs_common::map::Standing;
use rdfs_common::transport::Stream;
use rdfs_common::wire::{
    Backlog, Batch, Details, NodeMetrics, NodeReport, Operation, Order, Request, SeenMount,
    ShardRequest, Traffic,
};

use self::history::History;
use self::latency::Latencies;
use self::mounts::Mounts;
use super::context::Local;
use crate::policy::ClusterView;

pub struct Metrics {
    name: String,
    http: Option<SocketAddr>,
    started: Instant,
    lookups: Latencies,
    changes: Latencies,
    /// Of small writes, which travel in their batch.
    inline_bytes: AtomicU64,
    blocks_to_copy: AtomicU64,
    mounts: Mutex<Mounts>,
    history: Mutex<History>,
}

/// Lives for as long as one request is being served.
pub enum Observed<'a> {
    Nothing,
    Timed(&'a Latencies, Instant),
}

impl Drop for Observed<'_> {
    fn drop(&mut self) {
        match self {
            Self::Nothing => {}
            Self::Timed(latencies, start) => latencies.note(start.elapsed()),
        }
    }
}

impl Metrics {
    pub fn new(config: &NodeConfig) -> Self {
        Self {
            name: config.name.clone(),
            http: config.http,
            started: Instant::now(),
            lookups: Latencies::default(),
            changes: Latencies::default(),
            inline_bytes: AtomicU64::new(0),
            blocks_to_copy: AtomicU64::new(0),
            mounts: Mutex::default(),
            history: Mutex::default(),
        }
    }

    pub fn observe(&self, peer: &Peer, request: &Request, stream: &Stream) -> Observed<'_> {
        let is_mount = matches!(peer.role, Role::Mount | Role::ReadOnlyMount);
        match request {
            Request::Shard(_, request) | Request::InSnapshot(_, _, request) if is_mount => {
                self.observe_mount(peer, request, stream)
            }
            _ => Observed::Nothing,
        }
    }

    /// The mounts that have been heard lately, each with its wire version.
    pub fn mounts(&self) -> Vec<(SeenMount, u32)> {
        self.mounts.lock().present(Instant::now())
    }

    fn observe_mount(&self, peer: &Peer, request: &ShardRequest, stream: &Stream) -> Observed<'_> {
        let now = Instant::now();
        let hear = |mount| {
            let address = stream.receive.remote_address();
            self.mounts
                .lock()
                .hear(mount, peer, address, stream.version(), now);
        };
        match request {
            ShardRequest::Attach(attach) => hear(attach.caller.mount),
            ShardRequest::Heartbeat(beat) => hear(beat.caller.mount),
            ShardRequest::CloseSession(close) => self.mounts.lock().forget(close.caller.mount),
            ShardRequest::Batch(batch) => {
                self.inline_bytes.fetch_add(inline_bytes(batch), Relaxed);
                return Observed::Timed(&self.changes, now);
            }
            ShardRequest::GetAttr(_)
            | ShardRequest::Lookup(_)
            | ShardRequest::ReadDirectory(_)
            | ShardRequest::ReadExtents(_)
            | ShardRequest::ReadSmallFiles(_)
            | ShardRequest::ReadSmallDirectories(_)
            | ShardRequest::ReadNames(_)
            | ShardRequest::ReadPath(_)
            | ShardRequest::ReadPart(_)
            | ShardRequest::ReadRange(_)
            | ShardRequest::ReadLink(_)
            | ShardRequest::GetXattr(_)
            | ShardRequest::ListXattrs(_) => return Observed::Timed(&self.lookups, now),
            _ => {}
        }
        Observed::Nothing
    }

    /// `blocks_to_copy` counts the missing copies in the shards that this node leads.
    pub fn metrics(
        &self,
        local: &Local,
        blocks_to_copy: impl FnOnce(&ClusterView) -> u64,
    ) -> NodeMetrics {
        let uptime_millis = self.started.elapsed().as_millis() as u64;
        // A node reports to itself every second, which saves the history a timer of its own.
        let is_due = self.history.lock().take_turn(uptime_millis);
        if is_due {
            self.take_sample(local, uptime_millis, blocks_to_copy);
        }
        let (read_bytes, block_bytes) = local.load().total_bytes();
        NodeMetrics {
            uptime_millis,
            traffic: Traffic {
                read_bytes,
                written_bytes: block_bytes.saturating_add(self.inline_bytes.load(Relaxed)),
                lookups: self.lookups.tally(),
                changes: self.changes.tally(),
            },
            blocks_to_copy: self.blocks_to_copy.load(Relaxed),
            details: None,
        }
    }

    /// Pings have brought all that this needs, so it costs the other nodes nothing.
    fn take_sample(
        &self,
        local: &Local,
        uptime_millis: u64,
        blocks_to_copy: impl FnOnce(&ClusterView) -> u64,
    ) {
        let (map, cluster) = (local.map(), local.peers().view());

        self.blocks_to_copy.store(blocks_to_copy(&cluster), Relaxed);

        let reports: Vec<NodeReport> = (map.present_nodes())
            .filter_map(|node| local.peers().report(node.id))
            .collect();
        let mut left = Backlog::default();
        for report in &reports {
            left.repair = left.repair.saturating_add(report.metrics.blocks_to_copy);
            left.rebalance = left.rebalance.saturating_add(report.blocks_to_rebalance);
            if (map.holder(report.disk)).is_some_and(|node| node.standing == Standing::Draining) {
                left.drain = left.drain.saturating_add(report.blocks);
            }
        }
        let mut history = self.history.lock();
        history.note_backlog(left);
        let metrics = (reports.iter()).map(|report| (report.disk.node(), &report.metrics));
        history.note_traffic(uptime_millis, metrics);
    }

    /// Mounts get none, since whoever knows a mount's id can speak in its name.
    pub fn details_for(&self, peer: &Peer) -> Option<Box<Details>> {
        if !matches!(peer.role, Role::Admin | Role::Node) {
            return None;
        }
        let with_history = peer.role == Role::Node && peer.name == self.name;
        let mounts = self.mounts().into_iter().map(|(mount, _)| mount).collect();
        let history = self.history.lock();
        Some(Box::new(Details {
            http: self.http,
            mounts,
            peaks: history.peaks(),
            lookup_buckets: self.lookups.buckets(),
            change_buckets: self.changes.buckets(),
            history: history.samples().filter(|_| with_history).collect(),
        }))
    }
}

fn inline_bytes(batch: &Batch) -> u64 {
    let bytes = |order: &Order| match &order.operation {
        Operation::Write(write) if matches!(write.block.location, Location::Inline { .. }) => {
            u64::from(write.block.length)
        }
        _ => 0,
    };
    batch.operations.iter().map(bytes).sum()
}
