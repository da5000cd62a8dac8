//! Questions about the pages that a part holds.

use std::collections::BTreeSet;

use rdfs_common::fat_btree::Page;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Entry, Name};
use rdfs_common::wire::{FsError, Placing};

use crate::namespace::{Failure, Inode, keys, query};
use crate::table::{TableError, View};

/// An index page splits only after two of its children have, so no tree gets this high.
const MAX_LEVEL: u8 = 64;
const LEAVES_PER_RANGE: usize = 256;

pub fn fan_out(inode: &Inode) -> Option<u16> {
    match inode.placing {
        Placing::Spread { fan_out, .. } => Some(fan_out),
        _ => None,
    }
}

fn pages_from(
    view: &dyn View,
    part: Ino,
    level: u8,
    name: &[u8],
    limit: usize,
) -> Result<Vec<Page>, TableError> {
    keys::pages(part)
        .bytes(&[level])
        .list_after(view, Some(&keys::bound(Some(name))), limit)
}

pub fn page(
    view: &dyn View,
    part: Ino,
    level: u8,
    name: &[u8],
) -> Result<Option<Page>, TableError> {
    Ok(pages_from(view, part, level, name, 1)?
        .pop()
        .filter(|page| page.span.covers(name)))
}

pub fn pages(
    view: &dyn View,
    part: Ino,
    after: Option<&(u8, Option<Name>)>,
    limit: usize,
) -> Result<Vec<Page>, TableError> {
    let after = after.map(|(level, high)| [&[*level][..], &keys::bound(high.as_deref())].concat());
    keys::pages(part).list_after(view, after.as_deref(), limit)
}

pub fn has_several_leaves(view: &dyn View, part: Ino) -> Result<bool, TableError> {
    Ok(pages_from(view, part, 0, b"", 2)?.len() > 1)
}

/// The index pages over a name that the part holds, lowest first.
pub fn path(view: &dyn View, part: Ino, name: &[u8]) -> Result<Vec<Page>, TableError> {
    let mut path = Vec::new();
    for level in 1..=MAX_LEVEL {
        path.extend(page(view, part, level, name)?);
        if path.last().is_some_and(Page::is_root) {
            break;
        }
    }
    Ok(path)
}

/// All the parts of the directory that this is one of. None unless it is spread.
pub fn parts(view: &dyn View, inode: &Inode) -> Result<BTreeSet<Ino>, TableError> {
    if inode.attr.spread.is_none() {
        return Ok(BTreeSet::new());
    }
    Ok(path(view, inode.attr.ino, b"")?
        .last()
        .map(Page::holders)
        .unwrap_or_default())
}

pub fn ensure_holds(view: &dyn View, directory: &Inode, name: &[u8]) -> Result<(), Failure> {
    if directory.attr.spread.is_some() {
        page(view, directory.attr.ino, 0, name)?.ok_or(FsError::Misplaced)?;
    }
    Ok(())
}

/// An entry with the part that it was made in, and its cookie there.
pub type Born = (Name, Entry, (Ino, u64));

pub fn entries(
    view: &dyn View,
    part: Ino,
    low: &[u8],
    high: Option<&[u8]>,
    limit: usize,
) -> Result<Vec<Born>, TableError> {
    let rows = keys::entry(part, b"")
        .list_named(view, low, high, limit)?
        .into_iter();
    Ok(rows
        .map(|(name, stored)| {
            (
                name,
                stored.entry,
                stored.birth.unwrap_or((part, stored.cookie)),
            )
        })
        .collect())
}

/// Up to `limit` entries from a name on, and the name to go on from.
pub fn range(
    view: &dyn View,
    directory: &Inode,
    from: &Name,
    limit: usize,
) -> Result<(Vec<Born>, Option<Name>), Failure> {
    let (part, mut end) = (directory.attr.ino, None);
    ensure_holds(view, directory, from)?;
    if directory.attr.spread.is_some() {
        end = Some(from.clone());
        for leaf in pages_from(view, part, 0, from, LEAVES_PER_RANGE)? {
            if end.as_ref().is_some_and(|end| leaf.span.covers(end)) {
                end = leaf.span.high;
            }
        }
    }
    let mut found = entries(view, part, from, end.as_deref(), limit + 1)?;
    if found.len() > limit {
        end = found.pop().map(|(name, ..)| name);
    }
    Ok((found, end))
}

/// Each by its part and its lowest name. Nothing is reshaped until `fsck` has seen a recovery.
pub fn unshapely(
    view: &dyn View,
    after: Option<&(Ino, Name)>,
    limit: usize,
) -> Result<Vec<(Ino, Name)>, TableError> {
    let header = query::header(view)?;
    if header.unshapely == 0 || header.unreconciled {
        return Ok(Vec::new());
    }
    let after = after.map(|(part, low)| [&part.0.to_be_bytes()[..], low].concat());
    keys::unshapely().list_after(view, after.as_deref(), limit.min(header.unshapely as usize))
}

pub fn spread_directories(
    view: &dyn View,
    after: Ino,
    limit: usize,
) -> Result<Vec<Ino>, TableError> {
    keys::spread().list_after(view, Some(&after.0.to_be_bytes()), limit)
}

/// Whether each leaf counts the entries in its span, and no entry lies outside them.
pub fn leaves_agree(view: &dyn View, inode: &Inode) -> Result<bool, TableError> {
    let (part, mut next, mut total) = (inode.attr.ino, Some(Name::new()), 0);
    while let Some(name) = next {
        let Some(leaf) = pages_from(view, part, 0, &name, 1)?.pop() else {
            break;
        };
        let (mut from, mut count) = (Some(leaf.span.low), 0);
        while let Some(low) = from {
            let mut found = entries(view, part, &low, leaf.span.high.as_deref(), 1024)?;
            from = (found.len() == 1024)
                .then(|| found.pop())
                .flatten()
                .map(|(name, ..)| name);
            count += found.len() as u64;
        }
        if count != leaf.entries {
            return Ok(false);
        }
        (next, total) = (leaf.span.high, total + count);
    }
    Ok(total == inode.entries)
}
