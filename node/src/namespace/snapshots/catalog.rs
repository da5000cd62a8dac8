//! The snapshots' names, which the root's shard keeps. A snapshot exists exactly while it is here:
//! it is listed once every shard has taken it, and the shards delete those that are not listed.

use rdfs_common::ids::SnapshotId;
use rdfs_common::inode::Name;
use rdfs_common::limits::MAX_SNAPSHOTS;
use rdfs_common::rules::names::check_name;
use rdfs_common::wire::{Catalog, NotTaken, Snapshot};
use serde::{Deserialize, Serialize};

use crate::namespace::state::State;
use crate::namespace::{keys, query};
use crate::table::{TableError, View};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatalogTally {
    /// The last id that was given out.
    pub last: SnapshotId,
    /// Rises with every edit.
    pub revision: u64,
    has_had_snapshots: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub snapshot: Snapshot,
    /// The request that made it.
    pub request: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CatalogEdit {
    /// Gives out an id, which is higher than this one too.
    Number {
        above: SnapshotId,
    },
    /// Does nothing if [`check_new`] fails.
    Add(Listed),
    Remove(SnapshotId),
    /// Removes any other of that name.
    Rename {
        id: SnapshotId,
        name: Name,
    },
}

pub fn all(view: &dyn View) -> Result<Vec<Listed>, TableError> {
    keys::catalog().list(view, MAX_SNAPSHOTS)
}

pub fn read(view: &dyn View) -> Result<Catalog, TableError> {
    Ok(Catalog {
        snapshots: all(view)?.into_iter().map(|it| it.snapshot).collect(),
        has_had_snapshots: query::extras(view)?.catalog.has_had_snapshots,
    })
}

pub fn check_new(all: &[Listed], name: &[u8]) -> Result<(), NotTaken> {
    check_name(name).map_err(|_| NotTaken::BadName)?;
    if all.iter().any(|it| it.snapshot.name == name) {
        return Err(NotTaken::NameInUse);
    }
    (all.len() < MAX_SNAPSHOTS)
        .then_some(())
        .ok_or(NotTaken::TooMany)
}

pub(in crate::namespace) fn edit(state: &mut State, edit: CatalogEdit) -> Result<(), TableError> {
    state.extras.catalog.revision += 1;
    match edit {
        CatalogEdit::Number { above } => {
            // By the clock, so that a shard which is restored from a backup repeats no id.
            let seconds = u64::try_from(state.logged.seconds).unwrap_or(0);
            let micros = (seconds.saturating_mul(1_000_000))
                .saturating_add((state.logged.nanos / 1000).into());
            let last = &mut state.extras.catalog.last;
            last.0 = above.max(*last).0.saturating_add(1).max(micros);
        }
        CatalogEdit::Add(listed) => {
            if check_new(&all(state.view())?, &listed.snapshot.name).is_ok() {
                state.extras.catalog.has_had_snapshots = true;
                state.put(keys::listed(listed.snapshot.id), &listed)?;
            }
        }
        CatalogEdit::Remove(id) => state.delete(keys::listed(id))?,
        CatalogEdit::Rename { id, name } => {
            let Some(mut listed) = keys::listed(id).get(state.view())? else {
                return Ok(());
            };
            if let Some(other) = read(state.view())?.named(&name) {
                state.delete(keys::listed(other.id))?;
            }
            listed.snapshot.name = name;
            state.put(keys::listed(id), &listed)?;
        }
    }
    Ok(())
}
