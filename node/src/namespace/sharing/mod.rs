//! Blocks that several files hold, or that snapshots do.
//!
//! A block that one live file holds has only its own record. Any other has a [`Sharing`] too, and a
//! [`Hold`] for each inode whose live or saved extents point into it. A snapshot needs no hold on an
//! extent that has not changed since.

pub mod audit;
mod recoding;

use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::Extent;
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::tier::Want;
use serde::{Deserialize, Serialize};

pub(super) use self::recoding::{recode, reconsider, rested};
pub use self::recoding::{resting_blocks, wish_for};
use super::snapshots::{self, Epoch, Epochs};
use super::state::State;
use super::{Inode, StoredBlock, keys, query};
use crate::table::{TableError, View};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharingTally {
    pub blocks: u64,
    /// Of the blocks that only snapshots hold.
    pub snapshot_bytes: u64,
}

/// How a file wants its blocks stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wish {
    pub want: Want,
    /// `None` if either form will do.
    pub coded: Option<bool>,
}

impl Wish {
    pub fn of(Inode { heat, policy, .. }: &Inode) -> Self {
        Self {
            want: heat.want(*policy),
            coded: heat.wants_code(*policy),
        }
    }

    /// The most copies that either wants, and a code only if both want one.
    fn and(self, other: Self) -> Self {
        Self {
            want: self.want.most(other.want),
            coded: match (self.coded, other.coded) {
                (Some(false), _) | (_, Some(false)) => Some(false),
                (Some(true), Some(true)) => Some(true),
                _ => None,
            },
        }
    }
}

/// The snapshots with an epoch above `after`, up to `through`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub after: Epoch,
    pub through: Epoch,
}

impl Span {
    fn and(self, other: Self) -> Self {
        Self {
            after: self.after.min(other.after),
            through: self.through.max(other.through),
        }
    }
}

/// What one inode holds of a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub live_bytes: u64,
    /// In the extents that snapshots have saved.
    pub saved_bytes: u64,
    wish: Wish,
}

impl Hold {
    fn is_empty(&self) -> bool {
        self.live_bytes == 0 && self.saved_bytes == 0
    }
}

/// A block's holds in sum, so that no change has to read them all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    length: u32,
    holders: u64,
    /// The XOR of their numbers, which names the last one.
    holder_bits: u64,
    /// How many of the live holders have each wish.
    wishes: Vec<(Wish, u64)>,
    /// Covers every snapshot that has the block by a saved extent.
    span: Option<Span>,
    /// Its place in the queue of blocks to code.
    resting_since: Option<u64>,
    /// A hold has proved too low. Nobody knows how much is still in use, so the block is kept.
    is_miscounted: bool,
}

impl Sharing {
    fn count(&mut self, ino: Ino, hold: &Hold, present: bool) {
        let step = if present { 1 } else { -1 };
        if !hold.is_empty() {
            self.holders = self.holders.saturating_add_signed(step);
            self.holder_bits ^= ino.0;
        }
        if hold.live_bytes > 0 {
            match self.wishes.iter_mut().find(|(wish, _)| *wish == hold.wish) {
                Some((_, count)) => *count = count.saturating_add_signed(step),
                None => self.wishes.push((hold.wish, present.into())),
            }
            self.wishes.retain(|(_, count)| *count > 0);
        }
    }

    /// That of all its live holders. `None` if it has none.
    fn wish(&self) -> Option<Wish> {
        self.wishes.iter().map(|(wish, _)| *wish).reduce(Wish::and)
    }

    /// Its span, if only snapshots hold it.
    fn snapshots_alone(&self) -> Option<Span> {
        self.span.filter(|_| self.wishes.is_empty())
    }

    fn may_rest(&self) -> bool {
        self.length as usize > MAX_INLINE_BYTES
            && self.wish().is_none_or(|wish| wish.coded == Some(true))
    }
}

/// By the id that extents know the block by.
pub fn is_shared(view: &dyn View, id: BlockId) -> Result<bool, TableError> {
    Ok(view.get(keys::sharings().block(id).as_bytes())?.is_some())
}

