//! What nodes and shards say of themselves.

use std::sync::atomic::Ordering;
use std::time::Duration;

use rdfs_common::ids::GroupId;
use rdfs_common::map::{NodeInfo, Standing};
use rdfs_common::wire::{GetShardReport, NodeReport, Refusal, ShardReport, TierReport};

use super::tenure::Tenure;
use crate::namespace::fat_btree;
use crate::namespace::{Scrub, query};
use crate::node::Node;
use crate::policy::repair::Class;
use crate::policy::safety::Rule;
use crate::policy::stripes::{StripeClass, choose_code};
use crate::policy::{Liveness, NodeView};

/// A repair that starts within this time, unless its node returns, counts as pending.
const IMMINENT: Duration = Duration::from_secs(60);

impl Node {
    pub fn report(&self) -> NodeReport {
        let (blocks, block_bytes) = self.store.counts();
        let (total_bytes, free_bytes) = self.store.space();
        let tenures = self.tenures();
        let mut leads: Vec<GroupId> = tenures
            .iter()
            .filter(|tenure| tenure.group.has_majority())
            .map(|tenure| tenure.id())
            .collect();
        let led_map = self.led_map().ok().filter(|group| group.has_majority());
        leads.extend(led_map.as_ref().map(|_| GroupId::Map));
        let headers = tenures
            .iter()
            .filter_map(|tenure| tenure.read(query::header).ok());
        let cluster = self.peers.view();
        let map = self.router.map();
        // Draining and rebalancing wait for a node that is down, and then nobody should wait for them.
        let all_up = cluster
            .nodes
            .iter()
            .all(|node| node.is_up() && !node.resting);
        let reshaping = all_up
            && (map.rebalancing
                || map
                    .nodes
                    .iter()
                    .any(|node| node.standing == Standing::Draining));
        let pending = led_map.as_ref().is_some_and(|group| {
            reshaping || !self.members_are_settled(&cluster, GroupId::Map, group)
        });
        let pending =
            pending || led_map.is_some() && map.present_nodes().any(|node| self.is_up_late(node));
        let rebalances = led_map.is_some() && map.rebalancing;
        NodeReport {
            load: self.blocks.load.per_second(),
            dozing: self.dozing.load(Ordering::Relaxed),
            has_offered_blocks: self.has_offered_blocks.load(Ordering::Relaxed),
            cramped: free_bytes == 0 && self.store.is_cramped(),
            pending: pending.into(),
            blocks_to_rebalance: if rebalances {
                self.blocks_to_rebalance.load(Ordering::Relaxed)
            } else {
                0
            },
            disk: self.disk,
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
            failing: !self.store.healthy(),
            leads,
            inodes: headers.map(|header| header.inodes).sum(),
            measures: self.blocks.meter.measures(&map),
            vitals: self.vitals(),
        }
    }

    /// It should be asleep, and has not taken the order.
    pub fn is_up_late(&self, node: &NodeInfo) -> bool {
        node.holdings_asleep().is_some()
            && self
                .peers
                .report(node.id)
                .is_some_and(|report| !report.dozing)
    }
}

impl Tenure {
    pub async fn report(&self, _: GetShardReport) -> Result<ShardReport, Refusal> {
        self.confirm().await?;
        let cluster = self.node.peers.settled_view().await;
        // In the order that work flows, so that none slips from one count to an earlier one.
        let unshapely = self
            .read(|view| fat_btree::query::unshapely(view, None, 1))?
            .len() as u64;
        let intents = self.read(query::header)?.intents;
        let soon = self.node.peers.foresee(&self.node.router.map(), IMMINENT);
        let unsettled = u64::from(
            [&cluster, &soon]
                .iter()
                .any(|view| !self.node.members_are_settled(view, self.id(), &self.group)),
        );
        let orphans = self.collectable_orphans().await?;
        let untidy = self
            .read(query::header)?
            .untidy
            .saturating_sub(*self.stuck_compactions.lock());
        let misfits = self.misfits_pending(&cluster)?;
        let stripes = self.stripes_pending(&cluster, &soon)?;
        let (short, surplus) = self.moves_pending(&soon)?;
        let is_reflecting = !self.due_records(&cluster, 1)?.is_empty();
        let blocks_to_copy = if is_reflecting {
            self.read(query::header)?.offloaded
        } else {
            short + stripes
        };
        let attempts = self.read(|view| query::attempts(view, 1))?.len() as u64;
        let moves = blocks_to_copy + surplus + attempts;
        let pending = unsettled
            + unshapely
            + intents
            + orphans
            + untidy
            + misfits
            + moves
            + self.droppable_garbage(&cluster)?;
        let header = self.read(query::header)?;
        let code = choose_code(&cluster, cluster.copies);
        let mut report = ShardReport {
            tiers: TierReport {
                space: header.space,
                code: code.ok(),
                no_code: code
                    .err()
                    .map(|reason| reason.to_string())
                    .unwrap_or_default(),
            },
            leader: self.node.disk.node(),
            voters: self.group.members().voters,
            entries: header.entries,
            inodes: header.inodes,
            sessions: self.leases.lock().sessions() as u64,
            pending,
            blocks_to_copy,
            offloaded: header.offloaded,
            reflection: *self.reflection.lock(),
            unreconciled: header.unreconciled,
            scrubbing: matches!(header.scrub, Scrub::Under { .. }),
            ..ShardReport::default()
        };
        let is_at_hand = |node: &NodeView| matches!(node.liveness, Liveness::Up | Liveness::Asleep);
        let rule = Rule::of(&cluster);
        for Class {
            want,
            holders,
            blocks,
        } in self.read(query::classes)?
        {
            let nodes = holders.iter().filter_map(|disk| cluster.holder(*disk));
            if !nodes.clone().any(NodeView::is_up) {
                report.lost_blocks += blocks;
            } else if nodes.filter(|node| is_at_hand(node)).count()
                < rule.wanting(want.without_extra()).copies()
            {
                report.degraded_blocks += blocks;
            }
        }
        for StripeClass { layout, blocks } in self.read(query::stripe_classes)? {
            if !layout.suffices(&cluster, NodeView::is_up) {
                report.lost_blocks += blocks;
            } else if layout.count(&cluster, is_at_hand) < layout.code.fragments() {
                report.degraded_blocks += blocks;
            }
        }
        Ok(report)
    }
}
