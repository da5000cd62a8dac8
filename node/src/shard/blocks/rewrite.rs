//! Moves some of a file's bytes into a fresh block, with plain copies or coded. The old blocks
//! lose those bytes in the very commit that adds the new one, and only then can their files go.

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{StreamExt, stream};
use rdfs_common::block::{self, Sealed, coding};
use rdfs_common::environment::unblock;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino};
use rdfs_common::inode::{Attr, Block, Codec, Extent, Fragment, Location, Stripe};
use rdfs_common::level::Level;
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::tier::Code;
use rdfs_common::wire::{PlaceBlock, Refusal};

use super::mover::{Mover, Old, Rewritten};
use super::reader::Reader;
use crate::fault::crash_point;
use crate::job::{Obstacle, Outcome};
use crate::namespace::labels::{FileRanges, Label, Source};
use crate::namespace::{Inode, query, sharing, still_mapped};
use crate::policy::compaction::Run;
use crate::policy::stripes::lay_out;
use crate::shard::leader::ShardLeader;
use crate::table::{TableError, View};

/// How much of a file's map is read at a time, in search of what to rewrite.
pub const EXTENTS_PER_PAGE: usize = 256;
const READS_AT_ONCE: usize = 16;

/// Boxed, so that callers do not carry its large state.
pub fn rewrite(
    mover: &Mover,
    old: Old,
    code: Option<Code>,
) -> BoxFuture<'_, Result<Outcome, Refusal>> {
    Box::pin(store_anew(mover, old, code))
}

/// The bytes of `old`, which loses whatever has been deleted meanwhile. `None` if some cannot be read.
async fn read_old(leader: &ShardLeader, old: &mut Old) -> Result<Option<Vec<u8>>, Refusal> {
    let mut data = Vec::with_capacity(old.length() as usize);
    let extents = match old {
        Old::Extents(_, extents) => extents,
        Old::Block { id, length, .. } => &mut vec![Extent {
            offset: 0,
            length: *length,
            block: *id,
            block_offset: 0,
        }],
    };
    let reads = stream::iter(std::mem::take(extents))
        .map(|extent| async move { (extent, fetch(leader, extent).await) });
    for (extent, bytes) in reads.buffered(READS_AT_ONCE).collect::<Vec<_>>().await {
        match bytes? {
            Some(bytes) => {
                extents.push(extent);
                data.extend_from_slice(&bytes);
            }
            None if (leader.read(|view| query::block_of(view, extent.block))?).is_none() => {}
            None => return Ok(None),
        }
    }
    Ok(Some(data))
}

/// Cuts `old` down to what its file has now, and returns that file's attributes, with whether it is
/// being edited.
fn narrow(view: &dyn View, old: &mut Old) -> Result<Option<(Attr, bool)>, TableError> {
    let Old::Extents(ino, extents) = old else {
        return Ok(None);
    };
    let mut run = Run::default();
    // Writes may have cut it into more pieces than one block can take. The rest waits its turn.
    let parts = still_mapped(view, *ino, extents)?.into_iter();
    let full = parts.map(|part| run.push(part)).find(|it| !it.is_empty());
    *extents = full.unwrap_or(run.extents);
    let describe = |inode: Inode| Ok((inode.attr, query::is_being_edited(view, &inode)?));
    query::inode_as_is(view, *ino)?.map(describe).transpose()
}

/// For the label. `None` if that of the old block, which is passed on, cannot be read.
async fn source_of(
    leader: &ShardLeader,
    old: &Old,
    file: Option<Attr>,
) -> Result<Option<Source>, Refusal> {
    let id = match old {
        Old::Block { id, .. } => *id,
        Old::Extents(_, extents) => {
            let file = file.map(|file| FileRanges::new(&file, extents));
            return Ok(Some(Source { whole: None, file }));
        }
    };
    let Some(stored) = leader.read(|view| query::block(view, id))? else {
        return Ok(None);
    };
    let whole = Some(leader.read(|view| sharing::origin_of(view, id))?);
    let label = Reader::new(leader, &stored).label().await;
    let file = |label: Bytes| Label::decode(&label).and_then(|label| label.source.file);
    Ok(label.map(file).map(|file| Source { whole, file }))
}

async fn store_anew(mover: &Mover, mut old: Old, code: Option<Code>) -> Result<Outcome, Refusal> {
    let (leader, backups) = (mover.leader(), mover.backups());
    let (file, is_being_edited) = leader.read(|view| narrow(view, &mut old))?.unzip();
    // It has its new version already, and the label would give that to the old bytes.
    if is_being_edited == Some(true) {
        return Ok(Err(Obstacle::FileChanged));
    }
    let Some(disks) = destination(mover, &old, code).await? else {
        return Ok(Err(Obstacle::NoDestination));
    };
    let Some(data) = read_old(leader, &mut old).await? else {
        return Ok(Err(Obstacle::Unreadable));
    };
    if data.is_empty() {
        return Ok(Ok(()));
    }
    let Some(source) = source_of(leader, &old, file).await? else {
        return Ok(Err(Obstacle::Unreadable));
    };
    let label = Label {
        length: data.len() as u32,
        stripe: None,
        source,
    };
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
        Some(code) => store_fragments(leader, id, data, label, code, &disks).await,
        None => store_copies(leader, Sealed::new(id, data.into()), label, &disks).await,
    };
    let stored = location
        .ok_or(Obstacle::NotStored)
        .map(|location| Rewritten {
            old,
            seen: file.map(|file| (backups, file)),
            block: Block {
                id,
                length,
                location,
            },
        });
    mover.settle_block(id, stored).await
}

