//! Moves some of a file's bytes into a fresh block, with plain copies or coded. The old blocks
//! lose those bytes in the very commit that adds the new one, and only then can their files go.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use rdfs_common::block::stripe::{self, Source};
use rdfs_common::block::{self, GetError, Miss, Sealed, coding};
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, SessionId};
use rdfs_common::inode::{Block, Codec, Extent, Fragment, Location, Stripe};
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::tier::Code;
use rdfs_common::wire::{DoubtCopy, PlaceBlock, Refusal};
use tokio::task::spawn_blocking;

use crate::fault::crash_point;
use crate::namespace::splitting::{self, ROWS_PER_COMMAND};
use crate::namespace::{Command, CopyId, StoredBlock, query};
use crate::policy::stripes::lay_out;
use crate::service::tenure::Tenure;

/// How much of a file's map is read at a time, in search of what to rewrite.
pub(super) const EXTENTS_PER_PAGE: usize = 256;
const READS_AT_ONCE: usize = 16;

/// Reads one block's copies or fragments, and remembers those that were unsound.
pub struct Reader<'a> {
    tenure: &'a Tenure,
    stored: &'a StoredBlock,
    files: Vec<CopyId>,
    doubts: Mutex<Vec<DoubtCopy>>,
}

impl Source for Reader<'_> {
    async fn fetch(&self, index: usize, range: Range<u32>) -> Result<Bytes, Miss> {
        let (node, map) = (&self.tenure.node, self.tenure.node.router.map());
        let &CopyId {
            block,
            copy: BlockCopy { disk, .. },
        } = self.files.get(index).ok_or(Miss::Unsound)?;
        let holder = map
            .holder(disk)
            .filter(|_| node.peers.view().is_up(disk))
            .ok_or(Miss::Unreachable)?;
        let read = block::get(
            node.router.transport(),
            &holder.address,
            block,
            self.stored.block.file_length(),
            range,
        )
        .await;
        read.map_err(|error| match error {
            GetError::Unreachable => Miss::Unreachable,
            GetError::Missing | GetError::Corrupt => {
                self.doubts.lock().push(DoubtCopy { block, disk });
                Miss::Unsound
            }
        })
    }

    fn is_doubtful(&self, index: usize) -> bool {
        self.files.get(index).is_none_or(|file| {
            self.stored.damaged.contains(&file.copy.disk)
                || !self.tenure.node.peers.view().is_up(file.copy.disk)
        })
    }
}

impl<'a> Reader<'a> {
    pub fn new(tenure: &'a Tenure, stored: &'a StoredBlock) -> Self {
        Self {
            tenure,
            stored,
            files: stored.files(),
            doubts: Mutex::default(),
        }
    }

    pub async fn read(&self, range: Range<u32>) -> Option<Bytes> {
        let Block {
            id,
            length,
            location,
        } = &self.stored.block;
        match location {
            Location::Inline { data, checksums } => {
                block::inline_range(*id, data, checksums, range)
            }
            Location::Coded(coded) => stripe::read(coded.code, *length, range, self).await.ok(),
            Location::Copies(copies) => {
                let mut order: Vec<usize> = (0..copies.len()).collect();
                order.sort_by_cached_key(|index| {
                    (
                        self.is_doubtful(*index),
                        copies[*index].disk != self.tenure.node.disk,
                    )
                });
                for index in order {
                    if let Ok(bytes) = self.fetch(index, range.clone()).await {
                        return Some(bytes);
                    }
                }
                None
            }
        }
    }

    pub async fn raise_doubts(self) -> Result<(), Refusal> {
        for doubt in self.doubts.into_inner() {
            self.tenure.doubt_copy(doubt).await?;
        }
        Ok(())
    }
}