/// The id that extents know a stored block by.
pub fn origin_of(view: &dyn View, stored: BlockId) -> Result<BlockId, TableError> {
    Ok(keys::origin(stored).get(view)?.unwrap_or(stored))
}

/// The same, if it is shared.
pub fn shared_id(view: &dyn View, stored: BlockId) -> Result<Option<BlockId>, TableError> {
    let id = origin_of(view, stored)?;
    Ok(is_shared(view, id)?.then_some(id))
}

/// Whether the extent's bytes would stay where they are if the file moved them to a new block.
pub fn is_held_by_others(view: &dyn View, ino: Ino, extent: &Extent) -> Result<bool, TableError> {
    let key = keys::extents(ino).number(extent.end());
    Ok(is_shared(view, extent.block)? || snapshots::is_seen(view, key.as_bytes())?)
}

/// How much of a block the records say that a file's live extents point to.
pub fn live_bytes(
    view: &dyn View,
    id: BlockId,
    stored: &StoredBlock,
    ino: Ino,
) -> Result<u64, TableError> {
    Ok(match is_shared(view, id)? {
        true => (keys::holds(id).number(ino.0).get(view)?).map_or(0, |hold| hold.live_bytes),
        false if stored.owner == ino => stored.live_bytes.into(),
        false => 0,
    })
}

/// The file is about to get this extent.
pub(super) fn hold_live(
    state: &mut State,
    extent: &Extent,
    ino: Ino,
    wish: Wish,
) -> Result<(), TableError> {
    edit_hold(state, extent.block, ino, |hold, _| {
        hold.live_bytes += u64::from(extent.length);
        hold.wish = wish;
    })
}

/// Returns whether the hold had these bytes.
pub(super) fn release_live(
    state: &mut State,
    id: BlockId,
    ino: Ino,
    bytes: u32,
) -> Result<bool, TableError> {
    edit_hold(state, id, ino, |hold, sharing| {
        take(&mut hold.live_bytes, bytes, sharing)
    })
}

/// The snapshots in `span` have saved this extent of the file.
pub(super) fn hold_saved(
    state: &mut State,
    extent: &Extent,
    ino: Ino,
    span: Span,
) -> Result<(), TableError> {
    edit_hold(state, extent.block, ino, |hold, sharing| {
        hold.saved_bytes += u64::from(extent.length);
        sharing.span = Some(sharing.span.map_or(span, |known| known.and(span)));
    })
}

/// The snapshot that saved this extent has been deleted. `is_kept` says that another takes it over.
pub(super) fn merge_saved(
    state: &mut State,
    extent: &Extent,
    ino: Ino,
    epochs: &Epochs,
    is_kept: bool,
) -> Result<(), TableError> {
    edit_hold(state, extent.block, ino, |hold, sharing| {
        // Spans that name only living snapshots are few, and so are their sums.
        sharing.span = (sharing.span).and_then(|span| epochs.narrow(span));
        if !is_kept {
            take(&mut hold.saved_bytes, extent.length, sharing);
        }
    })
}

fn take(held: &mut u64, bytes: u32, sharing: &mut Sharing) -> bool {
    let left = held.checked_sub(bytes.into());
    sharing.is_miscounted |= left.is_none();
    *held = left.unwrap_or(*held);
    left.is_some()
}

fn edit_hold<T>(
    state: &mut State,
    id: BlockId,
    ino: Ino,
    edit: impl FnOnce(&mut Hold, &mut Sharing) -> T,
) -> Result<T, TableError> {
    let before = match keys::sharings().block(id).get(state.view())? {
        Some(sharing) => sharing,
        None => begin_sharing(state, id)?,
    };
    let key = keys::holds(id).number(ino.0);
    let (mut hold, mut after) = (key.get(state.view())?.unwrap_or_default(), before.clone());
    after.count(ino, &hold, false);
    let result = edit(&mut hold, &mut after);
    after.count(ino, &hold, true);
    state.set(key, (!hold.is_empty()).then_some(&hold))?;
    settle(state, id, &before, after).map(|()| result)
}

