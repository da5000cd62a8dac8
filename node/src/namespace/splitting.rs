//! How many rows an operation touches, and where to cut one that touches too many. A shard serves
//! nobody while it applies a command, however few bytes that has.

use std::collections::BTreeSet;
use std::ops::Range;

use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::inode::{Attr, Extent, LockRange};
use rdfs_common::limits::{MAX_FILE_BYTES, MAX_PIECES_PER_WRITE, MAX_QUEUED_WRITE_BYTES};
use rdfs_common::wire::{AttrChange, Operation, Position, Write};

use super::{keys, query};
use crate::table::{TableError, View};

/// The extents that one operation may remove, and the rows at which a batch ends.
pub const ROWS_PER_COMMAND: usize = 2048;
/// Each takes several rows.
pub const LOCKS_PER_COMMAND: usize = 512;
/// Batches from this number on free the locks of a session that is ending. Any that its mount
/// sends later is outdated, so the mount changes nothing once the first lock has gone.
const FIRST_ENDING_BATCH: u64 = 1 << 63;

/// The rows that it writes, whatever the file holds.
pub fn rows_added(operation: &Operation) -> usize {
    match operation {
        Operation::Write(Write {
            position: Position::Pieces(pieces),
            ..
        }) => pieces.len(),
        Operation::Claim {
            directories,
            targets,
            ..
        } => directories.len() + targets.len(),
        _ => 1,
    }
}

/// The file that it may remove extents from, and where. `None` too if it is sure to be refused.
pub fn cleared(operation: &Operation) -> Option<(Ino, Vec<Range<u64>>)> {
    let range = |offset: u64, length: u64| {
        let end = offset.checked_add(length)?;
        (end <= MAX_FILE_BYTES).then_some(offset..end)
    };
    match operation {
        Operation::SetAttr {
            ino,
            change: AttrChange {
                size: Some(size), ..
            },
        } => Some((
            *ino,
            vec![range(*size, MAX_FILE_BYTES.checked_sub(*size)?)?],
        )),
        Operation::Allocate {
            ino,
            offset,
            length,
            punch: true,
            ..
        } => Some((*ino, vec![range(*offset, *length)?])),
        Operation::Write(Write { ino, position, .. }) => match position {
            Position::Append => Some((*ino, Vec::new())),
            Position::Pieces(pieces) if pieces.len() > MAX_PIECES_PER_WRITE => None,
            Position::Pieces(pieces) => {
                let ranges = pieces.iter().map(|(at, bytes)| range(*at, (*bytes).into()));
                Some((*ino, ranges.collect::<Option<_>>()?))
            }
        },
        _ => None,
    }
}

/// The extents that end in these ranges. It stops counting at one more than a command may remove.
pub fn rows_removed(
    view: &dyn View,
    file: &Attr,
    ranges: &[Range<u64>],
) -> Result<usize, TableError> {
    let mut rows = 0;
    for range in ranges.iter().filter(|range| range.start < file.size) {
        rows += query::extent_ends(view, file.ino, range, ROWS_PER_COMMAND + 1 - rows)?.len();
    }
    Ok(rows)
}

/// The same for moving these extents to a new block: writes may have cut them up since.
pub fn rows_rewritten(view: &dyn View, ino: Ino, old: &[Extent]) -> Result<usize, TableError> {
    let ranges = Vec::from_iter(old.iter().map(|extent| extent.offset..extent.end()));
    query::inode_as_is(view, ino)?.map_or(Ok(0), |inode| rows_removed(view, &inode.attr, &ranges))
}

/// The end of as much of the range as one command may clear; `None` if that is all of it.
pub fn next_cut(view: &dyn View, ino: Ino, range: &Range<u64>) -> Result<Option<u64>, TableError> {
    let ends = query::extent_ends(view, ino, range, ROWS_PER_COMMAND + 1)?;
    Ok((ends.len() > ROWS_PER_COMMAND).then(|| ends[ROWS_PER_COMMAND - 1]))
}

/// Takes from the front of a write's ranges as much as one inline write may store.
pub fn take_part(
    view: &dyn View,
    ino: Ino,
    ranges: &mut Vec<Range<u64>>,
) -> Result<Vec<(u64, u32)>, TableError> {
    let (mut rows, mut bytes) = (ROWS_PER_COMMAND, MAX_QUEUED_WRITE_BYTES as u64);
    let mut pieces = Vec::new();
    for range in ranges.iter_mut() {
        if rows == 0 || bytes == 0 {
            break;
        }
        let fitting = range.start..range.end.min(range.start.saturating_add(bytes));
        let ends = query::extent_ends(view, ino, &fitting, rows)?;
        let end = ends.get(rows - 1).copied().unwrap_or(fitting.end);
        pieces.push((range.start, (end - range.start) as u32));
        rows -= ends.len();
        bytes -= end - range.start;
        range.start = end;
    }
    ranges.retain(|range| !range.is_empty());
    Ok(pieces)
}

/// The next batch that frees some locks of a session which is to end, with its number. `None` once
/// one command can free the rest.
pub fn next_unlocks(
    view: &dyn View,
    session: SessionId,
) -> Result<Option<(u64, Vec<Operation>)>, TableError> {
    let files = keys::locked_by(session).list(view, LOCKS_PER_COMMAND + 1)?;
    if files.len() <= LOCKS_PER_COMMAND {
        return Ok(None);
    }
    let mut unlocks = Vec::new();
    for ino in files {
        let locks = keys::locks(ino).require(view)?.into_iter();
        let ours = locks.filter(|lock| lock.session == session);
        let owners: BTreeSet<u64> = ours.map(|lock| lock.range.owner).collect();
        unlocks.extend(owners.into_iter().map(|owner| Operation::SetLock {
            ino,
            range: LockRange {
                owner,
                pid: 0,
                start: 0,
                end: u64::MAX,
            },
            mode: None,
        }));
        if unlocks.len() >= LOCKS_PER_COMMAND {
            break;
        }
    }
    unlocks.truncate(LOCKS_PER_COMMAND);
    let number = query::last_batch(view, session)?.checked_add(1);
    let number = number.filter(|_| !unlocks.is_empty());
    Ok(number.map(|number| (number.max(FIRST_ENDING_BATCH), unlocks)))
}

/// Whether a leader has begun to free its locks.
pub fn is_ending(view: &dyn View, session: SessionId) -> Result<bool, TableError> {
    Ok(query::last_batch(view, session)? >= FIRST_ENDING_BATCH)
}
