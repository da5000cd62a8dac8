//! Storing a new block on its nodes.

use bytes::Bytes;
use rdfs_common::address::Address;
use rdfs_common::block::{self, PutError, Sealed};
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino};
use rdfs_common::inode::{Block, Location};
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::router::Backoff;
use rdfs_common::wire::{PlaceBlock, Places};

use super::Remote;
use crate::error::{Error, Result};

impl Remote {
    /// Returns once the block is ready to be committed: synced on enough nodes, or small enough
    /// to travel with the commit.
    pub async fn upload(&self, ino: Ino, id: BlockId, data: Bytes) -> Result<Block> {
        let length = data.len() as u32;
        let sealed = Sealed::new(id, data);
        let location = if sealed.data.len() <= MAX_INLINE_BYTES {
            sealed.into_inline().location
        } else {
            let disks = self.store_copies(ino, &sealed).await?;
            Location::Copies(
                disks
                    .into_iter()
                    .map(|disk| BlockCopy {
                        disk,
                        generation: 0,
                    })
                    .collect(),
            )
        };
        Ok(Block {
            id,
            length,
            location,
        })
    }

    /// Only the shard may say that fewer copies are enough: it alone knows which nodes are usable.
    async fn store_copies(&self, ino: Ino, sealed: &Sealed) -> Result<Vec<DiskId>> {
        let mut call = PlaceBlock {
            ino,
            ancestor: self.cache.lock().ancestor(ino),
            stored: Vec::new(),
            failed: Vec::new(),
            deadline: self.deadline.get().copied(),
        };
        let mut backoff = Backoff::default();
        let mut wanted = usize::MAX;
        while call.stored.len() < wanted {
            let Places { disks, is_enough } =
                self.router.ask_shard(ino.shard(), call.clone()).await?;
            if disks.is_empty() && !call.stored.is_empty() {
                break;
            }
            let map = self.router.map();

            wanted = match call.stored.len() + disks.len() {
                offered if is_enough => offered,
                _ => usize::MAX,
            };
            let address =
                |disk: &DiskId| map.holder(*disk).map(|node| (*disk, node.address.clone()));
            let Some(chain) = disks
                .iter()
                .map(address)
                .collect::<Option<Vec<(DiskId, Address)>>>()
            else {
                // Our map is behind. If this fails, the next round tries again.
                let _ = self.router.refresh_map().await;
                backoff.pause().await;
                continue;
            };
            let mut complete = true;
            for (disk, result) in block::put(self.router.transport(), sealed, 0, &chain).await {
                complete &= result.is_ok();
                match result {
                    Ok(()) => call.stored.push(disk),
                    Err(PutError::Forbidden) => return Err(Error::ReadOnly),
                    Err(PutError::NotTried) => {}
                    Err(error) => {
                        tracing::debug!(block = %sealed.id, node = %disk.node(), %error, "a copy was not stored");
                        call.failed.retain(|failed| *failed != disk);
                        call.failed.push(disk);
                    }
                }
            }
            if !complete {
                backoff.pause().await;
            }
        }
        Ok(call.stored)
    }
}