impl Tenure {
    /// False if it cannot be done now. Boxed, so that callers do not carry its large state.
    pub fn rewrite<'a>(
        &'a self,
        ino: Ino,
        run: &'a [Extent],
        code: Option<Code>,
    ) -> BoxFuture<'a, Result<bool, Refusal>> {
        Box::pin(self.store_anew(ino, run, code))
    }

    async fn store_anew(
        &self,
        ino: Ino,
        run: &[Extent],
        code: Option<Code>,
    ) -> Result<bool, Refusal> {
        let length: usize = run.iter().map(|extent| extent.length as usize).sum();
        let Some(disks) = self.destination(ino, length, code).await else {
            return Ok(false);
        };
        let reads = stream::iter(run.to_vec())
            .map(|extent| async move { (extent, self.fetch(extent).await) });
        let (mut old, mut data) = (Vec::new(), Vec::with_capacity(length));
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
        let sent_bytes = code.map_or(data.len(), |code| {
            data.len() / usize::from(code.data) * code.fragments()
        });
        self.node
            .throttle
            .admit(sent_bytes, self.node.router.map().settings.repair_rate())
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
        crash_point("crash-before-store");
        let length = data.len() as u32;
        let location = match code {
            Some(code) => self.store_fragments(id, data, code, &disks).await,
            None => {
                self.store_copies(Sealed::new(id, data.into()), &disks)
                    .await
            }
        };
        let _planning = self.planning.read().await;
        let block = location
            .map(|location| Block {
                id,
                length,
                location,
            })
            .filter(|block| self.is_on_members(block));
        let is_bounded =
            self.read(|view| splitting::rows_rewritten(view, ino, &old))? <= ROWS_PER_COMMAND;
        let block = block.filter(|_| is_bounded);
        let stored = block.is_some();
        if let Some(block) = block {
            let offloads = self.offloads(ino, &block)?;
            crash_point("crash-before-rewrite");
            self.commit(Command::Rewrite {
                ino,
                old,
                block,
                offloads,
            })
            .await?;
            crash_point("crash-after-rewrite");
        }
        self.rewriting.lock().remove(&sequence);
        Ok(stored)
    }

    /// `None` unless all of it can be stored: nothing here is a reason to hold data less safely.
    async fn destination(
        &self,
        ino: Ino,
        length: usize,
        code: Option<Code>,
    ) -> Option<Vec<DiskId>> {
        match code {
            Some(code) => lay_out(
                &*self.node.peers.settled_view().await,
                code,
                self.shard.0,
                fastrand::u64(..),
            ),
            None if length <= MAX_INLINE_BYTES => Some(Vec::new()),
            None => {
                let places = self
                    .place_block(PlaceBlock {
                        ino,
                        ancestor: None,
                        stored: Vec::new(),
                        failed: Vec::new(),
                        deadline: None,
                    })
                    .await
                    .ok()?;
                places.is_enough.then_some(places.disks)
            }
        }
    }

    /// `None` if the bytes cannot be had, or the block has gone.
    async fn fetch(&self, extent: Extent) -> Result<Option<Bytes>, Refusal> {
        let Some(stored) = self.read(|view| query::block(view, extent.block))? else {
            return Ok(None);
        };
        let reader = Reader::new(self, &stored);
        let bytes = reader
            .read(extent.block_offset..extent.block_offset.saturating_add(extent.length))
            .await;
        reader.raise_doubts().await.map(|()| bytes)
    }

    /// Whether every one of the disks has synced it.
    pub async fn put(&self, sealed: &Sealed, generation: u64, disks: &[DiskId]) -> bool {
        let map = self.node.router.map();
        let chain: Vec<_> = disks
            .iter()
            .filter_map(|disk| Some((*disk, map.holder(*disk)?.address.clone())))
            .collect();
        let results = Box::pin(block::put(
            self.node.router.transport(),
            sealed,
            generation,
            &chain,
        ))
        .await;
        !disks.is_empty()
            && results.iter().filter(|(_, result)| result.is_ok()).count() == disks.len()
    }

    async fn store_copies(&self, sealed: Sealed, disks: &[DiskId]) -> Option<Location> {
        if sealed.data.len() <= MAX_INLINE_BYTES {
            return Some(sealed.into_inline().location);
        }
        let copies = disks
            .iter()
            .map(|&disk| BlockCopy {
                disk,
                generation: 0,
            })
            .collect();
        self.put(&sealed, 0, disks)
            .await
            .then_some(Location::Copies(copies))
    }

    async fn store_fragments(
        &self,
        id: BlockId,
        data: Vec<u8>,
        code: Code,
        disks: &[DiskId],
    ) -> Option<Location> {
        let seal = move |(index, bytes)| Sealed::new(id.fragment(index), bytes);
        let encode = move || {
            Some(Vec::from_iter(
                coding::encode(code, &data)?
                    .into_iter()
                    .enumerate()
                    .map(seal),
            ))
        };
        let sealed = spawn_blocking(encode).await.ok()??;
        let puts = sealed.iter().zip(disks).map(|(sealed, &disk)| async move {
            let fragment = Fragment {
                copy: BlockCopy {
                    disk,
                    generation: 0,
                },
                digest: sealed.digest(),
            };
            self.put(sealed, 0, &[disk]).await.then_some(fragment)
        });
        let fragments: Vec<Fragment> = join_all(puts.collect::<Vec<_>>())
            .await
            .into_iter()
            .flatten()
            .collect();
        (fragments.len() == code.fragments()).then_some(Location::Coded(Stripe {
            codec: Codec::Galois8,
            code,
            fragments,
        }))
    }
}