/// Turns a block's owner into its first holder. The caller stores the result.
fn begin_sharing(state: &mut State, id: BlockId) -> Result<Sharing, TableError> {
    let stored = query::require_block_of(state.view(), id)?;
    // The inode goes before its extents do.
    let owner = query::inode_as_is(state.view(), stored.owner)?;
    let hold = Hold {
        live_bytes: stored.live_bytes.into(),
        saved_bytes: 0,
        wish: owner.as_ref().map(Wish::of).unwrap_or(Wish {
            want: stored.want,
            coded: None,
        }),
    };
    let mut sharing = Sharing {
        length: stored.block.length,
        ..Sharing::default()
    };
    sharing.count(stored.owner, &hold, true);
    state.extras.sharing.blocks += 1;
    state.put(keys::holds(id).number(stored.owner.0), &hold)?;
    Ok(sharing)
}

/// Stores a block's changed sums, and makes all that depends on them follow.
fn settle(
    state: &mut State,
    id: BlockId,
    before: &Sharing,
    mut after: Sharing,
) -> Result<(), TableError> {
    let [was, is] = [before, &after].map(Sharing::wish);
    let want = (is.map(|wish| wish.want)).or(was.map(|wish| wish.want.without_extra()));
    if let Some(want) = want.filter(|want| Some(*want) != was.map(|wish| wish.want)) {
        recoding::set_want(state, id, want)?;
    }
    let sole = sole_owner(state.view(), id, &after)?;
    let stays_shared = sole.is_none() && (after.holders > 0 || after.is_miscounted);
    if !stays_shared {
        (after.span, after.resting_since) = (None, None);
    } else if !after.may_rest() {
        after.resting_since = None;
    } else if was != is {
        after.resting_since.get_or_insert(state.header.interval.0);
    }
    index(state, id, before, &after)?;
    state.set(keys::sharings().block(id), stays_shared.then_some(&after))?;
    if stays_shared {
        return Ok(());
    }
    state.extras.sharing.blocks = state.extras.sharing.blocks.saturating_sub(1);
    let stored = query::require_block_of(state.view(), id)?;
    let (owner, live_bytes) = sole.unwrap_or((stored.owner, 0));
    if sole.is_some() {
        state.delete(keys::holds(id).number(owner.0))?;
        // What was put off for the other holders can now be done.
        if stored.block.is_oversized() {
            state.queue_compaction(owner)?;
        }
        if was != is && !stored.files().is_empty() {
            state.queue_misfit(owner)?;
        }
    }
    state.count_live_bytes(id, stored, owner, live_bytes)
}

/// The one holder and its bytes, if the block's own record can say all there is to say.
fn sole_owner(
    view: &dyn View,
    id: BlockId,
    sharing: &Sharing,
) -> Result<Option<(Ino, u32)>, TableError> {
    if sharing.holders != 1 || sharing.wishes.is_empty() || sharing.is_miscounted {
        return Ok(None);
    }
    let hold = keys::holds(id).number(sharing.holder_bits).get(view)?;
    let plain = hold.filter(|it| it.saved_bytes == 0 && it.live_bytes <= sharing.length.into());
    Ok(plain.map(|hold| (Ino(sharing.holder_bits), hold.live_bytes as u32)))
}

/// Keeps the sums of what snapshots hold, and the queue of blocks to code, in step.
fn index(
    state: &mut State,
    id: BlockId,
    before: &Sharing,
    after: &Sharing,
) -> Result<(), TableError> {
    let length = i64::from(after.length);
    if before.snapshots_alone() != after.snapshots_alone() {
        for (sharing, step) in [(before, -length), (after, length)] {
            let Some(span) = sharing.snapshots_alone() else {
                continue;
            };
            let bytes = (keys::span(span).get(state.view())?).map_or(0, |(_, bytes)| bytes);
            let bytes = bytes.saturating_add_signed(step);
            state.set(keys::span(span), (bytes > 0).then_some(&(span, bytes)))?;
            let total = &mut state.extras.sharing.snapshot_bytes;
            *total = total.saturating_add_signed(step);
        }
    }
    if before.resting_since != after.resting_since {
        let key = |since| keys::resting_blocks().number(since).block(id);
        if let Some(since) = before.resting_since {
            state.delete(key(since))?;
        }
        if let Some(since) = after.resting_since {
            state.put(key(since), &(since, id))?;
        }
    }
    Ok(())
}
