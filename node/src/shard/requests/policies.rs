//! Reading and setting the policy of files.

use rdfs_common::limits::MAX_COPIES;
use rdfs_common::wire::{
    FsError, GetTiering, MAX_INODES_PER_POLICY_CHANGE, PolicyChange, Refusal, SetPolicy, Tiering,
};

use crate::namespace::{Command, query};
use crate::policy::map::rejected;
use crate::policy::safety::Rule;
use crate::shard::leader::ShardLeader;

pub async fn set_policy(
    leader: &ShardLeader,
    SetPolicy { inodes, change }: SetPolicy,
) -> Result<(), Refusal> {
    if inodes.len() > MAX_INODES_PER_POLICY_CHANGE {
        return Err(Refusal::Malformed);
    }
    if let PolicyChange::Copies(Some(copies)) = change {
        let nodes = leader
            .local()
            .peers()
            .settled_view()
            .await
            .members()
            .count();
        if !(1..=nodes.min(MAX_COPIES)).contains(&copies.into()) {
            return Err(rejected(format!(
                "{copies} copies cannot be kept on {nodes} nodes"
            )));
        }
    }
    leader
        .commit(Command::SetPolicy { inodes, change })
        .await
        .map(drop)
}

pub async fn get_tiering(
    leader: &ShardLeader,
    GetTiering(ino): GetTiering,
) -> Result<Tiering, Refusal> {
    leader.confirm().await?;
    let cluster = leader.local().peers().settled_view().await;
    let inode = leader
        .read(|view| query::inode_as_is(view, ino))?
        .ok_or(FsError::Gone)?;
    Ok(Tiering {
        tier: inode.heat.tier(inode.policy),
        policy: inode.policy,
        copies: Rule::of(&cluster)
            .wanting(inode.heat.want(inode.policy))
            .copies(),
        voters: leader.group().members().voters,
    })
}
