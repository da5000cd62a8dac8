//! Copying a range of a file by sharing its blocks.

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Extent};
use rdfs_common::rules::files;
use rdfs_common::wire::{FsError, Share};

use super::sharing::{self, Wish};
use super::snapshots::Past;
use super::state::{State, ensure};
use super::{Failure, Inode, Rest, query};
use crate::table::{TableError, View};

/// In each of the two ranges.
const MAX_EXTENTS: usize = 1024;
/// An extent, its block's record of sharing, and the holds of both files.
const ROWS_PER_EXTENT: usize = 4;

/// What sharing would do.
struct Plan {
    source: Inode,
    /// As the target gets them.
    extents: Vec<Extent>,
    replaced: usize,
}

fn plan(view: &dyn View, share: &Share) -> Result<Plan, Failure> {
    let end = files::check_range(share.source_offset, share.length)?;
    let target_end = files::check_range(share.target_offset, share.length)?;
    ensure(share.length > 0, FsError::Invalid)?;
    let past = (share.snapshot.map(|id| Past::of(view, id))).transpose()?;
    let (source, rows): (_, &dyn View) = match &past {
        Some(past) => (past.inode(share.source)?, past),
        None => (query::inode(view, share.source)?, view),
    };
    files::check_is_file(&source.attr)?;
    ensure(end <= source.attr.size, FsError::Changed)?;
    let found = extents_in(rows, share.source, share.source_offset, end)?;
    let replaced = extents_in(view, share.target, share.target_offset, target_end)?.len();
    ensure(
        found.len().max(replaced) <= MAX_EXTENTS,
        FsError::ValueTooLarge,
    )?;
    let moved = |extent: Extent| Extent {
        offset: extent.offset - share.source_offset + share.target_offset,
        ..extent
    };
    Ok(Plan {
        source,
        extents: found.into_iter().map(moved).collect(),
        replaced,
    })
}

/// Cut to the range. It stops at one too many.
fn extents_in(view: &dyn View, ino: Ino, start: u64, end: u64) -> Result<Vec<Extent>, TableError> {
    // Only the last can end beyond the range.
    let count = query::extent_ends(view, ino, &(start..end), MAX_EXTENTS)?.len() + 1;
    let extents = query::extents_from(view, ino, start, count)?.into_iter();
    Ok(extents.filter_map(|it| it.clip(start, end)).collect())
}

/// About how many rows it touches.
pub fn rows(view: &dyn View, share: &Share) -> Result<usize, TableError> {
    let plan = Failure::split(plan(view, share))?;
    Ok(plan.map_or(0, |plan| {
        (plan.extents.len() + plan.replaced) * ROWS_PER_EXTENT
    }))
}

pub(super) fn share(state: &mut State, share: Share) -> Result<Attr, Failure> {
    let mut target = state.inode(share.target)?;
    files::check_is_file(&target.attr)?;
    let Plan {
        source, extents, ..
    } = plan(state.view(), &share)?;
    if source.heat.rest != Rest::Untiered || target.heat.rest != Rest::Untiered {
        state.retier(&mut target, |target| target.heat.rest = Rest::Written)?;
    }
    let wish = Wish::of(&target);
    if wish.coded.is_some() {
        state.queue_misfit(share.target)?;
    }
    // The holds come first, since the range that is cleared may have the same blocks.
    for extent in &extents {
        sharing::hold_live(state, extent, share.target, wish)?;
    }
    let (attr, end) = (&mut target.attr, share.target_offset + share.length);
    if share.target_offset < attr.size {
        state.punch(attr, share.target_offset, end)?;
    }
    for extent in extents {
        state.put_extent(attr, extent)?;
    }
    attr.size = attr.size.max(end);
    files::touch_written(attr, state.now);
    attr.ctime = state.now;
    Ok(state.save(target)?)
}
