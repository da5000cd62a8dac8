//! Copying files by sharing their blocks, which works within a shard.

use std::sync::Arc;

use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Attr, Name};
use rdfs_common::level::Level;
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::rules::names::check_name_length;
use rdfs_common::wire::{FsError, NewInode, Operation, Share};

use super::{Fs, HandleId};
use crate::error::{Error, Result};

/// A place in an open file.
#[derive(Clone, Copy)]
pub struct Position<'a> {
    pub fs: &'a Arc<Fs>,
    pub handle: HandleId,
    pub offset: u64,
}

/// Makes an inode in the shard of the file that it is to be a clone of.
pub async fn create_in(
    fs: &Fs,
    shard: ShardId,
    (directory, name): (Ino, &Name),
    inode: NewInode,
) -> Result<Attr> {
    check_name_length(name)?;
    let operation = |directory| Operation::CreateIn {
        shard,
        directory,
        name: name.clone(),
        inode: inode.clone(),
    };
    let changed = fs.add_name(directory, name, operation).await;
    (changed.map_err(Error::in_directory)?.first().copied()).ok_or(Error::Refused)
}

/// Shares the whole range, in as many operations as its extents take.
pub async fn share(fs: &Arc<Fs>, mut rest: Share) -> Result<()> {
    let mut step = rest.length;
    while rest.length > 0 {
        let length = step.min(rest.length);
        let operation = Operation::Share(Share { length, ..rest });
        match fs.submit_after_writes(rest.target, operation).await {
            Err(Error::Fs(FsError::ValueTooLarge)) if length > 1 => step = length / 2,
            result => {
                result?;
                rest.source_offset += length;
                rest.target_offset += length;
                rest.length -= length;
                step = step.saturating_add(step.div_ceil(2));
            }
        }
    }
    Ok(())
}

/// As `copy_file_range`. `from` may be in a snapshot. `None` if the caller must copy the bytes.
pub async fn copy_range(from: Position<'_>, to: Position<'_>, length: u64) -> Result<Option<u64>> {
    let source = from.fs.handle(from.handle)?.file.clone();
    let target = to.fs.handle(to.handle)?.file.clone();
    let level = to.fs.router().map().settings.level();
    // A small write is done behind, and so is quicker than a commit.
    let is_small = |length| length <= MAX_INLINE_BYTES as u64;
    if level < Level::TWO || source.ino.shard() != target.ino.shard() || is_small(length) {
        return Ok(None);
    }
    from.fs.await_writes(&source).await;
    let size = from.fs.stored_attr(source.ino).await?.size;
    let length = length.min(size.saturating_sub(from.offset));
    if is_small(length) {
        return Ok(None);
    }
    // After a write that has failed, these bytes would leave a gap in the file.
    to.fs.await_writes(&target).await;
    to.fs.writable(to.handle, to.offset, &[])?;
    let range = Share {
        source: source.ino,
        snapshot: from.fs.router().snapshot(),
        source_offset: from.offset,
        target: target.ino,
        target_offset: to.offset,
        length,
    };
    match share(to.fs, range).await {
        // The source has been cut short, or the shard has yet to reach the level.
        Err(Error::Fs(FsError::Changed | FsError::Unsupported)) => Ok(None),
        shared => shared.map(|()| Some(length)),
    }
}
