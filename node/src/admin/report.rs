//! What a node says of itself, in its pings and to `rdfs status`.

use std::sync::Arc;

use rdfs_common::ids::GroupId;
use rdfs_common::wire::NodeReport;

use crate::cluster::planning::Planner;
use crate::cluster::running::MapService;
use crate::cluster::shifting::is_up_late;
use crate::job::Jobs;
use crate::local::context::Local;
use crate::local::leading::WhileLeading;
use crate::local::metrics::Metrics;
use crate::local::power::sleeping::Sleeper;
use crate::local::sweep::Sweeper;
use crate::local::voters::members_are_settled;
use crate::namespace::query;
use crate::policy::ClusterView;
use crate::shard::blocks::repair::copies_to_make;
use crate::shard::running::Shards;

/// The components that the report is drawn from.
pub struct Reporter {
    pub local: Arc<Local>,
    pub shards: Arc<Shards>,
    pub map_service: Arc<WhileLeading<MapService>>,
    pub node_jobs: Arc<Jobs>,
    pub sleeper: Arc<Sleeper>,
    pub sweeper: Arc<Sweeper>,
    pub metrics: Arc<Metrics>,
}

impl Reporter {
    pub fn report(&self) -> NodeReport {
        let (blocks, block_bytes) = self.local.store().counts();
        let (total_bytes, free_bytes) = self.local.store().space();
        let services = self.shards.all_led();
        let leaders = Vec::from_iter(services.iter().map(|service| service.leader()));
        let mut leads: Vec<GroupId> = leaders
            .iter()
            .filter(|leader| leader.group().has_majority())
            .map(|leader| leader.id())
            .collect();
        let led_map = self
            .local
            .replicas()
            .led_map()
            .ok()
            .filter(|group| group.has_majority());
        leads.extend(led_map.as_ref().map(|_| GroupId::Map));
        let headers = leaders
            .iter()
            .filter_map(|leader| leader.read(query::header).ok());
        let cluster = self.local.peers().view();
        let map = self.local.map();
        let reshaping = Planner::is_moving_blocks(&map, &cluster);
        let pending = led_map
            .as_ref()
            .is_some_and(|group| reshaping || !members_are_settled(&self.local, &cluster, group));
        let pending = pending
            || led_map.is_some()
                && map
                    .present_nodes()
                    .any(|node| is_up_late(&self.local, node));
        let map_service = (self.map_service.get()).filter(|_| led_map.is_some() && map.rebalancing);
        let blocks_to_copy = |cluster: &ClusterView| {
            let moves = leaders
                .iter()
                .filter_map(|leader| copies_to_make(leader, cluster).ok());
            moves.map(|backlog| backlog.pending).sum()
        };
        NodeReport {
            load: self.local.load().per_second(),
            dozing: self.sleeper.is_dozing(),
            has_offered_blocks: self.sweeper.has_offered_blocks(),
            cramped: free_bytes == 0 && self.local.store().is_cramped(),
            pending: pending.into(),
            blocks_to_rebalance: map_service.map_or(0, |it| it.planner().blocks_to_rebalance()),
            disk: self.local.disk(),
            map_version: map.version,
            blocks,
            block_bytes,
            total_bytes,
            free_bytes,
            reachable: cluster
                .nodes
                .iter()
                .filter(|node| node.is_up())
                .map(|node| node.disk)
                .collect(),
            failing: !self.local.store().healthy(),
            leads,
            inodes: headers.map(|header| header.inodes).sum(),
            measures: self.local.meter().measures(&map),
            metrics: self.metrics.metrics(&self.local, blocks_to_copy),
        }
    }
}
