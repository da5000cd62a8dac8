//! On the map's leader: pools every shard's counts, plans across them, and hands out quotas. It
//! keeps no state of its own, so the next leader simply carries on.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::ids::{DiskId, NodeId, ShardId};
use rdfs_common::map::{ClusterMap, Standing};
use rdfs_common::wire::Refusal;
use tokio::time::{sleep, timeout};

use crate::node::Node;
use crate::policy::rebalance::plan_rebalance;
use crate::policy::repair::{Class, Transfer, plan_repair};
use crate::policy::{ClusterView, members};
use crate::service::peer_wire::{Census, Quota, Quotas, TakeCensus};

const IDLE_INTERVAL: Duration = Duration::from_secs(1);
const CENSUS_TIMEOUT: Duration = Duration::from_secs(3);
/// Enough that the pause between two rounds is a small part of each.
const BLOCKS_PER_NODE_AND_ROUND: u64 = 256;

type Censuses = Vec<(ShardId, Option<Census>)>;

/// Every shard's classes in one list, and the shard of each.
fn pool(censuses: &Censuses) -> (Vec<ShardId>, Vec<Class>) {
    let classes = censuses.iter().flat_map(|(shard, census)| {
        let classes = census.iter().flat_map(|census| &census.classes);
        classes.map(|(holders, blocks)| {
            (
                *shard,
                Class {
                    holders: holders.clone(),
                    blocks: *blocks,
                },
            )
        })
    });
    classes.unzip()
}

impl Node {
    pub async fn coordinate(&self) {
        loop {
            let cluster = self.peers.settled_view().await;
            let moved = self
                .coordinate_round(&cluster)
                .await
                .unwrap_or_else(|refusal| {
                    tracing::debug!(%refusal, "a round of repair was cut short");
                    0
                });
            if moved == 0 {
                sleep(IDLE_INTERVAL).await;
            }
        }
    }

    /// `None` for a shard that does not answer.
    pub async fn take_census(&self, whole: bool) -> Censuses {
        let map = self.router.map();
        let ask = |shard: ShardId| async move {
            let census = timeout(CENSUS_TIMEOUT, self.ask_shard(shard, TakeCensus { whole })).await;
            (shard, census.ok().and_then(Result::ok))
        };
        join_all(map.shards.iter().map(|shard| ask(shard.id))).await
    }

    /// Returns how many copies were made.
    async fn coordinate_round(&self, cluster: &ClusterView) -> Result<u64, Refusal> {
        let map = self.router.map();
        let mut grown = (*map).clone();
        members::add_shards(&mut grown, cluster);
        if grown != *map {
            self.edit_map(|map| {
                members::add_shards(map, cluster);
                Ok(())
            })
            .await?;
            return Ok(0);
        }

        let draining = map
            .nodes
            .iter()
            .any(|node| node.standing == Standing::Draining);
        let censuses = self.take_census(draining || map.rebalancing).await;
        let stranded = censuses
            .iter()
            .filter_map(|(_, census)| census.as_ref())
            .map(|census| census.stranded)
            .sum();
        self.stranded_blocks.store(stranded, Ordering::Relaxed);
        let (shards, classes) = pool(&censuses);
        let (limit, mut rng) = (
            BLOCKS_PER_NODE_AND_ROUND * cluster.nodes.len() as u64,
            fastrand::Rng::new(),
        );
        let repairs = plan_repair(
            cluster,
            &classes,
            map.settings.repair_policy(),
            limit,
            &mut rng,
        );
        let mut orders: Vec<(Transfer, Option<DiskId>)> = repairs
            .into_iter()
            .map(|transfer| (transfer, None))
            .collect();
        self.see_off_drained(&map, &censuses).await?;

        // Fill is judged only in a cluster that is whole, and in which no copy is about to go.
        let is_calm = censuses
            .iter()
            .all(|(_, census)| census.as_ref().is_some_and(|census| !census.has_surplus));
        if map.rebalancing
            && orders.is_empty()
            && is_calm
            && !draining
            && cluster
                .nodes
                .iter()
                .all(|node| node.is_up() && !node.resting)
        {
            let homes: Vec<NodeId> = shards
                .iter()
                .filter_map(|shard| Some(map.shard(*shard)?.home))
                .collect();
            let all = plan_rebalance(cluster, &classes, &homes, u64::MAX, &mut rng);
            self.blocks_to_rebalance.store(
                all.iter().map(|shift| shift.transfer.blocks).sum(),
                Ordering::Relaxed,
            );
            let shifts = plan_rebalance(cluster, &classes, &homes, limit, &mut rng);
            orders.extend(
                shifts
                    .into_iter()
                    .map(|shift| (shift.transfer, Some(shift.drop))),
            );
            if orders.is_empty() {
                self.edit_map(|now| {
                    now.rebalancing &= now.version != map.version;
                    Ok(())
                })
                .await?;
            }
        }

        let mut quotas: BTreeMap<ShardId, Vec<Quota>> = BTreeMap::new();
        for (
            Transfer {
                class,
                blocks,
                from,
                to,
            },
            drop,
        ) in orders
        {
            if let Some((shard, class)) = shards.get(class).zip(classes.get(class)) {
                quotas.entry(*shard).or_default().push(Quota {
                    holders: class.holders.clone(),
                    blocks,
                    from,
                    to,
                    drop,
                });
            }
        }
        let round = join_all(
            quotas
                .into_iter()
                .map(|(shard, quotas)| self.ask_shard(shard, Quotas(quotas))),
        );
        tokio::select! {
            made = round => Ok(made.into_iter().flatten().sum()),
            // A shard that has lost its majority would keep the others waiting.
            () = self.peers.await_change(cluster) => Ok(0),
        }
    }

    /// Removes a draining node once no group and no block counts on it.
    async fn see_off_drained(&self, map: &ClusterMap, censuses: &Censuses) -> Result<(), Refusal> {
        for node in map
            .nodes
            .iter()
            .filter(|node| node.standing == Standing::Draining)
        {
            let is_free = |census: &Census| {
                census.map_version >= map.version
                    && !census.littered.contains(&node.disk)
                    && !census.remnants.contains(&node.disk)
                    && !census.members.contains(&node.disk)
                    && census
                        .classes
                        .iter()
                        .all(|(holders, _)| !holders.contains(&node.disk))
            };
            let ours = self.led_map()?.committed_members();
            if censuses
                .iter()
                .all(|(_, census)| census.as_ref().is_some_and(is_free))
                && !ours.voters.contains(&node.disk)
            {
                self.edit_map(|map| members::dismiss(map, node.id, Standing::Removed))
                    .await?;
            }
        }
        Ok(())
    }
}
