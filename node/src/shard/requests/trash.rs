//! Listing the trash, and taking names out of it.

use rdfs_common::inode::Timestamp;
use rdfs_common::level::Level;
use rdfs_common::wire::{
    ListTrash, MAX_TRASH_PER_REQUEST, PurgeTrash, Refusal, ReviveFiles, TrashPage,
};

use crate::namespace::{Command, query, trash};
use crate::peer_wire::GetOldestTrash;
use crate::shard::leader::ShardLeader;

/// Call it before a name is removed, so that the setting holds from the moment that it was made.
pub async fn follow_setting(leader: &ShardLeader) -> Result<(), Refusal> {
    let is_on = !leader.local().map().settings.trash_keep().is_zero();
    if leader.level() >= Level::TWO && leader.read(query::extras)?.trash.is_on != is_on {
        leader.commit(Command::SetTrash(is_on)).await?;
    }
    Ok(())
}

pub async fn list(leader: &ShardLeader, call: ListTrash) -> Result<TrashPage, Refusal> {
    leader.confirm().await?;
    leader.read(|view| trash::list(view, call.after, MAX_TRASH_PER_REQUEST))
}

pub async fn oldest(leader: &ShardLeader, _: GetOldestTrash) -> Result<Option<Timestamp>, Refusal> {
    leader.read(trash::oldest)
}

pub async fn revive(leader: &ShardLeader, ReviveFiles(files): ReviveFiles) -> Result<(), Refusal> {
    commit_few(leader, files.len(), Command::Revive(files)).await
}

pub async fn purge(leader: &ShardLeader, PurgeTrash(ids): PurgeTrash) -> Result<(), Refusal> {
    commit_few(leader, ids.len(), Command::Purge(ids)).await
}

async fn commit_few(leader: &ShardLeader, count: usize, command: Command) -> Result<(), Refusal> {
    if count > MAX_TRASH_PER_REQUEST {
        return Err(Refusal::Malformed);
    }
    leader.commit(command).await.map(drop)
}
