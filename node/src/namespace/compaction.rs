//! Folding fragments and the live parts of mostly dead blocks into a fresh block.

use std::ops::Range;

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Block, Extent};
use rdfs_common::limits::KIB;

use super::state::State;
use super::{keys, query};
use crate::table::{TableError, View};

/// An extent shorter than this costs more in requests than in bytes.
pub const FRAGMENT_BYTES: u32 = 256 * KIB as u32;

impl State<'_> {
    pub fn queue_compaction(&mut self, ino: Ino) -> Result<(), TableError> {
        if keys::untidy().number(ino.0).get(self.view())?.is_some() {
            return Ok(());
        }
        self.header.untidy += 1;
        self.put(keys::untidy().number(ino.0), &ino)
    }

    pub fn unqueue_compaction(&mut self, ino: Ino) -> Result<(), TableError> {
        if keys::untidy().number(ino.0).get(self.view())?.is_some() {
            self.header.untidy = self.header.untidy.saturating_sub(1);
            self.delete(keys::untidy().number(ino.0))?;
        }
        Ok(())
    }

    /// The file stays queued if it has been written since it was looked at, or is being edited.
    pub fn compacted(&mut self, ino: Ino, data_version: u64) -> Result<(), TableError> {
        let inode = query::inode_as_is(self.view(), ino)?;
        if let Some(file) = &inode
            && (file.attr.data_version != data_version
                || query::is_being_edited(self.view(), file)?)
        {
            return Ok(());
        }
        self.unqueue_compaction(ino)
    }

    /// `block` holds the bytes of `old`, in order. It takes over whatever of them is still mapped
    /// as it was, so a write that came meanwhile stands. No byte of the file changes, and so no
    /// version does, and no lease is recalled.
    pub fn rewrite(&mut self, ino: Ino, old: &[Extent], block: Block) -> Result<(), TableError> {
        let (id, length) = (block.id, block.length);
        if query::block(self.view(), id)?.is_some() {
            return Ok(());
        }
        let mut inode = query::inode_as_is(self.view(), ino)?;
        // Its extents are half changed, so the new block is given up, and the work is queued again.
        if let Some(file) = &inode
            && query::is_being_edited(self.view(), file)?
        {
            self.queue_misfit(ino)?;
            inode = None;
        }
        let (heat, policy) = inode
            .as_ref()
            .map(|inode| (inode.heat, inode.policy))
            .unwrap_or_default();
        // The file may have changed its tier while the block was being stored.
        if heat
            .wants_code(policy)
            .is_some_and(|coded| coded != block.stripe().is_some())
        {
            self.queue_misfit(ino)?;
        }
        self.add_block(ino, heat.want(policy), block)?;
        let mut live_bytes = 0;
        if let Some(mut inode) = inode {
            let mut new: Vec<Extent> = Vec::new();
            let (mut block_offset, mut cursor) = (0, Cursor::new(self.view(), ino));
            for was in old {
                let moved = Extent {
                    block: id,
                    block_offset,
                    ..*was
                };
                block_offset += was.length;
                for part in cursor
                    .still_mapped(was)?
                    .iter()
                    .filter_map(|part| moved.clip(part.offset, part.end()))
                {
                    live_bytes += part.length;
                    match new.last_mut() {
                        Some(last)
                            if last.end() == part.offset
                                && last.block_offset + last.length == part.block_offset =>
                        {
                            last.length += part.length;
                        }
                        _ => new.push(part),
                    }
                }
            }
            self.map_extents(&mut inode.attr, new)?;
        }
        self.release_bytes(ino, id, length.saturating_sub(live_bytes))
            .map(drop)
    }
}

/// The parts of these extents that the file still has.
pub fn still_mapped(view: &dyn View, ino: Ino, old: &[Extent]) -> Result<Vec<Extent>, TableError> {
    let (mut cursor, mut parts) = (Cursor::new(view, ino), Vec::new());
    for was in old {
        parts.extend(cursor.still_mapped(was)?);
    }
    Ok(parts)
}

/// Finds a file's extents. A search steps over every deleted row in its way, so the last answer is
/// kept for all the offsets that it holds for.
struct Cursor<'a> {
    view: &'a dyn View,
    ino: Ino,
    found: Option<Extent>,
    offsets: Range<u64>,
}

impl<'a> Cursor<'a> {
    fn new(view: &'a dyn View, ino: Ino) -> Self {
        Self {
            view,
            ino,
            found: None,
            offsets: 0..0,
        }
    }

    /// The first extent that ends after `offset`.
    fn seek(&mut self, offset: u64) -> Result<Option<Extent>, TableError> {
        if !self.offsets.contains(&offset) {
            self.found = query::extents_from(self.view, self.ino, offset, 1)?.pop();
            self.offsets = offset..self.found.map_or(u64::MAX, |found| found.end());
        }
        Ok(self.found)
    }

    /// A block never changes, so an extent that maps the same part of it has the same bytes.
    fn still_mapped(&mut self, was: &Extent) -> Result<Vec<Extent>, TableError> {
        let (mut parts, mut at) = (Vec::new(), was.offset);
        while at < was.end() {
            let Some(now) = self.seek(at)? else {
                break;
            };
            let part = now.clip(at, was.end());
            parts.extend(part.filter(|part| was.clip(part.offset, part.end()) == Some(*part)));
            at = now.end();
        }
        Ok(parts)
    }
}
