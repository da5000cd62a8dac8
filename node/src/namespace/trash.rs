//! Removed names that can be put back. An inode is an orphan only once it has no name here either.

use rdfs_common::ids::Ino;
use rdfs_common::inode::{Kind, Name, Timestamp};
use rdfs_common::wire::{Operation, TrashId, TrashPage, Trashed};
use serde::{Deserialize, Serialize};

use super::state::State;
use super::{Step, keys, query};
use crate::table::{TableError, View};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrashTally {
    pub is_on: bool,
    pub entries: u64,
    /// Of the files that have no other name.
    pub bytes: u64,
    last: Option<TrashId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    names: u64,
    /// Its share of the tally.
    bytes: u64,
}

/// Makes an operation's steps keep the name that they remove.
pub(super) fn divert(
    view: &dyn View,
    operation: &Operation,
    steps: &mut [Step],
) -> Result<(), TableError> {
    let (directory, name) = match operation {
        Operation::Remove {
            directory, name, ..
        } => {
            let part = query::inode_as_is(view, *directory)?;
            (part.map_or(*directory, |part| part.attr.whole()), name)
        }
        Operation::Rename(rename) => (rename.parents().1, &rename.to_name),
        _ => return Ok(()),
    };
    for step in steps {
        if let Step::DropName(target) = *step {
            *step = Step::TrashName {
                target,
                directory,
                name: name.clone(),
            };
        }
    }
    Ok(())
}

pub(super) fn keep(
    state: &mut State,
    directory: Ino,
    name: &Name,
    ino: Ino,
) -> Result<(), TableError> {
    let tally = &mut state.extras.trash;
    // Not the mount's time, since a slow clock would make its files expire at once. Nor may the
    // leader's clock put a name before an older one, which would then be restored in its place.
    let before = tally.last.filter(|_| tally.entries > 0);
    let id = TrashId {
        deleted: before.map_or(state.logged, |it| it.deleted.max(state.logged)),
        number: tally.last.map_or(0, |it| it.number) + 1,
    };
    (tally.entries, tally.last) = (tally.entries + 1, Some(id));
    let trashed = Trashed {
        id,
        directory,
        name: name.clone(),
        ino,
    };
    let mut kept = keys::kept(ino).get(state.view())?.unwrap_or_default();
    kept.names += 1;
    state.put(keys::kept(ino), &kept)?;
    state.put(key(trashed.id), &trashed)
}

/// Counts so many bytes as held by the trash alone. False if the inode has no name there.
pub(super) fn count(state: &mut State, ino: Ino, bytes: u64) -> Result<bool, TableError> {
    if state.extras.trash.entries == 0 {
        return Ok(false);
    }
    let Some(kept) = keys::kept(ino).get(state.view())? else {
        return Ok(false);
    };
    let total = &mut state.extras.trash.bytes;
    *total = total.saturating_sub(kept.bytes).saturating_add(bytes);
    state.put(keys::kept(ino), &Kept { bytes, ..kept })?;
    Ok(true)
}

/// Like a file that was born without a name, each may then be linked.
pub(super) fn revive(state: &mut State, inodes: &[Ino]) -> Result<(), TableError> {
    for &ino in inodes {
        if keys::kept(ino).get(state.view())?.is_some()
            && let Some(mut inode) = query::inode_as_is(state.view(), ino)?
            && inode.attr.nlink == 0
            && inode.attr.kind != Kind::Directory
        {
            inode.awaits_name = true;
            state.put(keys::inode(ino), &inode)?;
        }
    }
    Ok(())
}

pub(super) fn purge(state: &mut State, ids: &[TrashId]) -> Result<(), TableError> {
    for &id in ids {
        let Some(Trashed { ino, .. }) = key(id).get(state.view())? else {
            continue;
        };
        let mut kept = keys::kept(ino).require(state.view())?;
        kept.names = kept.names.saturating_sub(1);
        state.delete(key(id))?;
        state.set(keys::kept(ino), (kept.names > 0).then_some(&kept))?;
        let tally = &mut state.extras.trash;
        tally.entries = tally.entries.saturating_sub(1);
        if kept.names == 0 {
            tally.bytes = tally.bytes.saturating_sub(kept.bytes);
            if keys::inode(ino).require(state.view())?.attr.nlink == 0 {
                state.orphan(ino)?;
            }
        }
    }
    Ok(())
}

fn key(id: TrashId) -> keys::Key<Trashed> {
    keys::trash().bytes(&keys::trash_order(id))
}

/// When the oldest name was removed.
pub fn oldest(view: &dyn View) -> Result<Option<Timestamp>, TableError> {
    Ok(list(view, None, 1)?.pop().map(|(it, _)| it.id.deleted))
}

/// The oldest first.
pub fn list(
    view: &dyn View,
    after: Option<TrashId>,
    limit: usize,
) -> Result<TrashPage, TableError> {
    // A search steps over every deleted row in its way.
    let limit = limit.min(query::extras(view)?.trash.entries as usize);
    let names = keys::trash().list_after(view, after.map(keys::trash_order).as_deref(), limit)?;
    let with_attr = |trashed: Trashed| {
        let attr = keys::inode(trashed.ino).require(view)?.attr;
        Ok((trashed, attr))
    };
    names.into_iter().map(with_attr).collect()
}
