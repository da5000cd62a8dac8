//! Rewrites the fragmented and the mostly dead parts of files.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use rdfs_common::block::{self, Sealed};
use rdfs_common::ids::{BlockCopy, BlockId, Ino, SessionId};
use rdfs_common::inode::{Block, Extent, Location};
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::wire::{PlaceBlock, Refusal};
use tokio::time::sleep;

use crate::namespace::{Command, query};
use crate::policy::compaction::Folder;
use crate::service::tenure::Tenure;

/// A file is compacted once it has not been written for one of these.
const INTERVAL: Duration = Duration::from_secs(1);
/// A file that is never quiet is compacted after this long all the same, and one that could not
/// be is tried again.
const PATIENCE: Duration = Duration::from_secs(60);
const FILES_PER_PASS: usize = 1024;
const EXTENTS_PER_PAGE: usize = 256;
const READS_AT_ONCE: usize = 16;
/// Moving fragments out can leave their old block mostly dead, which takes another walk.
const MAX_WALKS: usize = 3;

struct Watched {
    since: Instant,
    data_version: u64,
    stuck: bool,
}

impl Tenure {
    pub async fn compact(&self) -> Result<(), Refusal> {
        let mut watched: HashMap<Ino, Watched> = HashMap::new();
        loop {
            sleep(INTERVAL).await;
            let stuck = watched.values().filter(|file| file.stuck).count();
            let files = self.read(|view| {
                query::untidy(view, FILES_PER_PASS + stuck.min(FILES_PER_PASS * 16))
            })?;
            let mut before = std::mem::take(&mut watched);
            for ino in files {
                let attr = self
                    .read(|view| query::inode_as_is(view, ino))?
                    .map(|inode| inode.attr);
                let data_version = attr.map_or(0, |attr| attr.data_version);
                let mut file = before.remove(&ino).unwrap_or(Watched {
                    since: Instant::now(),
                    data_version: u64::MAX,
                    stuck: false,
                });
                let quiet = std::mem::replace(&mut file.data_version, data_version) == data_version;
                if quiet && !file.stuck || file.since.elapsed() >= PATIENCE {
                    (file.stuck, file.since) = (!self.compact_file(ino).await?, Instant::now());
                    if !file.stuck {
                        self.commit(Command::Compacted { ino, data_version })
                            .await?;
                    }
                }
                watched.insert(ino, file);
            }
            *self.stuck_compactions.lock() =
                watched.values().filter(|file| file.stuck).count() as u64;
        }
    }

    /// False if some of it could not be done now.
    async fn compact_file(&self, ino: Ino) -> Result<bool, Refusal> {
        for _ in 0..MAX_WALKS {
            let (mut folder, mut at, mut rewrote) = (Folder::default(), Some(0), false);
            while let Some(offset) = at {
                let page = self
                    .read(|view| query::extents_with_waste(view, ino, offset, EXTENTS_PER_PAGE))?;
                at = page.get(EXTENTS_PER_PAGE - 1).map(|(last, _)| last.end());
                let mut runs: Vec<_> = page
                    .into_iter()
                    .filter_map(|(extent, wasteful)| folder.push(extent, wasteful))
                    .collect();
                runs.extend(at.is_none().then(|| folder.finish()).flatten());
                for run in runs {
                    if !self.fold(ino, run).await? {
                        return Ok(false);
                    }
                    rewrote = true;
                }
                tokio::task::yield_now().await;
            }
            if !rewrote {
                break;
            }
        }
        Ok(true)
    }

