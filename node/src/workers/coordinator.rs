//! On the map's leader: pools every shard's counts, plans across them, and hands out quotas. It
//! keeps nothing that matters, so the next leader simply carries on.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use rdfs_common::beat::nap;
use rdfs_common::heat_interval;
use rdfs_common::ids::{DiskId, NodeId, ShardId};
use rdfs_common::map::{ClusterMap, Standing};
use rdfs_common::wire::{NodeReport, Refusal};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::node::Node;
use crate::policy::deletion::{Kept, Plan, Reduction};
use crate::policy::rebalance::plan_rebalance;
use crate::policy::repair::{Class, Transfer, plan_repair};
use crate::policy::{ClusterView, members};
use crate::service::peer_wire::{Census, Quota, Quotas, Reductions, TakeCensus};

const IDLE_INTERVAL: Duration = Duration::from_secs(1);
const CENSUS_TIMEOUT: Duration = Duration::from_secs(3);
/// Enough that the pause between two rounds is a small part of each.
const BLOCKS_PER_NODE_AND_ROUND: u64 = 256;
const REDUCTIONS_PER_ROUND: usize = 4096;
/// Rounds of deletion that follow each other within this time are balanced as one.
const ONE_REDUCTION: Duration = Duration::from_secs(30);

type Censuses = Vec<(ShardId, Option<Census>)>;

/// Every shard's classes in one list, and the shard of each.
fn pool(censuses: &Censuses) -> (Vec<ShardId>, Vec<Class>) {
    let classes = censuses.iter().flat_map(|(shard, census)| {
        let classes = census.iter().flat_map(|census| &census.classes);
        classes.map(|class| (*shard, class.clone()))
    });
    classes.unzip()
}

/// What the latest reductions have kept, and when.
#[derive(Default)]
struct Reduced(Option<(Instant, Kept)>);

impl Reduced {
    fn plan(
        &mut self,
        cluster: &ClusterView,
        classes: &[Class],
        map: &ClusterMap,
        rng: &mut fastrand::Rng,
    ) -> Vec<Reduction> {
        self.0.take_if(|(when, _)| when.elapsed() > ONE_REDUCTION);
        let earlier = self
            .0
            .as_ref()
            .map(|(_, kept)| kept.clone())
            .unwrap_or_default();
        let mut plan = Plan::greedy(
            cluster,
            classes,
            map.settings.deletion_policy(),
            &earlier,
            REDUCTIONS_PER_ROUND,
            rng,
        );
        plan.refine();
        let reductions = plan.reductions();
        if !reductions.is_empty() {
            self.0 = Some((Instant::now(), plan.kept()));
        }
        reductions
    }
}

impl Node {
    pub async fn coordinate(&self) {
        let interval_due = watch::Sender::new(());
        let close_intervals = async {
            let mut due = interval_due.subscribe();
            while due.changed().await.is_ok() {
                Box::pin(heat_interval::close(&self.router, false)).await;
                // A census that was taken meanwhile is out of date.
                sleep(IDLE_INTERVAL / 2).await;
                due.mark_unchanged();
            }
        };
        tokio::join!(self.coordinate_rounds(&interval_due), close_intervals);
    }

    async fn coordinate_rounds(&self, interval_due: &watch::Sender<()>) {
        let mut reduced = Reduced::default();
        loop {
            let cluster = self.peers.settled_view().await;
            let moved = self
                .coordinate_round(&cluster, interval_due, &mut reduced)
                .await
                .unwrap_or_else(|refusal| {
                    tracing::debug!(%refusal, "a round of repair was cut short");
                    0
                });
            if moved == 0 {
                nap(IDLE_INTERVAL).await;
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

    /// Returns how many blocks gained or lost a copy.
    async fn coordinate_round(
        &self,
        cluster: &ClusterView,
        interval_due: &watch::Sender<()>,
        reduced: &mut Reduced,
    ) -> Result<u64, Refusal> {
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
        if censuses
            .iter()
            .any(|(_, census)| census.as_ref().is_some_and(|census| census.is_interval_due))
        {
            interval_due.send_replace(());
        }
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
                    class: Class {
                        blocks,
                        ..class.clone()
                    },
                    from,
                    to,
                    drop,
                });
            }
        }
        let mut reductions: BTreeMap<ShardId, Vec<(Class, Vec<DiskId>)>> = BTreeMap::new();
        for Reduction {
            class,
            blocks,
            drops,
        } in reduced.plan(cluster, &classes, &map, &mut rng)
        {
            if let Some((shard, class)) = shards.get(class).zip(classes.get(class)) {
                reductions.entry(*shard).or_default().push((
                    Class {
                        blocks,
                        ..class.clone()
                    },
                    drops,
                ));
            }
        }
        let round = join(
            join_all(
                quotas
                    .into_iter()
                    .map(|(shard, quotas)| self.ask_shard(shard, Quotas(quotas))),
            ),
            join_all(
                reductions
                    .into_iter()
                    .map(|(shard, some)| self.ask_shard(shard, Reductions(some))),
            ),
        );
        tokio::select! {
            (made, cut) = round => Ok(made.into_iter().chain(cut).flatten().sum()),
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
                        .all(|class| !class.holders.contains(&node.disk))
                    && census
                        .stripes
                        .iter()
                        .all(|class| class.layout.disks().all(|disk| disk != node.disk))
            };
            let ours = self.led_map()?.committed_members();
            let all_free = |censuses: &Censuses| {
                censuses
                    .iter()
                    .all(|(_, census)| census.as_ref().is_some_and(is_free))
            };
            // A rebuilt node has blocks that no shard lists yet, so only a census after their adoption counts.
            let has_offered =
                |report: NodeReport| report.disk == node.disk && report.has_offered_blocks;
            if all_free(censuses)
                && !ours.voters.contains(&node.disk)
                && self.peers.report(node.id).is_some_and(has_offered)
                && all_free(&self.take_census(true).await)
            {
                self.edit_map(|map| members::dismiss(map, node.id, Standing::Removed))
                    .await?;
            }
        }
        Ok(())
    }
}
