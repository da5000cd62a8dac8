//! How two snapshots differ. Only the rows that were saved from the first until the second can.

use std::collections::HashSet;

use bytes::Bytes;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Entry, Name};
use rdfs_common::wire::{
    Change, ChangeCursor, Changes, FindNames, FoundNames, FsError, ReadChanges,
};

use super::{History, Past, epochs};
use crate::namespace::keys::{self, Sort};
use crate::namespace::state::ensure;
use crate::namespace::{Failure, query};
use crate::table::{TableError, View};

const ROWS_PER_PAGE: usize = 2048;
const ENTRIES_PER_SEARCH: usize = 32_768;
const NAMES_PER_REPLY: usize = 4096;

/// Fails as busy while a deleted snapshot between the two still has rows, as those are moving.
pub fn read(view: &dyn View, call: &ReadChanges) -> Result<Changes, Failure> {
    let (from, to) = (Past::of(view, call.from)?, Past::of(view, call.to)?);
    let (epochs, between) = (epochs(view)?, from.epoch()..to.epoch());
    let (deletions, cursor) = (epochs.deletions, call.after.as_ref());
    ensure(
        cursor.is_none_or(|it| it.deletions == deletions),
        FsError::Changed,
    )?;
    ensure(
        !(epochs.unmerged.iter()).any(|(epoch, _)| between.contains(epoch)),
        FsError::Busy,
    )?;
    let [start, end] = [between.start, between.end].map(|it| keys::saved(it, &[]).into_bytes());
    let start = start.max(
        cursor
            .map(|it| [&it.key[..], &[0]].concat())
            .unwrap_or_default(),
    );
    let (mut changes, mut rows, mut next) = (Vec::new(), 0, None);
    view.walk(&start, &end, ROWS_PER_PAGE, &mut |key, _| {
        rows += 1;
        next = (rows == ROWS_PER_PAGE).then(|| Bytes::copy_from_slice(key));
        let (epoch, row) = keys::of_saved(key).ok_or_else(|| TableError::Newer(key.into()))?;
        // A row may have been saved for several of the snapshots between.
        let first = History::of(view, row)?.at(from.epoch());
        if first.is_some_and(|first| first.epoch == epoch) {
            changes.extend(change(&from, &to, row)?);
        }
        Ok(())
    })?;
    let next = next.map(|key| ChangeCursor { key, deletions });
    Ok(Changes { changes, next })
}

fn change(from: &Past, to: &Past, key: &[u8]) -> Result<Option<Change>, TableError> {
    let Some((sort @ (Sort::Inode | Sort::Entry | Sort::Xattr), ino, rest)) = keys::visible(key)
    else {
        return Ok(None);
    };
    let Some(before) = from.find(ino)?.map(|inode| inode.attr) else {
        return Ok(None);
    };
    Ok(match (sort, to.find(ino)?.map(|inode| inode.attr)) {
        (Sort::Entry, later) => {
            let (directory, before) = (before.whole(), query::entry(from, ino, rest)?);
            let after = later.map_or(Ok(None), |_| query::entry(to, ino, rest))?;
            (before != after).then(|| Change::Entry {
                directory,
                name: Name::copy_from_slice(rest),
                before,
                after,
            })
        }
        (_, None) => None,
        (Sort::Xattr, _) => (from.get(key)? != to.get(key)?).then_some(Change::Xattrs(ino)),
        (_, Some(after)) => Some(Change::Inode { before, after }),
    })
}

pub fn find_names(view: &dyn View, call: &FindNames) -> Result<FoundNames, Failure> {
    let past = (call.snapshot.map(|id| Past::of(view, id))).transpose()?;
    let view = past.as_ref().map_or(view, |past| past);
    let wanted: HashSet<Ino> = call.inodes.iter().copied().collect();
    let prefix = call.part.map_or(keys::listings(), keys::listing);
    let from = (call.after.as_ref()).map(|after| [&after[..], &[0]].concat());
    let (mut names, mut rows, mut next) = (Vec::new(), 0, None);
    let mut visit = |key: &[u8], value: &[u8]| {
        if next.is_some() {
            return Ok(());
        }
        let (_, name, entry): (u64, &[u8], Entry) = keys::decode(key, value)?;
        if wanted.contains(&entry.ino)
            && let Some((_, part, _)) = keys::visible(key)
            && let Some(part) = query::inode_as_is(view, part)?
            && part.attr.nlink > 0
        {
            names.push((entry.ino, part.attr.whole(), Name::copy_from_slice(name)));
        }
        rows += 1;
        if rows == ENTRIES_PER_SEARCH || names.len() == NAMES_PER_REPLY {
            next = Some(Bytes::copy_from_slice(&key[prefix.as_bytes().len()..]));
        }
        Ok(())
    };
    prefix.walk_from(
        view,
        &from.unwrap_or_default(),
        ENTRIES_PER_SEARCH,
        &mut visit,
    )?;
    Ok(FoundNames { names, next })
}