    async fn fold(&self, ino: Ino, run: Vec<Extent>) -> Result<bool, Refusal> {
        let cluster = self.node.peers.view();
        let is_inline = run
            .iter()
            .map(|extent| extent.length as usize)
            .sum::<usize>()
            <= MAX_INLINE_BYTES;
        if !is_inline
            && cluster
                .nodes
                .iter()
                .filter(|node| node.is_usable() && node.has_room())
                .count()
                < cluster.copies
        {
            return Ok(false);
        }
        let reads =
            stream::iter(run).map(|extent| async move { (extent, self.fetch(extent).await) });
        let (mut old, mut data) = (Vec::new(), Vec::new());
        for (extent, bytes) in reads.buffered(READS_AT_ONCE).collect::<Vec<_>>().await {
            match bytes? {
                Some(bytes) => {
                    old.push(extent);
                    data.extend_from_slice(&bytes);
                }
                None if self
                    .read(|view| query::block(view, extent.block))?
                    .is_none() => {}
                None => return Ok(false),
            }
        }
        if old.is_empty() {
            return Ok(true);
        }
        self.node
            .throttle
            .admit(data.len(), self.node.router.map().settings.repair_rate())
            .await;

        // A generation is a number that this shard never gives out twice, so it can name a block.
        let sequence = self.intend_copies(Vec::new()).await?;
        let incarnation = self.read(query::header)?.incarnation;
        let id = BlockId {
            shard: self.shard,
            incarnation,
            session: SessionId::SHARD,
            sequence,
        };
        self.rewriting.lock().insert(sequence);
        let block = self.store(ino, Sealed::new(id, data.into())).await;
        let _planning = self.planning.read().await;
        let block = block.filter(|block| self.is_on_members(block));
        let stored = block.is_some();
        if let Some(block) = block {
            let offloads = self.offloads(&block);
            self.commit(Command::Rewrite {
                ino,
                old,
                block,
                offloads,
            })
            .await?;
        }
        self.rewriting.lock().remove(&sequence);
        Ok(stored)
    }

    /// `None` if no copy gives the bytes, or the block has gone.
    async fn fetch(&self, extent: Extent) -> Result<Option<Bytes>, Refusal> {
        let Some(stored) = self.read(|view| query::block(view, extent.block))? else {
            return Ok(None);
        };
        let range = extent.block_offset..extent.block_offset.saturating_add(extent.length);
        if let Location::Inline { data, checksums } = &stored.block.location {
            return Ok(block::inline_range(extent.block, data, checksums, range));
        }
        let (map, cluster) = (self.node.router.map(), self.node.peers.view());
        let mut holders: Vec<_> = stored
            .copies()
            .iter()
            .map(|copy| copy.disk)
            .filter(|disk| cluster.is_up(*disk))
            .collect();
        holders.sort_by_key(|disk| *disk != self.node.disk);
        for node in holders.into_iter().filter_map(|disk| map.holder(disk)) {
            let read = block::get(
                self.node.router.transport(),
                &node.address,
                extent.block,
                stored.block.length,
                range.clone(),
            );
            if let Ok(bytes) = read.await {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    /// Only with all its copies: tidiness is no reason to hold data less safely than before.
    async fn store(&self, ino: Ino, sealed: Sealed) -> Option<Block> {
        let (id, length) = (sealed.id, sealed.data.len() as u32);
        if sealed.data.len() <= MAX_INLINE_BYTES {
            return Some(Block {
                id,
                length,
                location: Location::Inline {
                    data: sealed.data,
                    checksums: sealed.checksums,
                },
            });
        }
        let map = self.node.router.map();
        let disks = self
            .place_block(PlaceBlock {
                ino,
                stored: Vec::new(),
                failed: Vec::new(),
            })
            .await
            .ok()?;
        let chain: Vec<_> = disks
            .iter()
            .filter_map(|disk| Some((*disk, map.holder(*disk)?.address.clone())))
            .collect();
        if chain.len() < map.wanted_copies().max(1) {
            return None;
        }
        let results = block::put(self.node.router.transport(), &sealed, 0, &chain).await;
        let copies = results.into_iter().map(|(disk, result)| {
            result.ok().map(|()| BlockCopy {
                disk,
                generation: 0,
            })
        });
        Some(Block {
            id,
            length,
            location: Location::Copies(copies.collect::<Option<_>>()?),
        })
    }
}
