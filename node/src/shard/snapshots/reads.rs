//! Questions about snapshots. Their files are read as the live ones are.

use std::sync::Arc;

use rdfs_common::ids::{ShardId, SnapshotId};
use rdfs_common::wire::{
    Catalog, Changes, FindInSnapshots, FindNames, FoundNames, GetSnapshotSpace, ListSnapshots,
    MAX_INODES_TO_FIND, ReadChanges, Refusal, SnapshotSpace,
};

use crate::namespace::snapshots::{self, catalog, changes};
use crate::shard::leader::ShardLeader;

pub async fn list(leader: &ShardLeader, _: ListSnapshots) -> Result<Catalog, Refusal> {
    if leader.shard() != ShardId::ROOT {
        return Err(Refusal::Malformed);
    }
    leader.confirm().await?;
    leader.read(catalog::read)
}

pub async fn find(
    leader: &ShardLeader,
    FindInSnapshots(ino): FindInSnapshots,
) -> Result<Vec<SnapshotId>, Refusal> {
    leader.confirm().await?;
    leader.read(|view| snapshots::having(view, ino))
}

pub async fn space(leader: &ShardLeader, _: GetSnapshotSpace) -> Result<SnapshotSpace, Refusal> {
    leader.confirm().await?;
    leader.read(snapshots::space)
}

pub async fn changes(leader: &Arc<ShardLeader>, call: ReadChanges) -> Result<Changes, Refusal> {
    leader.confirm().await?;
    (leader.read_aside(move |view| changes::read(view, &call))).await
}

pub async fn names(leader: &Arc<ShardLeader>, call: FindNames) -> Result<FoundNames, Refusal> {
    if call.inodes.len() > MAX_INODES_TO_FIND {
        return Err(Refusal::Malformed);
    }
    leader.confirm().await?;
    (leader.read_aside(move |view| changes::find_names(view, &call))).await
}
