//! Static partitioning: which shard a new inode is made in.

use std::time::Duration;

use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Kind;
use rdfs_common::map::{ClusterMap, PartitionRule};
use rdfs_common::wire::{FsError, Operation, Placing, Refusal};
use tokio::time::timeout;

use super::tenure::Tenure;
use crate::namespace::{Birthplace, query};

/// The path may lead through a claim whose release waits behind this very batch.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(1);

impl Tenure {
    pub async fn birthplace(&self, operation: &Operation) -> Result<Birthplace, Refusal> {
        let mut birthplace = Birthplace {
            shard: self.shard,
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
        let Some(parent) = self.read(|view| query::inode_as_is(view, *directory))? else {
            return Ok(birthplace);
        };
        let map = self.node.router.map();
        match parent.placing {
            Placing::Shard(shard) => birthplace.shard = shard,
            Placing::Scatter if inode.kind == Kind::Directory => {
                birthplace.shard = self.in_turn(&map, parent.subdirectories_made);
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
                && self.is_at(parent.attr.whole(), row_parent).await?
            {
                match row.rule {
                    PartitionRule::Assign(shard) => birthplace.shard = shard,
                    PartitionRule::Scatter => birthplace.placing = Placing::Scatter,
                }
            }
        }
        Ok(birthplace)
    }

    /// The turn starts with our own shard, and skips any that is not answering.
    fn in_turn(&self, map: &ClusterMap, turn: u64) -> ShardId {
        let unresponsive = self.unresponsive.lock();
        let mut shards: Vec<ShardId> = map.shards.iter().map(|shard| shard.id).collect();
        shards.retain(|shard| !unresponsive.contains(shard));
        shards.sort_by_key(|shard| (*shard < self.shard, *shard));
        let index = turn.checked_rem(shards.len() as u64);
        index
            .and_then(|index| shards.get(index as usize))
            .copied()
            .unwrap_or(self.shard)
    }

    async fn is_at(&self, directory: Ino, path: &str) -> Result<bool, Refusal> {
        let found = timeout(RESOLVE_TIMEOUT, self.node.router.resolve(path.as_bytes())).await;
        Ok(found
            .map_err(|_| FsError::Busy)?
            .is_ok_and(|attr| attr.ino == directory))
    }
}
