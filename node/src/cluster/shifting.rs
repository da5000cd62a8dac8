//! On the map's leader: takes each node through a shift, and decides when the cluster shifts by
//! itself. Every step is in the map, so the next leader finishes what this one began.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use rdfs_common::beat;
use rdfs_common::ids::NodeId;
use rdfs_common::inode::Timestamp;
use rdfs_common::map::{ClusterMap, Holdings, NodeInfo, Power};
use rdfs_common::wire::{Refusal, SetGear};
use tokio::time::{timeout, timeout_at};

use super::leader::MapLeader;
use super::planning::Planner;
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::local::context::Local;
use crate::local::power::waking::FAILURE_PATIENCE;
use crate::local::voters::members_can_rest;
use crate::peer_wire::{Census, GoToSleep};
use crate::policy::gears::{
    check_gear, check_no_drain, check_shift_down, set_power, shift, trouble, uncovered,
};
use crate::policy::governor::{Conditions, Governor};
use crate::policy::map::rejected;
use crate::policy::{ClusterView, NodeView};

const SHIFTING_INTERVAL: Duration = Duration::from_millis(100);
const STEADY_INTERVAL: Duration = Duration::from_millis(500);
/// Long enough for mounts to get the map, and for the blocks that they have sent to land.
const MIN_SETTLING: Duration = Duration::from_secs(1);
/// A shift down that takes longer is undone.
const MAX_SETTLING: Duration = Duration::from_secs(600);
const ORDER_TIMEOUT: Duration = Duration::from_secs(1);

fn now() -> Timestamp {
    SystemTime::now().into()
}

/// Either way round, since the clock that stamped it may be another node's.
fn age(node: &NodeInfo) -> Duration {
    SystemTime::from(node.power_since)
        .elapsed()
        .unwrap_or_else(|ahead| ahead.duration())
}

/// It should be asleep, and has not taken the order.
pub fn is_up_late(local: &Local, node: &NodeInfo) -> bool {
    node.holdings_asleep().is_some()
        && local
            .peers()
            .report(node.id)
            .is_some_and(|report| !report.dozing)
}

pub async fn set_gear(leader: &MapLeader, SetGear(gear): SetGear) -> Result<ClusterMap, Refusal> {
    leader.local().replicas().led_map()?;
    let Some(gear) = gear else {
        return leader
            .edit_map(|map| {
                map.auto_gear = true;
                Ok(())
            })
            .await;
    };
    shift_to(leader, gear, false).await
}

async fn shift_to(leader: &MapLeader, gear: u8, auto: bool) -> Result<ClusterMap, Refusal> {
    let map = leader.local().map();
    check_gear(&map, gear)?;
    if gear < map.gear() {
        join_all(
            map.present_nodes()
                .filter(|node| node.power == Power::Awake)
                .map(|node| leader.double_check_on(node.id)),
        )
        .await;
        let (mut classes, mut stripes) = (Vec::new(), Vec::new());
        for (shard, census) in leader.take_census(true).await {
            let census = census.ok_or_else(|| {
                rejected(format!(
                    "cannot shift to gear {gear}: shard {shard} has no leader"
                ))
            })?;
            classes.extend(census.classes);
            stripes.extend(census.stripes);
        }
        check_shift_down(
            &map,
            &*leader.local().peers().settled_view().await,
            &classes,
            &stripes,
            gear,
        )?;
    }
    leader
        .edit_map(|map| {
            if gear < map.gear() {
                check_no_drain(map, gear)?;
            }
            // A gear that an operator has set meanwhile stays.
            if !auto || map.auto_gear {
                map.auto_gear = auto;
                shift(map, gear, now());
            }
            Ok(())
        })
        .await
}

pub struct Shifter {
    leader: Arc<MapLeader>,
    planner: Arc<Planner>,
}

impl Shifter {
    pub fn new(leader: Arc<MapLeader>, planner: Arc<Planner>) -> Self {
        Self { leader, planner }
    }

