//! Nodes that join and leave: the edits to the map, and the reasons to refuse them.

use rdfs_common::identity::MAX_LABEL_BYTES;
use rdfs_common::ids::{DiskId, NodeId, ShardId};
use rdfs_common::map::{ClusterMap, FoundingNode, NodeInfo, ShardInfo, Standing};
use rdfs_common::wire::{AddNode, Refusal};

use super::gears::ensure_all_awake;
use super::map::rejected;
use super::{ClusterView, voters};

/// The longest name that DNS allows.
const MAX_HOST_BYTES: usize = 255;

/// The newcomer gets its disk when it first starts, and its shard once it is up.
pub fn add(map: &mut ClusterMap, new: &AddNode) -> Result<(), Refusal> {
    let AddNode {
        name,
        address,
        rack,
        gear,
        capacity,
    } = new.clone();
    let fits = |text: &str, max_bytes| (1..=max_bytes).contains(&text.len());
    if !fits(&name, MAX_LABEL_BYTES)
        || !fits(&rack, MAX_LABEL_BYTES)
        || !fits(&address.host, MAX_HOST_BYTES)
    {
        return Err(Refusal::Malformed);
    }
    if let Some(other) = map
        .present_nodes()
        .find(|node| node.name == name || node.address == address)
    {
        let is_retry =
            other.name == name && other.address == address && other.standing == Standing::Member;
        return if is_retry {
            Ok(())
        } else {
            Err(rejected(format!(
                "the cluster already has {} at {}",
                other.name, other.address
            )))
        };
    }
    ensure_all_awake(map)?;
    if map.nodes.len() > usize::from(ShardId::MAX.0) {
        return Err(rejected("the cluster has used up its node numbers"));
    }
    let id = NodeId(map.nodes.len() as u16 + 1);
    map.nodes.push(NodeInfo::new(
        DiskId::new(id, 0),
        FoundingNode {
            name,
            address,
            rack,
            gear,
            capacity,
            watts: None,
        },
    ));
    map.rebalancing = true;
    Ok(())
}

/// Gives a shard to each member that is up and home to none.
pub fn add_shards(map: &mut ClusterMap, cluster: &ClusterView) {
    for node in cluster.nodes.iter().filter(|node| node.is_usable()) {
        let (id, home) = (ShardId(map.shards.len() as u16), node.disk.node());
        let is_member = map
            .holder(node.disk)
            .is_some_and(|node| node.standing == Standing::Member);
        if is_member && id <= ShardId::MAX && map.shards.iter().all(|shard| shard.home != home) {
            map.shards.push(ShardInfo {
                id,
                home,
                founders: voters::choose(cluster, Some(home), &[]),
            });
        }
    }
}

/// Refuses a drain that could not finish.
pub fn check_drain(map: &ClusterMap, cluster: &ClusterView, id: NodeId) -> Result<(), Refusal> {
    let (Some(node), Some(leaver)) = (map.node(id), cluster.node(id)) else {
        return Ok(());
    };
    let name = &node.name;
    ensure_all_awake(map)?;
    if !leaver.is_up() && node.standing == Standing::Member {
        return Err(rejected(format!(
            "{name} is down, so it cannot hand over its data: start it, or run `rdfs node remove {name}`"
        )));
    }
    let others = || {
        cluster
            .nodes
            .iter()
            .filter(|other| other.disk != leaver.disk && other.keeps())
    };
    let room = others()
        .filter(|other| other.is_usable())
        .fold(0u64, |room, other| room.saturating_add(other.free_bytes));
    // With fewer nodes left than copies, the others hold everything already.
    let needed = if others().count() < cluster.copies {
        0
    } else {
        leaver.used_bytes
    };
    if room < needed && node.standing == Standing::Member {
        return Err(rejected(format!(
            "{name} holds {needed} bytes, and the other nodes have room for only {room}"
        )));
    }
    Ok(())
}

/// Marks a node as draining or removed, and finds its shards new homes.
pub fn dismiss(map: &mut ClusterMap, id: NodeId, standing: Standing) -> Result<(), Refusal> {
    let heirs: Vec<NodeId> = map
        .nodes
        .iter()
        .filter(|node| node.id != id && node.standing == Standing::Member)
        .map(|node| node.id)
        .collect();
    let node = map
        .nodes
        .iter_mut()
        .find(|node| node.id == id)
        .ok_or_else(|| rejected(format!("there is no node {id}")))?;
    if heirs.is_empty() {
        return Err(rejected(format!(
            "{} is the last member, and its data would have nowhere to go",
            node.name
        )));
    }
    if node.standing != Standing::Removed {
        node.standing = standing;
    }
    while let Some(index) = map.shards.iter().position(|shard| shard.home == id) {
        let homes = |heir: &&NodeId| {
            map.shards
                .iter()
                .filter(|shard| shard.home == **heir)
                .count()
        };
        let Some(&heir) = heirs.iter().min_by_key(homes) else {
            break;
        };
        map.shards[index].home = heir;
    }
    Ok(())
}
