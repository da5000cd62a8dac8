//! What nodes and shards say of themselves.

use rdfs_common::ids::GroupId;
use rdfs_common::wire::{GetShardReport, NodeReport, Refusal, ShardReport, Usage};

use super::tenure::Tenure;
use crate::namespace::query;
use crate::node::Node;
use crate::policy::space;

impl Node {
    pub fn report(&self) -> NodeReport {
        let (blocks, block_bytes) = self.store.counts();
        let (total_bytes, free_bytes) = self.store.space();
        let tenures = self.tenures();
        let mut leads: Vec<GroupId> = tenures.iter().map(|tenure| tenure.id()).collect();
        leads.extend(self.led_map().is_ok().then_some(GroupId::Map));
        let headers = tenures
            .iter()
            .filter_map(|tenure| tenure.read(query::header).ok());
        let cluster = self.peers.view();
        NodeReport {
            disk: self.disk,
            map_version: self.router.map().version,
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
            failing: !self.store.healthy(),
            leads,
            inodes: headers.map(|header| header.inodes).sum(),
        }
    }

    pub async fn usage(&self) -> Result<Usage, Refusal> {
        let cluster = self.peers.settled_view().await;
        let (used_bytes, free_bytes) = (space::used_bytes(&cluster), space::free_bytes(&cluster));
        Ok(Usage {
            used_bytes,
            free_bytes,
            inodes: self.peers.inodes(),
        })
    }
}

impl Tenure {
    pub async fn report(&self, _: GetShardReport) -> Result<ShardReport, Refusal> {
        self.confirm().await?;
        let cluster = self.node.peers.settled_view().await;
        // In the order that work flows, so that none slips from one count to an earlier one.
        let intents = self.read(query::header)?.intents;
        let unsettled = u64::from(!self.node.members_are_settled(self.id(), &self.group));
        let pending = unsettled
            + intents
            + self.collectable_orphans().await?
            + self.droppable_garbage(&cluster)?;
        let header = self.read(query::header)?;
        let mut report = ShardReport {
            leader: self.node.disk.node(),
            voters: self.group.members().voters,
            entries: header.entries,
            inodes: header.inodes,
            sessions: self.leases.lock().sessions() as u64,
            pending,
            ..ShardReport::default()
        };
        for (holders, count) in self.read(query::holder_counts)? {
            match holders.iter().filter(|disk| cluster.is_up(**disk)).count() {
                0 => report.lost_blocks += count,
                up if up < cluster.copies => report.degraded_blocks += count,
                _ => {}
            }
        }
        Ok(report)
    }
}
