//! Writing and resizing files.

use super::ensure;
use crate::inode::{Attr, Block, Extent, Kind, Timestamp};
use crate::limits::{MAX_FILE_BYTES, MAX_PIECES_PER_WRITE};
use crate::wire::{FsError, Position};

pub fn check_is_file(attr: &Attr) -> Result<(), FsError> {
    match attr.kind {
        Kind::File => Ok(()),
        Kind::Directory => Err(FsError::IsDirectory),
        _ => Err(FsError::Invalid),
    }
}

pub fn check_resize(attr: &Attr, size: u64) -> Result<(), FsError> {
    check_is_file(attr)?;
    ensure(size <= MAX_FILE_BYTES, FsError::FileTooLarge)
}

/// Returns the end of the range.
pub fn check_range(offset: u64, length: u64) -> Result<u64, FsError> {
    (offset.checked_add(length))
        .filter(|end| *end <= MAX_FILE_BYTES)
        .ok_or(FsError::FileTooLarge)
}

/// Returns the extents that the block would fill in `file`.
pub fn check_write(
    file: &Attr,
    block: &Block,
    position: &Position,
) -> Result<Vec<Extent>, FsError> {
    let pieces = match position {
        Position::Append => &[(file.size, block.length)],
        Position::Pieces(pieces) => &pieces[..],
    };
    ensure(pieces.len() <= MAX_PIECES_PER_WRITE, FsError::Invalid)?;
    let mut extents = Vec::with_capacity(pieces.len());
    let mut block_offset: u32 = 0;
    for &(offset, length) in pieces {
        ensure(length > 0, FsError::Invalid)?;
        check_range(offset, length.into())?;
        extents.push(Extent {
            offset,
            length,
            block: block.id,
            block_offset,
        });
        block_offset = block_offset.checked_add(length).ok_or(FsError::Invalid)?;
    }
    ensure(block_offset == block.length, FsError::Invalid)?;
    Ok(extents)
}

/// The extent fills a hole, or lies beyond the end of the file.
pub fn add_extent(file: &mut Attr, extent: &Extent) {
    file.size = file.size.max(extent.end());
    file.stored_bytes += u64::from(extent.length);
}

/// `mtime` is by the writer's clock, since the writer has already shown it to its programs.
pub fn touch_written(file: &mut Attr, mtime: Timestamp) {
    file.mtime = mtime;
    file.ctime = file.ctime.max(mtime);
    file.data_version += 1;
}
