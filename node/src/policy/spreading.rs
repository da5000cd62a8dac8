//! Where the leaves of a spread directory go.

use std::collections::BTreeMap;

use rdfs_common::ids::ShardId;

/// How far a shard may get ahead of the emptiest. This makes the runs of leaves, which grow with
/// the directory, and so keeps most index pages on few shards.
pub fn slack(mean_entries: u64, fan_out: u16) -> u64 {
    (mean_entries / 8).max(u64::from(fan_out) / 2)
}

/// The shard that takes the leaf that splits off from `own`, given each shard's entries. A
/// `neighbour` that holds the leaf beside it goes on with its run until it has its share.
pub fn heir(
    own: ShardId,
    loads: &BTreeMap<ShardId, u64>,
    neighbour: Option<ShardId>,
    fan_out: u16,
) -> ShardId {
    let load = |shard: ShardId| loads.get(&shard).copied();
    let Some((&emptiest, &least)) = loads
        .iter()
        .min_by_key(|(shard, load)| (**load, **shard <= own))
    else {
        return own;
    };
    let mean = loads.values().sum::<u64>() / loads.len() as u64;
    if load(own).is_none_or(|own| own <= least + slack(mean, fan_out)) {
        return own;
    }
    let has_room = |shard: &ShardId| {
        *shard != own && load(*shard).is_some_and(|load| load + u64::from(fan_out) <= mean)
    };
    neighbour.filter(has_room).unwrap_or(emptiest)
}