    async fn shift_step(
        &self,
        map: &ClusterMap,
        cluster: &ClusterView,
        governor: &mut Governor,
    ) -> Result<(), Refusal> {
        if let Some(reason) = self.reason_to_wake(map, cluster) {
            tracing::warn!("waking every node: {reason}");
            return self
                .leader
                .edit_map(|map| {
                    shift(map, u8::MAX, now());
                    Ok(())
                })
                .await
                .map(drop);
        }
        self.mark_woken(map).await?;
        self.mark_asleep(map, cluster).await?;
        let is_up_late =
            |node: &&NodeInfo| !node.is_shifting() && is_up_late(self.leader.local(), node);
        let order = |node: &NodeInfo| {
            let (id, address) = (node.id, node.address.clone());
            async move {
                if let Ok(Ok(())) = timeout(
                    ORDER_TIMEOUT,
                    self.leader.local().calls().ask_peer(
                        &address,
                        GoToSleep {
                            map_version: map.version,
                        },
                    ),
                )
                .await
                {
                    self.leader.local().peers().missed(id, Instant::now());
                }
            }
        };
        join_all(map.present_nodes().filter(is_up_late).map(order)).await;
        match self.choose_gear(map, governor) {
            Some(gear) => shift_to(&self.leader, gear, true).await.map(drop),
            None => Ok(()),
        }
    }

    fn reason_to_wake(&self, map: &ClusterMap, cluster: &ClusterView) -> Option<String> {
        let gear = map.gear_limit?;
        let has_failed = |node: &NodeView| {
            self.leader.local().peers().down_for(node.disk.node()) >= FAILURE_PATIENCE
        };
        if let Some(trouble) = trouble(map, cluster, gear, has_failed) {
            return Some(trouble);
        }
        if let Some(node) = map
            .present_nodes()
            .find(|node| node.power == Power::Settling && age(node) > MAX_SETTLING)
        {
            return Some(format!("{} could not hand over its work", node.name));
        }
        let stranded = self.planner.stranded_blocks();
        (stranded > 0 && !map.is_shifting())
            .then(|| format!("{stranded} blocks have sound copies only on sleeping nodes"))
    }

    /// A node is awake once it has seen the map that called it. One that does not come is then down.
    async fn mark_woken(&self, map: &ClusterMap) -> Result<(), Refusal> {
        let waking = || {
            map.present_nodes().filter_map(|node| match node.power {
                Power::Waking { version, .. } => Some((node, version)),
                _ => None,
            })
        };
        // `None` for a node that does not answer.
        let has_come = |id: NodeId, version: u64| {
            self.leader
                .local()
                .peers()
                .report(id)
                .map(|report| report.map_version >= version && !report.dozing)
        };
        join_all(
            waking()
                .filter(|(node, version)| has_come(node.id, *version) == Some(false))
                .map(|(node, _)| timeout(SHIFTING_INTERVAL, self.leader.check_on(node.id)))
                .collect::<Vec<_>>(),
        )
        .await;
        let mut awake: Vec<(NodeId, Power)> = Vec::new();
        for (node, version) in waking() {
            let has_come = has_come(node.id, version) == Some(true);
            if !has_come && age(node) >= map.settings.wake_timeout() {
                tracing::warn!("{} has not woken, and now counts as down", node.name);
            } else if !has_come {
                continue;
            }
            awake.push((node.id, node.power));
        }
        if awake.is_empty() {
            return Ok(());
        }
        let edit = |map: &mut ClusterMap| {
            let nodes = map
                .nodes
                .iter_mut()
                .filter(|node| awake.contains(&(node.id, node.power)));
            nodes.for_each(|node| set_power(node, Power::Awake, now()));
            Ok(())
        };
        self.leader.edit_map(edit).await.map(drop)
    }

