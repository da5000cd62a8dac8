//! Checks that an inode's own records agree with each other, for `fsck`.

use std::collections::HashMap;

use rdfs_common::ids::BlockId;
use rdfs_common::inode::Kind;
use rdfs_common::wire::Flaw;

use super::data::is_well_formed;
use super::fat_btree::query::leaves_agree;
use super::{Inode, StoredBlock, keys, query, sharing};
use crate::table::{TableError, View};

const RECORDS_PER_PAGE: usize = 1024;

/// `judge` says what is wrong with a block's copies or fragments.
pub fn flaws(
    view: &dyn View,
    inode: &Inode,
    judge: &dyn Fn(&StoredBlock) -> Option<Flaw>,
) -> Result<Vec<Flaw>, TableError> {
    let attr = &inode.attr;
    let mut flaws = Vec::new();
    let is_orphan = attr.nlink == 0 && keys::kept(attr.ino).get(view)?.is_none();
    if keys::orphans().number(attr.ino.0).get(view)?.is_some() != is_orphan {
        flaws.push(Flaw::OrphanList);
    }
    match attr.kind {
        Kind::Directory if attr.is_part() && attr.nlink == 0 => {}
        Kind::Directory
            if !entries_agree(view, inode)?
                || attr.spread.is_some() && !leaves_agree(view, inode)? =>
        {
            flaws.push(Flaw::Entries)
        }
        Kind::File if !query::is_being_edited(view, inode)? => {
            check_data(view, inode, judge, &mut flaws)?
        }
        _ => {}
    }
    flaws.sort_unstable();
    flaws.dedup();
    Ok(flaws)
}

fn entries_agree(view: &dyn View, inode: &Inode) -> Result<bool, TableError> {
    let (ino, mut cookie, mut entries, mut subdirectories) = (inode.attr.ino, 0, 0, 0);
    loop {
        let page = query::listing(view, ino, cookie, RECORDS_PER_PAGE)?;
        for (listed_cookie, name, entry) in &page {
            let stored = keys::entry(ino, name).get(view)?;
            if stored.is_none_or(|stored| (stored.cookie, stored.entry) != (*listed_cookie, *entry))
            {
                return Ok(false);
            }
            cookie = *listed_cookie;
            entries += 1;
            subdirectories += u64::from(entry.kind == Kind::Directory);
        }
        if page.len() < RECORDS_PER_PAGE {
            let nlink = u64::from(inode.attr.nlink);
            return Ok(
                entries == inode.entries && (nlink == 2 + subdirectories || nlink + entries == 0)
            );
        }
    }
}

/// Repair and draining find a block only by its class, which goes when its count reaches 0.
fn is_indexed(view: &dyn View, stored: &StoredBlock) -> Result<bool, TableError> {
    let (id, want, holders) = (stored.block.id, stored.want, stored.sound_holders());
    let (is_counted, entry) = match stored.layout() {
        Some(layout) => (
            keys::stripe_class(&layout).get(view)?.is_some(),
            keys::laid_out(&layout).block(id),
        ),
        None => (
            keys::class(want, &holders).get(view)?.is_some(),
            keys::held_by(want, &holders).block(id),
        ),
    };
    Ok(is_counted && entry.get(view)?.is_some())
}

fn check_data(
    view: &dyn View,
    inode: &Inode,
    judge: &dyn Fn(&StoredBlock) -> Option<Flaw>,
    flaws: &mut Vec<Flaw>,
) -> Result<(), TableError> {
    let attr = &inode.attr;
    // For each block, the bytes that extents point to, and the furthest of them.
    let mut used: HashMap<BlockId, (u64, u64)> = HashMap::new();
    let (mut end, mut ordered) = (0, true);
    loop {
        let page = query::extents_from(view, attr.ino, end, RECORDS_PER_PAGE)?;
        for extent in &page {
            ordered &= extent.offset >= end && extent.length > 0;
            end = extent.end();
            let (bytes, reach) = used.entry(extent.block).or_default();
            *bytes += u64::from(extent.length);
            *reach = (*reach).max(u64::from(extent.block_offset) + u64::from(extent.length));
        }
        if page.len() < RECORDS_PER_PAGE || !ordered {
            break;
        }
    }
    if !ordered
        || end > attr.size
        || used.values().map(|(bytes, _)| bytes).sum::<u64>() != attr.stored_bytes
    {
        flaws.push(Flaw::Extents);
    }
    for (id, (bytes, reach)) in used {
        let flaw = match query::block_of(view, id)? {
            Some(stored)
                if is_well_formed(&stored.block)
                    && (sharing::live_bytes(view, id, &stored, attr.ino)? != bytes
                        || reach > stored.block.length.into()) =>
            {
                Some(Flaw::Extents)
            }
            stored => block_flaw(view, stored.as_ref(), judge)?,
        };
        flaws.extend(flaw.filter(|flaw| !flaws.contains(flaw)));
    }
    Ok(())
}

/// What is wrong with a block that some extent points to.
pub(super) fn block_flaw(
    view: &dyn View,
    stored: Option<&StoredBlock>,
    judge: &dyn Fn(&StoredBlock) -> Option<Flaw>,
) -> Result<Option<Flaw>, TableError> {
    Ok(
        match stored.filter(|stored| is_well_formed(&stored.block)) {
            None => Some(Flaw::LostData),
            Some(stored) if stored.files().is_empty() => None,
            Some(stored) if !is_indexed(view, stored)? => Some(Flaw::Extents),
            Some(stored) => judge(stored),
        },
    )
}
