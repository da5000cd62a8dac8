//! Questions about a shard's state.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use rdfs_common::ids::{BlockId, DiskId, Ino, SessionId, ShardId};
use rdfs_common::inode::{Block, Entry, Extent, Location, LockMode, LockRange, Name};
use rdfs_common::limits::{KIB, MAX_XATTR_LIST_BYTES};
use rdfs_common::wire::{Caller, FsError, GearRecord, NameHashes};

use super::records::Participation;
use super::sessions::MAX_SESSIONS;
use super::{
    Answer, Claim, Class, CopyId, Extras, Failure, Header, Inode, Intent, Layout, Misfit,
    StoredBlock, StripeClass, TransactionId, keys,
};
use crate::table::{TableError, View};

const EXTENTS_PER_WINDOW: usize = 512;
const INLINE_BYTES_PER_WINDOW: usize = 256 * KIB;

pub fn header(view: &dyn View) -> Result<Header, TableError> {
    Ok(keys::header().get(view)?.unwrap_or_default())
}

pub fn extras(view: &dyn View) -> Result<Extras, TableError> {
    Ok(keys::extras().get(view)?.unwrap_or_default())
}

/// Whether sessions that have ended have left locks.
pub fn has_left_locks(view: &dyn View) -> Result<bool, TableError> {
    Ok(!keys::ended_sessions().list(view, 1)?.is_empty())
}

/// The large edits that are under way.
pub fn edits(view: &dyn View) -> Result<Vec<TransactionId>, TableError> {
    let edits = keys::edits().list(view, usize::MAX)?;
    Ok(edits.into_iter().map(|edit| edit.id).collect())
}

pub fn is_edit(view: &dyn View, id: TransactionId) -> Result<bool, TableError> {
    let edit = keys::edits().number(id.number).get(view)?;
    Ok(edit.is_some_and(|edit| edit.id == id))
}

/// If so, its extents are half changed.
pub fn is_being_edited(view: &dyn View, inode: &Inode) -> Result<bool, TableError> {
    inode.reserved_by.map_or(Ok(false), |id| is_edit(view, id))
}

/// Fails as busy while a transaction has the inode reserved.
pub fn inode(view: &dyn View, ino: Ino) -> Result<Inode, Failure> {
    let inode = inode_as_is(view, ino)?.ok_or(FsError::Gone)?;
    if inode.reserved_by.is_some() {
        Err(FsError::Busy.into())
    } else {
        Ok(inode)
    }
}

pub fn inode_as_is(view: &dyn View, ino: Ino) -> Result<Option<Inode>, TableError> {
    keys::inode(ino).get(view)
}

pub fn inodes(view: &dyn View, from: Ino, limit: usize) -> Result<Vec<Inode>, TableError> {
    keys::inodes().list_from(view, &from.0.to_be_bytes(), limit)
}

pub fn orphans(view: &dyn View, from: Ino, limit: usize) -> Result<Vec<Ino>, TableError> {
    keys::orphans().list_from(view, &from.0.to_be_bytes(), limit)
}

pub fn entry(view: &dyn View, directory: Ino, name: &[u8]) -> Result<Option<Entry>, TableError> {
    Ok(keys::entry(directory, name)
        .get(view)?
        .map(|stored| stored.entry))
}

/// Cookie, name and entry.
pub fn listing(
    view: &dyn View,
    directory: Ino,
    after_cookie: u64,
    limit: usize,
) -> Result<Vec<(u64, Name, Entry)>, TableError> {
    keys::listing(directory).list_after(view, Some(&after_cookie.to_be_bytes()), limit)
}

