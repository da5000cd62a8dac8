//! Extent maps: which block holds each byte of a file.

use rdfs_common::block::checksums;
use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::inode::{Attr, Block, Extent, Location};
use rdfs_common::limits::{MAX_BLOCK_BYTES, MAX_COPIES, MAX_INLINE_BYTES, MAX_QUEUED_WRITE_BYTES};
use rdfs_common::rules::files;
use rdfs_common::wire::{FsError, Write};

use super::blocks::holders;
use super::edits::Splice;
use super::state::{State, ensure};
use super::{FRAGMENT_BYTES, Failure, Rest, keys, query};
use crate::table::TableError;

/// Most writes fall in one extent, and the next may lie beyond very many deleted rows.
const FIRST_PAGE_EXTENTS: usize = 1;
const MAX_PAGE_EXTENTS: usize = 1024;
const FRAGMENTS_PER_COMPACTION: u32 = 64;

pub fn is_well_formed(block: &Block) -> bool {
    let length = block.length as usize;
    (1..=MAX_BLOCK_BYTES).contains(&length)
        && match &block.location {
            Location::Inline {
                data,
                checksums: sums,
            } => {
                data.len() == length
                    && length <= MAX_QUEUED_WRITE_BYTES
                    && *sums == checksums(block.id, data)
            }
            Location::Copies(copies) => {
                (1..=MAX_COPIES).contains(&copies.len()) && holders(copies).len() == copies.len()
            }
            Location::Coded(stripe) => {
                let copies = Vec::from_iter(stripe.fragments.iter().map(|fragment| fragment.copy));
                stripe.code.is_valid()
                    && [copies.len(), holders(&copies).len()] == [stripe.code.fragments(); 2]
            }
        }
}

impl State<'_> {
    pub fn write(&mut self, session: SessionId, write: Write) -> Result<Attr, Failure> {
        let Write {
            ino,
            block,
            position,
            mtime,
        } = write;
        let mut inode = self.inode(ino)?;
        let want = inode.heat.want(inode.policy);
        let attr = &mut inode.attr;
        files::check_is_file(attr)?;
        // A block of an ended session may have been collected already.
        let id = block.id;
        let ours = (self.header.shard, self.header.incarnation, session);
        ensure(
            (id.shard, id.incarnation, id.session) == ours,
            FsError::Invalid,
        )?;
        ensure(
            is_well_formed(&block)
                && block.stripe().is_none()
                && query::block(self.view(), id)?.is_none(),
            FsError::Invalid,
        )?;
        let extents = files::check_write(attr, &block, &position)?;

        inode.fragments += u32::from(extents.iter().any(|extent| extent.length < FRAGMENT_BYTES));
        if inode.fragments >= FRAGMENTS_PER_COMPACTION || block.is_oversized() {
            inode.fragments = 0;
            self.queue_compaction(ino)?;
        }
        let has_files = !block.files().is_empty();
        self.add_block(ino, want, block)?;
        self.map_extents(attr, extents)?;
        files::touch_written(attr, mtime);
        if has_files
            || attr.stored_bytes > MAX_INLINE_BYTES as u64
            || inode.heat.rest != Rest::Untiered
        {
            self.retier(&mut inode, |inode| inode.heat.rest = Rest::Written)?;
        }
        Ok(self.save(inode)?)
    }

    /// A search steps over every deleted row in its way, so a hole is searched only once.
    pub fn map_extents(&mut self, attr: &mut Attr, extents: Vec<Extent>) -> Result<(), TableError> {
        let mut hole = 0..0;
        for extent in extents {
            let (start, end) = (extent.offset, extent.end());
            if let Some(deferred) = &mut self.deferred {
                deferred.push(Splice {
                    range: start..end,
                    fill: Some(extent),
                });
                attr.size = attr.size.max(end);
                continue;
            }
            hole = if hole.start <= start && end <= hole.end {
                end..hole.end
            } else if start < attr.size {
                end..self.punch(attr, start, end)?
            } else {
                end..end
            };
            self.put_extent(attr, extent)?;
        }
        Ok(())
    }

    /// Its range must be a hole.
    pub fn put_extent(&mut self, attr: &mut Attr, extent: Extent) -> Result<(), TableError> {
        files::add_extent(attr, &extent);
        self.put(keys::extents(attr.ino).number(extent.end()), &extent)
    }

    /// Blocks are written once and never in place, so there is nothing to set aside: allocating
    /// only grows the file.
    pub fn allocate(
        &mut self,
        ino: Ino,
        offset: u64,
        length: u64,
        punch: bool,
        keep_size: bool,
    ) -> Result<Attr, Failure> {
        let mut inode = self.inode(ino)?;
        let attr = &mut inode.attr;
        files::check_is_file(attr)?;
        let end = files::check_range(offset, length)?;
        let grows = !keep_size && end > attr.size;
        if punch {
            self.punch(attr, offset, end)?;
        }
        if grows {
            attr.size = end;
        }
        if punch || grows {
            attr.mtime = self.now;
        }
        attr.data_version += 1;
        attr.ctime = self.now;
        Ok(self.save(inode)?)
    }

    /// Makes a hole of `start..end`. Returns how far that hole is known to reach.
    pub fn punch(&mut self, attr: &mut Attr, start: u64, end: u64) -> Result<u64, TableError> {
        if let Some(deferred) = &mut self.deferred {
            deferred.push(Splice {
                range: start..end,
                fill: None,
            });
            return Ok(end);
        }
        let (mut next, mut page) = (start, FIRST_PAGE_EXTENTS);
        while next < end {
            let extents = query::extents_from(self.view(), attr.ino, next, page)?;
            for extent in &extents {
                let Some(dead) = extent.clip(start, end) else {
                    return Ok(if next < end { extent.offset } else { end });
                };
                self.delete(keys::extents(attr.ino).number(extent.end()))?;
                for kept in [extent.clip(0, start), extent.clip(end, u64::MAX)]
                    .into_iter()
                    .flatten()
                {
                    self.put(keys::extents(attr.ino).number(kept.end()), &kept)?;
                }
                // A miscounted block stays in the file's size too, where `fsck` then finds it.
                if self.release_bytes(attr.ino, dead.block, dead.length)? {
                    attr.stored_bytes = attr.stored_bytes.saturating_sub(dead.length.into());
                }
                next = extent.end();
            }
            if extents.len() < page && next < end {
                return Ok(u64::MAX);
            }
            page = (page * 4).min(MAX_PAGE_EXTENTS);
        }
        Ok(end)
    }
}