/// `None` unless all of it can be stored: nothing here is a reason to hold data less safely. With no
/// disks, it stays in the shard.
async fn destination(
    mover: &Mover,
    old: &Old,
    code: Option<Code>,
) -> Result<Option<Vec<DiskId>>, Refusal> {
    let leader = mover.leader();
    if let Some(code) = code {
        let cluster = leader.local().peers().settled_view().await;
        return Ok(lay_out(&cluster, code, leader.shard().0, fastrand::u64(..)));
    }
    // Bytes that move from a block's files into the shard would be in no backup, and on no disk.
    if old.length() as usize <= MAX_INLINE_BYTES
        && (leader.level() < Level::TWO || leader.read(|view| is_all_inline(view, old))?)
    {
        return Ok(Some(Vec::new()));
    }
    let call = PlaceBlock {
        ino: Ino::default(),
        ancestor: None,
        stored: Vec::new(),
        failed: Vec::new(),
        deadline: None,
    };
    let places = mover
        .placer()
        .place(mover.policy_for(old)?, call)
        .await
        .ok();
    Ok(places.filter(|it| it.is_enough).map(|it| it.disks))
}

fn is_all_inline(view: &dyn View, old: &Old) -> Result<bool, TableError> {
    let Old::Extents(_, extents) = old else {
        return Ok(false);
    };
    for extent in extents {
        if query::block_of(view, extent.block)?.is_some_and(|it| !it.files().is_empty()) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Empty at level 1.
fn encode(leader: &ShardLeader, label: &Label) -> Bytes {
    (label.encode().filter(|_| leader.level() >= Level::TWO)).unwrap_or_default()
}

/// `None` if the bytes cannot be had, or the block has gone.
async fn fetch(leader: &ShardLeader, extent: Extent) -> Result<Option<Bytes>, Refusal> {
    let Some(stored) = leader.read(|view| query::block_of(view, extent.block))? else {
        return Ok(None);
    };
    let reader = Reader::new(leader, &stored);
    let bytes = reader
        .read(extent.block_offset..extent.block_offset.saturating_add(extent.length))
        .await;
    reader.raise_doubts().await.map(|()| bytes)
}

/// Whether every one of the disks has synced it.
pub async fn put(
    leader: &ShardLeader,
    sealed: &Sealed,
    label: &Bytes,
    generation: u64,
    disks: &[DiskId],
) -> bool {
    let map = leader.local().map();
    let chain: Vec<_> = disks
        .iter()
        .filter_map(|disk| Some((*disk, map.holder(*disk)?.address.clone())))
        .collect();
    let results = Box::pin(block::put_labelled(
        leader.local().router().transport(),
        sealed,
        label.clone(),
        generation,
        &chain,
    ))
    .await;
    !disks.is_empty() && results.iter().filter(|(_, result)| result.is_ok()).count() == disks.len()
}

async fn store_copies(
    leader: &ShardLeader,
    sealed: Sealed,
    label: Label,
    disks: &[DiskId],
) -> Option<Location> {
    if disks.is_empty() && sealed.data.len() <= MAX_INLINE_BYTES {
        return Some(sealed.into_inline().location);
    }
    let copies = disks
        .iter()
        .map(|&disk| BlockCopy {
            disk,
            generation: 0,
        })
        .collect();
    put(leader, &sealed, &encode(leader, &label), 0, disks)
        .await
        .then_some(Location::Copies(copies))
}

async fn store_fragments(
    leader: &ShardLeader,
    id: BlockId,
    data: Vec<u8>,
    mut label: Label,
    code: Code,
    disks: &[DiskId],
) -> Option<Location> {
    let seal = move |(index, bytes)| Sealed::new(id.fragment(index), bytes);
    let cut = move || {
        Some(Vec::from_iter(
            coding::encode(code, &data)?
                .into_iter()
                .enumerate()
                .map(seal),
        ))
    };
    let sealed = unblock(cut).await.ok()??;
    let digests = sealed.iter().map(Sealed::digest).collect();
    label.stripe = Some((Codec::Galois8, code, digests));
    let label = &encode(leader, &label);
    let puts = sealed.iter().zip(disks).map(|(sealed, &disk)| async move {
        let fragment = Fragment {
            copy: BlockCopy {
                disk,
                generation: 0,
            },
            digest: sealed.digest(),
        };
        put(leader, sealed, label, 0, &[disk])
            .await
            .then_some(fragment)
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
