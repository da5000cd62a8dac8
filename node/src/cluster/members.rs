//! An operator's requests to drain or remove a node. These run on the map's leader.

use std::time::SystemTime;

use rdfs_common::map::{ClusterMap, NodeInfo, Standing};
use rdfs_common::wire::{DrainNode, Refusal, RemoveNode};

use super::leader::MapLeader;
use crate::policy::map::rejected;
use crate::policy::redundancy::dependent_on;
use crate::policy::{gears, members};

pub async fn drain_node(
    leader: &MapLeader,
    DrainNode(id): DrainNode,
) -> Result<ClusterMap, Refusal> {
    leader.local().replicas().led_map()?;
    leader.double_check_on(id).await;
    let cluster = leader.local().peers().settled_view().await;
    let censuses = leader.take_census(true).await;
    let mut remnants = censuses
        .iter()
        .filter_map(|(_, census)| census.as_ref())
        .flat_map(|census| &census.remnants);
    if remnants.any(|disk| disk.node() == id && cluster.holder(*disk).is_some()) {
        return Err(rejected(
            "it holds what is left of damaged files: salvage and delete those that `rdfs fsck` names",
        ));
    }
    leader
        .edit_map(|map| {
            members::check_drain(map, &cluster, id)?;
            members::dismiss(map, id, Standing::Draining)
        })
        .await
}

pub async fn remove_node(
    leader: &MapLeader,
    RemoveNode { id, accept_loss }: RemoveNode,
) -> Result<ClusterMap, Refusal> {
    leader.local().replicas().led_map()?;
    leader.double_check_on(id).await;
    let (map, cluster) = (
        leader.local().map(),
        leader.local().peers().settled_view().await,
    );
    if let Some(node) = map.node(id) {
        let name = &node.name;
        if cluster.is_up(node.disk) {
            return Err(rejected(format!(
                "{name} is up: run `rdfs node drain {name}`, or stop it first"
            )));
        }
        let mut only_copies = 0;
        for (shard, census) in leader.take_census(true).await {
            // Once removed, its vote can never be counted again.
            let census = census.ok_or_else(|| {
                rejected(format!(
                    "shard {shard} has no leader, and may need {name} to elect one"
                ))
            })?;
            only_copies += dependent_on(&cluster, &census.classes, &census.stripes, node.disk);
            only_copies += u64::from(census.remnants.contains(&node.disk));
        }
        if only_copies > 0 && !accept_loss {
            return Err(rejected(format!(
                "{name} has the only copy of {only_copies} blocks: start it and drain it, or add --accept-loss"
            )));
        }
    }
    leader
        .edit_map(|map| {
            // The sleep of a node that is removed ends here, or it would go on saving power.
            let is_it = |node: &&mut NodeInfo| node.id == id && node.standing != Standing::Removed;
            if let Some(node) = map.nodes.iter_mut().find(is_it) {
                gears::set_power(node, node.power, SystemTime::now().into());
            }
            members::dismiss(map, id, Standing::Removed)
        })
        .await
}
