//! Reading: the bytes in the cluster, overlaid with this mount's unstored writes.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use rdfs_common::block::Miss;
use rdfs_common::clock::Instant;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Block, Extent, Location};
use rdfs_common::limits::KIB;
use rdfs_common::router::Backoff;
use rdfs_common::wire::{ExtentMap, ReadExtents, ReadSmallFiles};

use super::{Fs, HandleId};
use crate::cache::read_ahead::segments;
use crate::cache::{Metadata, Window};
use crate::error::{Error, Result};

const FETCHES_PER_READ: usize = 32;
const NEIGHBOURS: u64 = 64;
/// Smaller pieces would take a segment's place for little gain.
const MIN_PREFETCH_BYTES: u32 = 64 * KIB as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// Bytes, and their offset in the file.
type Piece = (u64, Bytes);

/// Lays the pieces over each other in order. What none covers is a hole.
fn assemble(range: Range<u64>, pieces: &[Piece]) -> Bytes {
    let length = range.end.saturating_sub(range.start) as usize;
    if let [(offset, data)] = pieces
        && (*offset, data.len()) == (range.start, length)
    {
        return data.clone();
    }
    let mut result = BytesMut::zeroed(length);
    for (offset, data) in pieces {
        let place = result
            .get_mut((offset - range.start) as usize..)
            .unwrap_or_default();
        let fitting = place.len().min(data.len());
        place[..fitting].copy_from_slice(&data[..fitting]);
    }
    result.freeze()
}

impl Fs {
    async fn window(&self, ino: Ino, offset: u64) -> Result<Arc<Window>> {
        if let Some(window) = self.remote.cache.lock().window(ino, offset, Instant::now()) {
            return Ok(window);
        }
        if offset == 0
            && self.read_neighbours(ino).await?
            && let Some(window) = self.remote.cache.lock().window(ino, offset, Instant::now())
        {
            return Ok(window);
        }
        let window = self.remote.fetch(
            ino,
            |caller| ReadExtents {
                caller,
                ino,
                offset,
            },
            |cache, map| {
                let (held, window) = (map.inode, Arc::new(Window::new(map, Instant::now())));
                cache.absorb_window(&held, &window);
                window
            },
        );
        Some(window.await?)
            .filter(|window| window.covers(offset))
            .ok_or(Error::Refused)
    }

    /// Programs that walk a tree read files much in the order that they were made. Says whether this
    /// looks like one, and so the next few were fetched along with this file.
    async fn read_neighbours(&self, ino: Ino) -> Result<bool> {
        let last = std::mem::replace(&mut *self.last_unread.lock(), ino);
        if !(1..=2 * NEIGHBOURS).contains(&ino.0.wrapping_sub(last.0)) {
            return Ok(false);
        }
        let mut inodes = self.remote.cache.lock().unread_after(ino, NEIGHBOURS);
        if inodes.is_empty() {
            return Ok(false);
        }
        inodes.insert(0, ino);
        let absorb = |cache: &mut Metadata, maps: Vec<ExtentMap>| {
            for map in maps {
                let held = map.inode;
                cache.absorb_window(&held, &Arc::new(Window::new(map, Instant::now())));
            }
            true
        };
        self.remote
            .fetch(ino, |caller| ReadSmallFiles { caller, inodes }, absorb)
            .await
    }

    /// Shorter than asked only at the end of the file.
    pub async fn read(self: &Arc<Self>, id: HandleId, offset: u64, length: u32) -> Result<Bytes> {
        let handle = self.handle(id)?;
        let (file, end) = (&handle.file, offset.saturating_add(length.into()));
        // The kernel keeps the page that it reads, so that must have every byte. Nor can we wait
        // for the rest of an append, which may be waiting for the page.
        file.state.lock().append.end();
        self.await_appended_writes(file).await;
        // The dirty bytes come first: any that are committed meanwhile are then read twice, which
        // does no harm, rather than not at all.
        let (overlay, dirty_end) = {
            let state = file.state.lock();
            (
                state.dirty.overlay(offset, end),
                state.dirty.growth().map_or(0, |growth| growth.end),
            )
        };
        if let Some(ahead) = handle.read_ahead.lock().observe(offset, end) {
            self.prefetch(file.ino, ahead);
        }
        let (mut pieces, size) = self.read_stored(file.ino, offset..end).await?;
        self.note_access(&handle, size);
        pieces.extend(overlay);
        Ok(assemble(offset..end.min(size.max(dirty_end)), &pieces))
    }

