//! The tiers of shared blocks. Moving one file's bytes to a new block would leave the old one to
//! the other holders, so a shared block is stored anew as a whole, and no extent changes.

use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::Block;
use rdfs_common::tier::Want;

use super::{Sharing, Wish, edit_hold, index, is_shared, origin_of};
use crate::namespace::state::State;
use crate::namespace::{StoredBlock, keys, query};
use crate::table::{TableError, View};

/// What all its holders want of a block. Snapshots alone want it coded.
pub fn wish_for(view: &dyn View, id: BlockId, stored: &StoredBlock) -> Result<Wish, TableError> {
    let live = match keys::sharings().block(id).get(view)? {
        Some(sharing) => sharing.wish(),
        None => (query::inode_as_is(view, stored.owner)?.as_ref()).map(Wish::of),
    };
    Ok(live.unwrap_or(Wish {
        want: stored.want,
        coded: Some(true),
    }))
}

/// Each with the interval since which it has rested, the earliest first.
pub fn resting_blocks(
    view: &dyn View,
    after: Option<(u64, BlockId)>,
    limit: usize,
) -> Result<Vec<(u64, BlockId)>, TableError> {
    let after = after.map(|(since, id)| [&since.to_be_bytes()[..], &id.to_bytes()].concat());
    let limit = limit.min(query::extras(view)?.sharing.blocks as usize);
    keys::resting_blocks().list_after(view, after.as_deref(), limit)
}

pub(super) fn set_want(state: &mut State, id: BlockId, want: Want) -> Result<(), TableError> {
    let stored = keys::successor(id).get(state.view())?.unwrap_or(id);
    (state.edit_block(stored, |stored| stored.want = want)).map(drop)
}

pub fn reconsider(state: &mut State, ino: Ino, blocks: &[BlockId]) -> Result<(), TableError> {
    let Some(inode) = query::inode_as_is(state.view(), ino)? else {
        return Ok(());
    };
    for &id in blocks {
        if is_shared(state.view(), id)? {
            edit_hold(state, id, ino, |hold, _| hold.wish = Wish::of(&inode))?;
        }
        if let Some(stored) = query::block_of(state.view(), id)? {
            let want = wish_for(state.view(), id, &stored)?.want;
            set_want(state, id, want)?;
        }
    }
    Ok(())
}

pub fn rested(state: &mut State, blocks: &[BlockId]) -> Result<(), TableError> {
    for &id in blocks {
        if let Some(before) = keys::sharings().block(id).get(state.view())? {
            let after = Sharing {
                resting_since: None,
                ..before.clone()
            };
            index(state, id, &before, &after)?;
            state.put(keys::sharings().block(id), &after)?;
        }
    }
    Ok(())
}

/// `old` is the id that the block's files had. If it has gone meanwhile, the new files go too.
pub fn recode(state: &mut State, old: BlockId, block: Block) -> Result<(), TableError> {
    let new = block.id;
    if query::block(state.view(), new)?.is_some() {
        return Ok(());
    }
    let replaced = query::block(state.view(), old)?;
    let Some(replaced) = replaced.filter(|stored| stored.block.length == block.length) else {
        let unused = StoredBlock::new(Ino(0), Want::default(), block).files();
        return unused.into_iter().try_for_each(|file| state.discard(file));
    };
    state.insert_block(&StoredBlock {
        live_bytes: replaced.live_bytes,
        ..StoredBlock::new(replaced.owner, replaced.want, block)
    })?;
    let id = origin_of(state.view(), old)?;
    state.delete(keys::origin(old))?;
    state.put(keys::origin(new), &id)?;
    state.put(keys::successor(id), &new)?;
    state.remove_block(&replaced)
}
