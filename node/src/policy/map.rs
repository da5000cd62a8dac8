//! The first cluster map, and the edits that make each next one.

use rdfs_common::ids::{DiskId, ShardId};
use rdfs_common::map::{
    ClusterMap, Founding, NodeInfo, Partition, PartitionRule, Power, ShardInfo, Standing,
};
use rdfs_common::settings::Setting;
use rdfs_common::tier::Coding;
use rdfs_common::wire::Refusal;

use super::{ClusterView, Liveness, NodeView, voters};

const MAX_PARTITIONS: usize = 256;
const MAX_PATH_BYTES: usize = 4096;

/// The map's nodes as if all were up and empty.
pub fn view_of(map: &ClusterMap) -> ClusterView {
    let view = |node: &NodeInfo| NodeView {
        disk: node.disk,
        rack: map
            .nodes
            .iter()
            .position(|first| first.rack == node.rack)
            .unwrap_or_default(),
        gear: node.gear,
        resting: node.power != Power::Awake,
        standing: node.standing,
        liveness: Liveness::Up,
        failing: false,
        used_bytes: 0,
        free_bytes: 0,
        capacity: node.capacity.unwrap_or(1).max(1),
        load: 0.0,
    };
    ClusterView {
        nodes: map.present_nodes().map(view).collect(),
        copies: map.wanted_copies(),
        coding: map.settings.coding(),
    }
}

/// `disks` holds the disk of each founding node, in order.
pub fn found(founding: &Founding, disks: &[DiskId]) -> ClusterMap {
    let nodes = founding
        .nodes
        .iter()
        .zip(disks)
        .map(|(node, &disk)| NodeInfo::new(disk, node.clone()));
    let mut map = ClusterMap {
        version: 1,
        nodes: nodes.collect(),
        partitions: founding.partitions.clone(),
        settings: founding.settings.clone(),
        ..ClusterMap::default()
    };
    let view = view_of(&map);
    map.founders = voters::choose(&view, None, &[]);
    for (id, disk) in (0..).map(ShardId).zip(disks) {
        let home = disk.node();
        map.shards.push(ShardInfo {
            id,
            home,
            founders: voters::choose(&view, Some(home), &[]),
        });
    }
    map
}

pub fn rejected(reason: impl ToString) -> Refusal {
    Refusal::Rejected(reason.to_string())
}

/// A code needs a node for each fragment.
pub fn set_setting(map: &mut ClusterMap, key: &str, value: &str) -> Result<(), Refusal> {
    let before = map.settings.coding();
    let setting = Setting::named(key).map_err(rejected)?;
    let (needed, level) = (setting.level(), map.settings.level());
    if needed > level && value.trim() != setting.default {
        return Err(rejected(format!(
            "`{key}` needs level {needed}, and the cluster is at level {level}: run `rdfs upgrade finish`"
        )));
    }
    map.settings.set(key, value).map_err(rejected)?;
    let nodes = view_of(map).members().count();
    match map.settings.coding() {
        after @ Coding::Given(code) if after != before && code.fragments() > nodes => {
            Err(rejected(format!(
                "{code} makes {} fragments, each for a node of its own, and the cluster has {nodes} nodes",
                code.fragments()
            )))
        }
        _ => Ok(()),
    }
}

pub fn set_partition(map: &mut ClusterMap, partition: Partition) -> Result<(), Refusal> {
    if !partition.path.starts_with('/') || partition.path.len() > MAX_PATH_BYTES {
        return Err(rejected(format!(
            "a partition's path is absolute and at most {MAX_PATH_BYTES} bytes long"
        )));
    }
    if let PartitionRule::Assign(shard) = partition.rule
        && map.shard(shard).is_none()
    {
        return Err(rejected(format!("there is no shard {shard}")));
    }
    let scatters = |row: &Partition| row.rule == PartitionRule::Scatter;
    map.partitions
        .retain(|row| row.path != partition.path || scatters(row) != scatters(&partition));
    if map.partitions.len() >= MAX_PARTITIONS {
        return Err(rejected(format!(
            "the partition table is full: it has {MAX_PARTITIONS} rows"
        )));
    }
    map.partitions.push(partition);
    Ok(())
}

/// A node is back with another data directory, so all that the old one held is gone.
pub fn replace_disk(map: &mut ClusterMap, old: DiskId, new: DiskId) -> Result<(), Refusal> {
    let node = map
        .nodes
        .iter_mut()
        .find(|node| node.id == new.node() && node.standing != Standing::Removed);
    let node = node.ok_or_else(|| rejected("this node has been removed from the cluster"))?;
    if node.disk == old {
        node.disk = new;
    }
    Ok(())
}