    /// The stored pieces of a range, and the size of the file.
    async fn read_stored(&self, ino: Ino, range: Range<u64>) -> Result<(Vec<Piece>, u64)> {
        let (mut pieces, mut at) = (Vec::new(), range.start);
        let mut backoff = Backoff::default();
        let mut unsound: Option<Block> = None;
        loop {
            let window = self.window(ino, at).await?;
            let end = range.end.min(window.end);
            match self.read_window(&window, at, end).await {
                Ok(read) => {
                    pieces.extend(read);
                    at = end;
                    if at >= range.end.min(window.file_size) {
                        return Ok((pieces, window.file_size));
                    }
                }
                // The block may have been moved or replaced since we read the map. Only one that
                // fails the same way in a fresh map is really damaged.
                Err((Miss::Unsound, block)) if block.is_none() || block == unsound => {
                    return Err(Error::Damaged);
                }
                Err((miss, block)) => {
                    self.remote.cache.lock().forget_windows(ino);
                    match miss {
                        Miss::Unsound => unsound = block,
                        Miss::Unreachable => backoff.pause().await,
                    }
                }
            }
        }
    }

    async fn read_window(
        &self,
        window: &Window,
        start: u64,
        end: u64,
    ) -> std::result::Result<Vec<Piece>, (Miss, Option<Block>)> {
        let wanted: Vec<(Extent, Extent)> = window
            .extents(start, end)
            .flat_map(|extent| segments(*extent, start, end))
            .filter_map(|segment| Some((segment, segment.clip(start, end)?)))
            .collect();
        let read = |(segment, part): (Extent, Extent)| async move {
            let block = window.block(part.block).ok_or((Miss::Unsound, None))?;
            if let Some(fetch) = self.segments.take(&segment, part.length)
                && let Some(data) = fetch.await
            {
                let skipped = (part.offset - segment.offset) as usize;
                return Ok((
                    part.offset,
                    data.slice(skipped..skipped + part.length as usize),
                ));
            }
            let data = self
                .remote
                .download(
                    block,
                    part.block_offset..part.block_offset.saturating_add(part.length),
                )
                .await;
            data.map(|data| (part.offset, data))
                .map_err(|miss| (miss, Some(block.clone())))
        };
        stream::iter(wanted)
            .map(read)
            .buffered(FETCHES_PER_READ)
            .try_collect()
            .await
    }

    fn prefetch(&self, ino: Ino, range: Range<u64>) {
        let Some(window) = self
            .remote
            .cache
            .lock()
            .window(ino, range.start, Instant::now())
        else {
            return;
        };
        let extents = window.extents(range.start, range.end);
        for segment in extents.flat_map(|extent| segments(*extent, range.start, range.end)) {
            // One that starts earlier is on its way already, or is being read right now.
            let worthwhile = segment.offset >= range.start && segment.length >= MIN_PREFETCH_BYTES;
            if let Some(
                block @ Block {
                    location: Location::Copies(_) | Location::Coded(_),
                    ..
                },
            ) = window.block(segment.block).filter(|_| worthwhile)
            {
                self.segments.prefetch(&self.remote, block, segment);
            }
        }
    }

    /// The first offset from `offset` on that is data, or hole. The end of the file is a hole.
    pub async fn seek(self: &Arc<Self>, id: HandleId, offset: u64, seek: Seek) -> Result<u64> {
        let file = self.handle(id)?.file.clone();
        self.await_writes(&file).await;
        let mut at = offset;
        loop {
            let window = self.window(file.ino, at).await?;
            if offset >= window.file_size {
                return Err(Error::PastEnd);
            }
            for extent in window.extents(at, window.end) {
                match seek {
                    Seek::Data => return Ok(extent.offset.max(at)),
                    Seek::Hole if extent.offset > at => return Ok(at),
                    Seek::Hole => at = extent.end(),
                }
            }
            match seek {
                Seek::Data if window.end >= window.file_size => return Err(Error::PastEnd),
                Seek::Data => at = window.end,
                Seek::Hole if at < window.end => return Ok(at.min(window.file_size)),
                Seek::Hole => {}
            }
        }
    }
}
