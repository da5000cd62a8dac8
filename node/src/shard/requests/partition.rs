//! Static partitioning: which shard a new inode is made in.

use std::time::Duration;

use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Kind;
use rdfs_common::map::{ClusterMap, PartitionRule};
use rdfs_common::wire::{FsError, Operation, Placing, Refusal};
use tokio::time::timeout;

use super::transactions::Transactions;
use crate::namespace::{Birthplace, query};
use crate::shard::leader::ShardLeader;

/// The path may lead through a claim whose release waits behind this very batch.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(1);

/// Makes a plain `Create` of a `CreateIn`, and returns the shard that it chose.
pub fn take_chosen_shard(operation: &mut Operation) -> Option<ShardId> {
    let Operation::CreateIn {
        shard,
        directory,
        name,
        inode,
    } = operation
    else {
        return None;
    };
    let shard = *shard;
    *operation = Operation::Create {
        directory: *directory,
        name: Some(name.clone()),
        inode: inode.clone(),
    };
    Some(shard)
}

pub async fn birthplace(
    transactions: &Transactions,
    operation: &Operation,
) -> Result<Birthplace, Refusal> {
    let leader = transactions.leader();
    let mut birthplace = Birthplace {
        shard: leader.shard(),
        placing: Placing::Here,
    };
    let Operation::Create {
        directory,
        name: Some(name),
        inode,
    } = operation
    else {
        return Ok(birthplace);
    };
    let Some(parent) = leader.read(|view| query::inode_as_is(view, *directory))? else {
        return Ok(birthplace);
    };
    let map = leader.local().map();
    match parent.placing {
        Placing::Shard(shard) => birthplace.shard = shard,
        Placing::Scatter if inode.kind == Kind::Directory => {
            birthplace.shard = scattered_to(transactions, &map, parent.subdirectories_made);
        }
        Placing::Spread {
            is_inherited: true, ..
        } if inode.kind == Kind::Directory => birthplace.placing = parent.placing,
        Placing::Here | Placing::Scatter | Placing::Spread { .. } => {}
    }
    for row in &map.partitions {
        // Inodes know no paths, so a row's parent is looked up, but only if the name matches.
        let Some((row_parent, row_name)) = row.path.rsplit_once('/') else {
            continue;
        };
        if row_name.as_bytes() == &name[..]
            && is_at(leader, parent.attr.whole(), row_parent).await?
        {
            match row.rule {
                PartitionRule::Assign(shard) => birthplace.shard = shard,
                PartitionRule::Scatter => birthplace.placing = Placing::Scatter,
            }
        }
    }
    Ok(birthplace)
}

/// The shard for a scattered directory's subdirectory with this number. They go round the shards,
/// starting with our own and skipping any that is not answering.
fn scattered_to(transactions: &Transactions, map: &ClusterMap, number: u64) -> ShardId {
    let own = transactions.leader().shard();
    let mut shards: Vec<ShardId> = map.shards.iter().map(|shard| shard.id).collect();
    shards.retain(|shard| !transactions.is_unresponsive(*shard));
    shards.sort_by_key(|shard| (*shard < own, *shard));
    let index = number.checked_rem(shards.len() as u64);
    index
        .and_then(|index| shards.get(index as usize))
        .copied()
        .unwrap_or(own)
}

async fn is_at(leader: &ShardLeader, directory: Ino, path: &str) -> Result<bool, Refusal> {
    let found = timeout(
        RESOLVE_TIMEOUT,
        leader.local().router().resolve(path.as_bytes()),
    )
    .await;
    Ok(found
        .map_err(|_| FsError::Busy)?
        .is_ok_and(|attr| attr.ino == directory))
}
