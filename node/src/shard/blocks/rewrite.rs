//! Moves some of a file's bytes into a fresh block, with plain copies or coded. The old blocks
//! lose those bytes in the very commit that adds the new one, and only then can their files go.

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{StreamExt, stream};
use rdfs_common::block::{self, Sealed, coding};
use rdfs_common::environment::unblock;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino};
use rdfs_common::inode::{Block, Codec, Extent, Fragment, Location, Stripe};
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::tier::Code;
use rdfs_common::wire::{PlaceBlock, Refusal};

use super::mover::{Mover, Rewritten};
use super::reader::Reader;
use crate::fault::crash_point;
use crate::job::{Obstacle, Outcome};
use crate::namespace::query;
use crate::policy::stripes::lay_out;
use crate::shard::leader::ShardLeader;

/// How much of a file's map is read at a time, in search of what to rewrite.
pub const EXTENTS_PER_PAGE: usize = 256;
const READS_AT_ONCE: usize = 16;

/// Boxed, so that callers do not carry its large state.
pub fn rewrite<'a>(
    mover: &'a Mover,
    ino: Ino,
    run: &'a [Extent],
    code: Option<Code>,
) -> BoxFuture<'a, Result<Outcome, Refusal>> {
    Box::pin(store_anew(mover, ino, run, code))
}

async fn store_anew(
    mover: &Mover,
    ino: Ino,
    run: &[Extent],
    code: Option<Code>,
) -> Result<Outcome, Refusal> {
    let leader = mover.leader();
    let length: usize = run.iter().map(|extent| extent.length as usize).sum();
    let Some(disks) = destination(mover, ino, length, code).await else {
        return Ok(Err(Obstacle::NoDestination));
    };
    let reads = stream::iter(run.to_vec())
        .map(|extent| async move { (extent, fetch(leader, extent).await) });
    let (mut old, mut data) = (Vec::new(), Vec::with_capacity(length));
    for (extent, bytes) in reads.buffered(READS_AT_ONCE).collect::<Vec<_>>().await {
        match bytes? {
            Some(bytes) => {
                old.push(extent);
                data.extend_from_slice(&bytes);
            }
            None if leader
                .read(|view| query::block(view, extent.block))?
                .is_none() => {}
            None => return Ok(Err(Obstacle::Unreadable)),
        }
    }
    if old.is_empty() {
        return Ok(Ok(()));
    }
    let sent_bytes = code.map_or(data.len(), |code| {
        data.len() / usize::from(code.data) * code.fragments()
    });
    leader
        .local()
        .throttle()
        .admit(sent_bytes, leader.local().map().settings.repair_rate())
        .await;

    let id = mover.intend_block().await?;
    crash_point("crash-before-store");
    let length = data.len() as u32;
    let location = match code {
        Some(code) => store_fragments(leader, id, data, code, &disks).await,
        None => store_copies(leader, Sealed::new(id, data.into()), &disks).await,
    };
    let stored = location
        .ok_or(Obstacle::NotStored)
        .map(|location| Rewritten {
            ino,
            old,
            block: Block {
                id,
                length,
                location,
            },
        });
    mover.settle_block(id, stored).await
}

/// `None` unless all of it can be stored: nothing here is a reason to hold data less safely.
async fn destination(
    mover: &Mover,
    ino: Ino,
    length: usize,
    code: Option<Code>,
) -> Option<Vec<DiskId>> {
    let leader = mover.leader();
    match code {
        Some(code) => lay_out(
            &*leader.local().peers().settled_view().await,
            code,
            leader.shard().0,
            fastrand::u64(..),
        ),
        None if length <= MAX_INLINE_BYTES => Some(Vec::new()),
        None => {
            let places = mover
                .placer()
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
async fn fetch(leader: &ShardLeader, extent: Extent) -> Result<Option<Bytes>, Refusal> {
    let Some(stored) = leader.read(|view| query::block(view, extent.block))? else {
        return Ok(None);
    };
    let reader = Reader::new(leader, &stored);
    let bytes = reader
        .read(extent.block_offset..extent.block_offset.saturating_add(extent.length))
        .await;
    reader.raise_doubts().await.map(|()| bytes)
}

/// Whether every one of the disks has synced it.
pub async fn put(leader: &ShardLeader, sealed: &Sealed, generation: u64, disks: &[DiskId]) -> bool {
    let map = leader.local().map();
    let chain: Vec<_> = disks
        .iter()
        .filter_map(|disk| Some((*disk, map.holder(*disk)?.address.clone())))
        .collect();
    let results = Box::pin(block::put(
        leader.local().router().transport(),
        sealed,
        generation,
        &chain,
    ))
    .await;
    !disks.is_empty() && results.iter().filter(|(_, result)| result.is_ok()).count() == disks.len()
}

async fn store_copies(leader: &ShardLeader, sealed: Sealed, disks: &[DiskId]) -> Option<Location> {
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
    put(leader, &sealed, 0, disks)
        .await
        .then_some(Location::Copies(copies))
}

async fn store_fragments(
    leader: &ShardLeader,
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
    let sealed = unblock(encode).await.ok()??;
    let puts = sealed.iter().zip(disks).map(|(sealed, &disk)| async move {
        let fragment = Fragment {
            copy: BlockCopy {
                disk,
                generation: 0,
            },
            digest: sealed.digest(),
        };
        put(leader, sealed, 0, &[disk]).await.then_some(fragment)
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
