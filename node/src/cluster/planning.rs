//! On the map's leader: pools every shard's counts, plans across them, and hands out quotas. It
//! keeps nothing that matters, so the next leader simply carries on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use rdfs_common::beat::nap;
use rdfs_common::ids::{DiskId, NodeId, ShardId};
use rdfs_common::map::{ClusterMap, Standing};
use rdfs_common::wire::Refusal;

use super::heat_clock::HeatClock;
use super::leader::{Censuses, MapLeader};
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::peer_wire::{Quota, Quotas, Reductions};
use crate::policy::deletion::{Kept, Plan, Reduction};
use crate::policy::drain::Drain;
use crate::policy::rebalance::plan_rebalance;
use crate::policy::repair::{Class, Transfer, plan_repair};
use crate::policy::{ClusterView, members};

const IDLE_INTERVAL: Duration = Duration::from_secs(1);
/// Enough that the pause between two rounds is a small share of each.
const BLOCKS_PER_NODE_AND_ROUND: u64 = 256;
const REDUCTIONS_PER_ROUND: usize = 4096;
/// Rounds of deletion that follow each other within this time are balanced as one.
const ONE_REDUCTION: Duration = Duration::from_secs(30);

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
pub struct Reduced(Option<(Instant, Kept)>);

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

pub struct Planner {
    leader: Arc<MapLeader>,
    blocks_to_rebalance: AtomicU64,
    stranded_blocks: AtomicU64,
    heat_clock: Arc<HeatClock>,
}

impl Planner {
    pub fn new(leader: Arc<MapLeader>, heat_clock: Arc<HeatClock>) -> Self {
        Self {
            leader,
            heat_clock,
            blocks_to_rebalance: AtomicU64::new(0),
            stranded_blocks: AtomicU64::new(0),
        }
    }

    /// Whether a drain or a rebalancing is going on. Both pause while any node is down or asleep.
    pub fn is_moving_blocks(map: &ClusterMap, cluster: &ClusterView) -> bool {
        let is_draining = map
            .nodes
            .iter()
            .any(|node| node.standing == Standing::Draining);
        (map.rebalancing || is_draining)
            && cluster
                .nodes
                .iter()
                .all(|node| node.is_up() && !node.resting)
    }

    pub fn blocks_to_rebalance(&self) -> u64 {
        self.blocks_to_rebalance.load(Ordering::Relaxed)
    }

    /// The blocks that only sleeping nodes could give back, as of the last census.
    pub fn stranded_blocks(&self) -> u64 {
        self.stranded_blocks.load(Ordering::Relaxed)
    }

    /// Returns how many blocks gained or lost a copy.
    async fn coordinate_round(
        &self,
        cluster: &ClusterView,

        reduced: &mut Reduced,
    ) -> Result<u64, Refusal> {
        let map = self.leader.local().map();
        let mut grown = (*map).clone();
        members::add_shards(&mut grown, cluster);
        if grown != *map {
            self.leader
                .edit_map(|map| {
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
        let censuses = self.leader.take_census(draining || map.rebalancing).await;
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
            self.heat_clock.note_due();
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
        self.remove_drained(&map, &censuses).await?;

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
                self.leader
                    .edit_map(|now| {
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
            join_all(quotas.into_iter().map(|(shard, quotas)| {
                self.leader.local().calls().ask_shard(shard, Quotas(quotas))
            })),
            join_all(reductions.into_iter().map(|(shard, some)| {
                self.leader
                    .local()
                    .calls()
                    .ask_shard(shard, Reductions(some))
            })),
        );
        tokio::select! {
            (made, cut) = round => Ok(made.into_iter().chain(cut).flatten().sum()),
            // A shard that has lost its majority would keep the others waiting.
            () = self.leader.local().peers().await_change(cluster) => Ok(0),
        }
    }

    /// Removes a draining node once no group and no block counts on it.
    async fn remove_drained(&self, map: &ClusterMap, censuses: &Censuses) -> Result<(), Refusal> {
        let local = self.leader.local();
        for node in (map.nodes.iter()).filter(|node| node.standing == Standing::Draining) {
            let (members, report) = (
                local.replicas().led_map()?.committed_members(),
                local.peers().report(node.id),
            );
            let drain = Drain {
                disk: node.disk,
                map_version: map.version,
                map_voters: &members.voters,
                report: report.as_ref(),
            };
            // A rebuilt node has blocks that no shard lists yet. So the census that decides is one
            // taken after its report, by when those have been adopted.
            if drain.check_finished(censuses).is_ok()
                && drain
                    .check_finished(&self.leader.take_census(true).await)
                    .is_ok()
            {
                let remove =
                    |map: &mut ClusterMap| members::dismiss(map, node.id, Standing::Removed);
                self.leader.edit_map(remove).await?;
            }
        }
        Ok(())
    }
}

impl Job for Planner {
    const NAME: &'static str = "planning";
    type Notes = Reduced;

    /// The draining nodes, and the blocks to rebalance.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let local = self.leader.local();
        let map = local.map();
        let draining = map
            .nodes
            .iter()
            .filter(|it| it.standing == Standing::Draining);
        let to_rebalance = map.rebalancing.then(|| self.blocks_to_rebalance().max(1));
        let count = draining.count() as u64 + to_rebalance.unwrap_or(0);
        Ok(match Self::is_moving_blocks(&map, &local.peers().view()) {
            true => Backlog::pending(count),
            false => Backlog::waiting(count),
        })
    }

    async fn step(&self, reduced: &mut Reduced) -> Result<Outcome, Refusal> {
        let cluster = self.leader.local().peers().settled_view().await;
        let moved = self.coordinate_round(&cluster, reduced).await;
        if !matches!(moved, Ok(1..)) {
            nap(IDLE_INTERVAL).await;
        }
        Ok(moved
            .map(drop)
            .map_err(|refusal| Obstacle::Other(refusal.to_string())))
    }
}