/// Of the same names only the hashes, and the cookie to go on from.
pub fn name_hashes(
    view: &dyn View,
    directory: Ino,
    after_cookie: u64,
    limit: usize,
) -> Result<(Vec<u32>, u64), TableError> {
    let (mut hashes, mut through_cookie) = (Vec::new(), after_cookie);
    let from = after_cookie.saturating_add(1).to_be_bytes();
    keys::listing(directory).walk_from(view, &from, limit, &mut |key, value| {
        let (cookie, name): (u64, &[u8]) = keys::decode_start(key, value)?;
        hashes.push(NameHashes::hash(name));
        through_cookie = cookie;
        Ok(())
    })?;
    Ok((hashes, through_cookie))
}

/// The extents that end after `offset`.
pub fn extents_from(
    view: &dyn View,
    ino: Ino,
    offset: u64,
    limit: usize,
) -> Result<Vec<Extent>, TableError> {
    keys::extents(ino).list_after(view, Some(&offset.to_be_bytes()), limit)
}

/// The ends of the extents whose last byte is in the range.
pub fn extent_ends(
    view: &dyn View,
    ino: Ino,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<u64>, TableError> {
    let mut ends = Vec::new();
    keys::extents(ino).walk_numbered(view, (range.start, range.end), limit, &mut |key, _| {
        ends.extend(key.last_chunk().copied().map(u64::from_be_bytes));
        Ok(())
    })?;
    Ok(ends)
}

/// A stretch of a file's extent map, of bounded size.
pub struct Window {
    pub end: u64,
    pub extents: Vec<Extent>,
    pub blocks: Vec<Block>,
}

pub fn window(view: &dyn View, ino: Ino, offset: u64) -> Result<Window, TableError> {
    let mut window = Window {
        end: u64::MAX,
        extents: Vec::new(),
        blocks: Vec::new(),
    };
    // The ids that the extents know the window's blocks by.
    let (mut ids, mut inline_bytes) = (Vec::new(), 0);
    for mut extent in extents_from(view, ino, offset, EXTENTS_PER_WINDOW + 1)? {
        if window.extents.len() == EXTENTS_PER_WINDOW || inline_bytes >= INLINE_BYTES_PER_WINDOW {
            window.end = extent.offset;
            break;
        }
        let mut known = ids.iter().zip(&window.blocks).rev();
        extent.block = match known.find(|(id, _)| **id == extent.block) {
            Some((_, block)) => block.id,
            None => {
                let block = require_block_of(view, extent.block)?.block;
                if let Location::Inline { data, .. } = &block.location {
                    inline_bytes += data.len();
                }
                let id = block.id;
                ids.push(extent.block);
                window.blocks.push(block);
                id
            }
        };
        window.extents.push(extent);
    }
    Ok(window)
}

/// The block that an extent names. It has another id by now if it was [recoded](super::sharing::recode).
pub fn block_of(view: &dyn View, id: BlockId) -> Result<Option<StoredBlock>, TableError> {
    match block(view, id)? {
        None => (keys::successor(id).get(view)?).map_or(Ok(None), |id| block(view, id)),
        stored => Ok(stored),
    }
}

pub fn require_block_of(view: &dyn View, id: BlockId) -> Result<StoredBlock, TableError> {
    block_of(view, id)?.ok_or_else(|| TableError::Damaged(keys::blocks().block(id).into_bytes()))
}

/// By the id that its files have.
pub fn block(view: &dyn View, id: BlockId) -> Result<Option<StoredBlock>, TableError> {
    keys::blocks().block(id).get(view)
}

pub fn blocks(
    view: &dyn View,
    after: Option<BlockId>,
    limit: usize,
) -> Result<Vec<StoredBlock>, TableError> {
    keys::blocks().list_after(
        view,
        after.map(BlockId::to_bytes).as_ref().map(|id| &id[..]),
        limit,
    )
}

pub fn blocks_of_class(
    view: &dyn View,
    class: &Class,
    after: Option<BlockId>,
    limit: usize,
) -> Result<Vec<BlockId>, TableError> {
    keys::held_by(class.want, &class.holders).list_after(
        view,
        after.map(BlockId::to_bytes).as_ref().map(|id| &id[..]),
        limit,
    )
}

pub fn blocks_laid_out(
    view: &dyn View,
    layout: &Layout,
    after: Option<BlockId>,
    limit: usize,
) -> Result<Vec<BlockId>, TableError> {
    keys::laid_out(layout).list_after(
        view,
        after.map(BlockId::to_bytes).as_ref().map(|id| &id[..]),
        limit,
    )
}

/// Those with plain copies.
pub fn damaged_blocks(view: &dyn View, limit: usize) -> Result<Vec<StoredBlock>, TableError> {
    keys::damaged()
        .list(view, limit)?
        .into_iter()
        .map(|id| keys::blocks().block(id).require(view))
        .collect()
}

pub fn attempts(view: &dyn View, limit: usize) -> Result<Vec<CopyId>, TableError> {
    keys::attempts().list(view, limit)
}

pub fn is_listed(view: &dyn View, id: BlockId, disk: DiskId) -> Result<bool, TableError> {
    Ok(block(view, id.whole())?
        .and_then(|stored| stored.file_on(disk))
        .is_some_and(|listed| listed.block == id))
}

pub fn is_garbage(view: &dyn View, file: CopyId) -> Result<bool, TableError> {
    let queued = keys::garbage_on(file.block, file.copy.disk).get(view)?;
    Ok(queued.is_some_and(|queued| queued.copy.generation >= file.copy.generation))
}

/// Whether the shard knows nothing of a copy: not listed, not being made, not being dropped.
pub fn is_stray(view: &dyn View, id: BlockId, disk: DiskId) -> Result<bool, TableError> {
    Ok(!is_listed(view, id, disk)?
        && keys::attempt(id, disk).get(view)?.is_none()
        && keys::garbage_on(id, disk).get(view)?.is_none())
}

/// Files that await compaction.
pub fn untidy(view: &dyn View, limit: usize) -> Result<Vec<Ino>, TableError> {
    match header(view)?.untidy {
        0 => Ok(Vec::new()),
        count => keys::untidy().list(view, limit.min(count as usize)),
    }
}

/// Extents that end after `offset`, each with whether its block is mostly dead or oversized.
pub fn extents_with_waste(
    view: &dyn View,
    ino: Ino,
    offset: u64,
    limit: usize,
) -> Result<Vec<(Extent, bool)>, TableError> {
    let with_waste = |extent: Extent| {
        let stored = require_block_of(view, extent.block)?;
        Ok((extent, stored.is_wasteful() || stored.block.is_oversized()))
    };
    extents_from(view, ino, offset, limit)?
        .into_iter()
        .map(with_waste)
        .collect()
}

pub fn classes(view: &dyn View) -> Result<Vec<Class>, TableError> {
    keys::classes().list(view, usize::MAX)
}

pub fn stripe_classes(view: &dyn View) -> Result<Vec<StripeClass>, TableError> {
    keys::stripe_classes().list(view, usize::MAX)
}

pub fn written_files(view: &dyn View, after: Ino, limit: usize) -> Result<Vec<Ino>, TableError> {
    keys::written().list_after(view, Some(&after.0.to_be_bytes()), limit)
}

pub fn hot_files(view: &dyn View, after: Ino, limit: usize) -> Result<Vec<Ino>, TableError> {
    keys::hot().list_after(view, Some(&after.0.to_be_bytes()), limit)
}

/// Each with the interval since which it has rested, the earliest first.
pub fn resting_files(
    view: &dyn View,
    (interval, ino): (u64, Ino),
    limit: usize,
) -> Result<Vec<(u64, Ino)>, TableError> {
    keys::resting().list_after(
        view,
        Some(&[interval.to_be_bytes(), ino.0.to_be_bytes()].concat()),
        limit,
    )
}

pub fn misfits(view: &dyn View, after: Ino, limit: usize) -> Result<Vec<Misfit>, TableError> {
    keys::misfits().list_after(view, Some(&after.0.to_be_bytes()), limit)
}

/// Copies to drop, of the first disk from `from` on that has any.
pub fn garbage(view: &dyn View, from: DiskId, limit: usize) -> Result<Vec<CopyId>, TableError> {
    let mut garbage = keys::garbage().list_from(view, &from.0.to_be_bytes(), limit)?;
    let first = garbage.first().map(|first| first.copy.disk);
    garbage.retain(|garbage| Some(garbage.copy.disk) == first);
    Ok(garbage)
}

pub fn xattr(view: &dyn View, ino: Ino, name: &[u8]) -> Result<Option<Bytes>, TableError> {
    keys::xattr(ino, name).get(view)
}

pub fn xattr_names(view: &dyn View, ino: Ino) -> Result<Vec<Name>, TableError> {
    keys::xattr_names(ino).list(view, MAX_XATTR_LIST_BYTES)
}

/// A lock that is in the way. Its pid means something only on the mount that holds it.
pub fn blocking_lock(
    view: &dyn View,
    session: SessionId,
    ino: Ino,
    range: &LockRange,
    mode: LockMode,
) -> Result<Option<(LockRange, LockMode)>, TableError> {
    let locks = keys::locks(ino).get(view)?.unwrap_or_default();
    Ok(locks
        .iter()
        .find(|lock| lock.blocks(session, range, mode))
        .map(|lock| {
            let pid = if lock.session == session {
                lock.range.pid
            } else {
                0
            };
            (LockRange { pid, ..lock.range }, lock.mode)
        }))
}

pub fn sessions(view: &dyn View) -> Result<Vec<Caller>, TableError> {
    let sessions = keys::sessions().list(view, MAX_SESSIONS)?;
    Ok(sessions
        .iter()
        .map(|stored| Caller {
            mount: stored.mount,
            session: stored.id,
        })
        .collect())
}

pub fn session(view: &dyn View, session: SessionId) -> Result<Option<Caller>, TableError> {
    let stored = keys::sessions().number(session.0).get(view)?;
    Ok(stored.map(|stored| Caller {
        mount: stored.mount,
        session,
    }))
}

pub fn claim(view: &dyn View, session: SessionId) -> Result<Option<Claim>, TableError> {
    keys::claims().number(session.0).get(view)
}

pub fn claims(view: &dyn View) -> Result<Vec<Claim>, TableError> {
    keys::claims().list(view, MAX_SESSIONS)
}

/// The session that has an exclusive lease on the inode. What is stored of it may then be behind.
pub fn claimant(view: &dyn View, inode: &Inode) -> Result<Option<SessionId>, TableError> {
    let Some(last) = inode.claim else {
        return Ok(None);
    };
    Ok((claim(view, last.session)? == Some(last)).then_some(last.session))
}

/// The first of these inodes that a session other than `except` has claimed.
pub fn claimed(
    view: &dyn View,
    inodes: impl IntoIterator<Item = Ino>,
    except: Option<SessionId>,
) -> Result<Option<(Ino, SessionId)>, TableError> {
    for ino in inodes {
        if let Some(inode) = inode_as_is(view, ino)?
            && let Some(session) = claimant(view, &inode)?
            && Some(session) != except
        {
            return Ok(Some((ino, session)));
        }
    }
    Ok(None)
}

pub fn is_in_session(view: &dyn View, caller: Caller) -> Result<bool, TableError> {
    Ok(session(view, caller.session)? == Some(caller))
}

/// The number of the session's last batch, or 0.
pub fn last_batch(view: &dyn View, session: SessionId) -> Result<u64, TableError> {
    Ok(keys::answer(session)
        .get(view)?
        .map_or(0, |(number, _)| number))
}

/// How a batch stands; `None` if it is new and may run.
pub fn answer(view: &dyn View, caller: Caller, number: u64) -> Result<Option<Answer>, TableError> {
    if !is_in_session(view, caller)? {
        return Ok(Some(Answer::Fenced));
    }
    Ok(match keys::answer(caller.session).get(view)? {
        Some((last, answer)) if number == last => Some(answer),
        Some((last, _)) if number < last => Some(Answer::Outdated),
        _ => None,
    })
}

pub fn intent(view: &dyn View, id: TransactionId) -> Result<Option<Intent>, TableError> {
    keys::intents().number(id.number).get(view)
}

/// The oldest first.
pub fn intents(view: &dyn View, limit: usize) -> Result<Vec<Intent>, TableError> {
    keys::intents().list(view, limit)
}

/// Those of these inodes that are orphans still, and that no transaction is about to name.
pub fn reclaimable(view: &dyn View, inodes: &[Ino]) -> Result<Vec<Ino>, TableError> {
    let mut reclaimable = Vec::new();
    for &ino in inodes {
        if keys::orphans().number(ino.0).get(view)?.is_some()
            && inode_as_is(view, ino)?.is_none_or(|inode| inode.reserved_by.is_none())
        {
            reclaimable.push(ino);
        }
    }
    Ok(reclaimable)
}

pub fn gear_log(
    view: &dyn View,
    after: Option<(DiskId, BlockId)>,
    limit: usize,
) -> Result<Vec<GearRecord>, TableError> {
    let after = after.map(|(disk, block)| [&disk.0.to_be_bytes()[..], &block.to_bytes()].concat());
    keys::gear_log().list_after(view, after.as_deref(), limit)
}

/// The first disk from `from` on that is owed a copy.
pub fn next_creditor(view: &dyn View, from: DiskId) -> Result<Option<DiskId>, TableError> {
    Ok(keys::gear_log()
        .list_from(view, &from.0.to_be_bytes(), 1)?
        .pop()
        .map(|record| record.offload.intended))
}

pub fn owed_to(view: &dyn View, disk: DiskId, limit: usize) -> Result<Vec<GearRecord>, TableError> {
    keys::gear_log().number(disk.0).list(view, limit)
}

/// One coordinator's transactions that we have prepared and not finished.
pub fn prepared_parts(
    view: &dyn View,
    coordinator: ShardId,
) -> Result<Vec<TransactionId>, TableError> {
    let parts = keys::participations(coordinator)
        .list(view, usize::MAX)?
        .into_iter();
    Ok(parts
        .filter(|(_, part)| matches!(part, Participation::Prepared { .. }))
        .map(|(number, _)| TransactionId {
            coordinator,
            number,
        })
        .collect())
}

/// The disks with damaged files of blocks that have too few sound ones. Most of such a file may be good.
pub fn remnants(
    view: &dyn View,
    exists: impl Fn(&DiskId) -> bool,
) -> Result<Vec<DiskId>, TableError> {
    let mut disks = BTreeSet::new();
    for class in classes(view)?
        .iter()
        .filter(|class| !class.holders.iter().any(&exists))
    {
        let mut after = None;
        loop {
            let page = blocks_of_class(view, class, after, EXTENTS_PER_WINDOW)?;
            let Some(&last) = page.last() else { break };
            for id in page {
                disks.extend(keys::blocks().block(id).require(view)?.damaged);
            }
            after = Some(last);
        }
    }
    for StripeClass { layout, .. } in stripe_classes(view)? {
        if layout.sound.iter().filter(|disk| exists(disk)).count() < layout.code.data.into() {
            disks.extend(layout.damaged);
        }
    }
    Ok(Vec::from_iter(disks))
}

/// Read both from one view, or a block that is being coded could be in neither list.
pub fn all_classes(view: &dyn View) -> Result<(Vec<Class>, Vec<StripeClass>), TableError> {
    Ok((classes(view)?, stripe_classes(view)?))
}