    /// The settling nodes sleep once no group and no block needs them.
    async fn mark_asleep(&self, map: &ClusterMap, cluster: &ClusterView) -> Result<(), Refusal> {
        let settling: Vec<&NodeInfo> = map
            .present_nodes()
            .filter(|node| node.power == Power::Settling)
            .collect();
        if settling.is_empty()
            || settling.iter().any(|node| {
                age(node) < MIN_SETTLING
                    || cluster.holder(node.disk).is_none_or(|node| !node.resting)
            })
            || !members_can_rest(
                self.leader.local(),
                cluster,
                &self.leader.local().replicas().led_map()?,
            )
        {
            return Ok(());
        }
        let is_ready = |census: &Census| {
            census.map_version >= map.version
                && census.can_rest
                && uncovered(cluster, &census.classes, &census.stripes, map.gear()) == 0
        };
        if !self
            .leader
            .take_census(true)
            .await
            .iter()
            .all(|(_, census)| census.as_ref().is_some_and(is_ready))
        {
            return Ok(());
        }
        join_all(
            settling
                .iter()
                .map(|node| timeout(ORDER_TIMEOUT, self.leader.check_on(node.id))),
        )
        .await;
        let asleep = |id: NodeId| {
            let report = self.leader.local().peers().report(id).unwrap_or_default();
            Power::Asleep(Holdings {
                blocks: report.blocks,
                block_bytes: report.block_bytes,
                free_bytes: report.free_bytes,
                total_bytes: report.total_bytes,
            })
        };
        // Had the map changed meanwhile, a node might have been given a vote again.
        self.leader
            .edit_map(|now_map| {
                if now_map.version == map.version {
                    let nodes = now_map
                        .nodes
                        .iter_mut()
                        .filter(|node| node.power == Power::Settling);
                    nodes.for_each(|node| set_power(node, asleep(node.id), now()));
                }
                Ok(())
            })
            .await
            .map(drop)
    }

    fn choose_gear(&self, map: &ClusterMap, governor: &mut Governor) -> Option<u8> {
        if !map.auto_gear || map.is_shifting() {
            *governor = Governor::default();
            return None;
        }
        let settings = &map.settings;
        let least = settings
            .gear_schedule()
            .gear_at(now().seconds)
            .unwrap_or(1)
            .min(map.top_gear());
        let is_allowed = |(gear, nodes): &(u8, usize)| {
            *gear >= least && (settings.auto_below_copies() || *nodes >= map.wanted_copies())
        };
        let load = map
            .present_nodes()
            .filter_map(|node| self.leader.local().peers().report(node.id))
            .map(|report| report.load as f64)
            .sum::<f64>();
        let conditions = Conditions {
            load: load / settings.node_load() as f64,
            gear: map.gear(),
            gears: (map.low_gear()..=map.top_gear())
                .map(|gear| (gear, map.awake_in(gear)))
                .filter(is_allowed)
                .collect(),
            up_after: settings.gear_up_after(),
            down_after: settings.gear_down_after(),
        };
        governor.decide(&conditions, Instant::now())
    }
}

impl Job for Shifter {
    const NAME: &'static str = "gear shift";
    type Notes = Governor;

    /// The nodes that have yet to wake or to sleep.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let local = self.leader.local();
        let map = local.map();
        let nodes = (map.present_nodes()).filter(|it| it.is_shifting() || is_up_late(local, it));
        Ok(Backlog::pending(nodes.count() as u64))
    }

    async fn step(&self, governor: &mut Governor) -> Result<Outcome, Refusal> {
        let local = self.leader.local();
        let cluster = local.peers().settled_view().await;
        let shifted = self.shift_step(&local.map(), &cluster, governor).await;
        let mut maps = local.router().watch_map();
        let next = match local.map().is_shifting() {
            true => (Instant::now() + SHIFTING_INTERVAL).into(),
            false => beat::after(STEADY_INTERVAL),
        };
        let _ = timeout_at(next, maps.changed()).await;
        Ok(shifted.map_err(|refusal| Obstacle::Other(refusal.to_string())))
    }
}
