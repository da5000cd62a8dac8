//! Saving rows for snapshots, and letting them go again.
//!
//! A row's [`History`] lists its saved versions. One that is saved under an epoch stands for every
//! snapshot after the version before it, up to that epoch. Later snapshots see the live row. So a
//! change or a read looks at one history, however many snapshots there are.
//!
//! An inode with no name counts as absent, and nothing of it is saved for a snapshot that lacks it.

use bytes::Bytes;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Attr;
use rdfs_common::limits::MIB;
use serde::{Deserialize, Serialize};

use super::{Epoch, Epochs, epochs, store};
use crate::fault;
use crate::namespace::keys::{self, Sort};
use crate::namespace::query;
use crate::namespace::sharing::{self, Span};
use crate::namespace::state::State;
use crate::table::{TableError, View};

const ROWS_PER_MERGE: usize = 512;
/// An xattr's row can be large.
const BYTES_PER_MERGE: usize = MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub epoch: Epoch,
    pub is_present: bool,
}

/// The oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(Vec<Version>);

impl History {
    pub fn of(view: &dyn View, key: &[u8]) -> Result<Self, TableError> {
        Ok(keys::history(key).get(view)?.unwrap_or_default())
    }

    pub fn versions(&self) -> &[Version] {
        &self.0
    }

    /// `None` if that snapshot sees the live row.
    pub fn at(&self, epoch: Epoch) -> Option<Version> {
        let index = self.0.partition_point(|version| version.epoch < epoch);
        self.0.get(index).copied()
    }

    fn store(&self, state: &mut State, key: &[u8]) -> Result<(), TableError> {
        state.set(keys::history(key), (!self.0.is_empty()).then_some(self))
    }
}

/// Which snapshots have an inode.
pub(super) struct Life {
    history: History,
    is_named_now: bool,
}

impl Life {
    pub fn of(view: &dyn View, ino: Ino) -> Result<Self, TableError> {
        let key = keys::inode(ino).into_bytes();
        Ok(Self {
            history: History::of(view, &key)?,
            is_named_now: named(&key, view.get(&key)?.as_deref())?.is_some(),
        })
    }

    pub fn includes(&self, epoch: Epoch) -> bool {
        (self.history.at(epoch)).map_or(self.is_named_now, |version| version.is_present)
    }

    /// The newest snapshot in the span that has it.
    fn last_in(&self, epochs: &Epochs, span: Span) -> Option<Epoch> {
        let mut newest_first = epochs.slice(span).iter().rev().map(|(epoch, _)| *epoch);
        newest_first.find(|epoch| self.includes(*epoch))
    }

    /// The newest of all that has it.
    fn last(&self, view: &dyn View, newest: Epoch) -> Result<Option<Epoch>, TableError> {
        if self.includes(newest) {
            return Ok(Some(newest));
        }
        if !self.history.0.iter().any(|version| version.is_present) {
            return Ok(None);
        }
        let all = Span {
            after: Epoch(0),
            through: newest,
        };
        Ok(self.last_in(&epochs(view)?, all))
    }

    /// No snapshot up to this one has it.
    fn born_after(&self) -> Epoch {
        let unborn = self.history.0.iter().take_while(|it| !it.is_present);
        unborn.last().map(|it| it.epoch).unwrap_or_default()
    }
}

/// The attributes in an inode's row, unless it has no name.
fn named(key: &[u8], row: Option<&[u8]>) -> Result<Option<Attr>, TableError> {
    let attr: Option<Attr> = row.map(|row| keys::decode_start(key, row)).transpose()?;
    Ok(attr.filter(|attr| attr.nlink > 0))
}

/// Whether a snapshot sees the live row at this key, which is not that of an inode.
pub fn is_seen(view: &dyn View, key: &[u8]) -> Result<bool, TableError> {
    let newest = query::extras(view)?.snapshots.newest;
    let Some((newest, (_, ino, _))) = newest.zip(keys::visible(key)) else {
        return Ok(false);
    };
    let Some(epoch) = Life::of(view, ino)?.last(view, newest)? else {
        return Ok(false);
    };
    Ok(History::of(view, key)?.at(epoch).is_none())
}

/// The row at `key` is about to become `new`. Saves it first, if a snapshot needs that.
pub fn preserve(state: &mut State, key: &[u8], new: Option<&[u8]>) -> Result<(), TableError> {
    let newest = state.extras.snapshots.newest;
    let Some((newest, (sort, ino, _))) = newest.zip(keys::visible(key)) else {
        return Ok(());
    };
    let view = state.view();
    let (epoch, born_after) = match sort {
        Sort::Inode => (newest, Epoch(0)),
        _ => {
            let life = Life::of(view, ino)?;
            let Some(epoch) = life.last(view, newest)? else {
                return Ok(());
            };
            (epoch, life.born_after())
        }
    };
    let mut history = History::of(view, key)?;
    let last = history.0.last().copied();
    if let Some(last) = last.filter(|last| last.epoch >= epoch) {
        // A row that came and went since the snapshot leaves nothing behind.
        if !last.is_present && (new.is_none() || sort == Sort::Inode && named(key, new)?.is_none())
        {
            history.0.pop();
            history.store(state, key)?;
            state.delete(keys::saved(last.epoch, key))?;
        }
        return Ok(());
    }
    let mut old = view.get(key)?;
    let is_same = if sort == Sort::Inode {
        // Claims, reservations and heat change the row, but not its version.
        let [was, will_be] = [named(key, old.as_deref())?, named(key, new)?];
        old.take_if(|_| was.is_none());
        was.map(|attr| attr.version) == will_be.map(|attr| attr.version)
    } else {
        old.as_deref() == new
    };
    if is_same {
        return Ok(());
    }
    if let Some(old) = old.as_ref().filter(|_| sort == Sort::Extent) {
        if fault::is_on(fault::NO_SAVED_EXTENTS) {
            return Ok(());
        }
        let span = Span {
            after: born_after.max(last.map(|last| last.epoch).unwrap_or_default()),
            through: epoch,
        };
        sharing::hold_saved(state, &keys::decode(key, old)?, ino, span)?;
    }
    let is_present = old.is_some();
    history.0.push(Version { epoch, is_present });
    history.store(state, key)?;
    state.put(keys::saved(epoch, key), &old.unwrap_or_default().into())
}

/// Gives each of the next few rows of a deleted snapshot to the one before it that needs it, if any.
pub fn merge(state: &mut State) -> Result<(), TableError> {
    let mut epochs = epochs(state.view())?;
    let Some((epoch, after)) = epochs.unmerged.first().cloned() else {
        return Ok(());
    };
    let (mut rows, mut bytes) = (Vec::new(), 0);
    let prefix = keys::saved(epoch, &[]);
    let from = [&after[..], &[0]].concat();
    prefix.walk_from(state.view(), &from, ROWS_PER_MERGE, &mut |key, value| {
        if bytes < BYTES_PER_MERGE {
            bytes += value.len();
            let row = Bytes::copy_from_slice(&key[prefix.as_bytes().len()..]);
            rows.push((row, keys::decode(key, value)?));
        }
        Ok(())
    })?;
    for (key, value) in &rows {
        merge_row(state, &epochs, epoch, key, value)?;
    }
    match rows.last() {
        Some((key, _)) if rows.len() == ROWS_PER_MERGE || bytes >= BYTES_PER_MERGE => {
            epochs.unmerged[0].1 = key.clone()
        }
        _ => drop(epochs.unmerged.remove(0)),
    }
    store(state, &epochs)
}

fn merge_row(
    state: &mut State,
    epochs: &Epochs,
    deleted: Epoch,
    key: &[u8],
    value: &Bytes,
) -> Result<(), TableError> {
    let mut history = History::of(state.view(), key)?;
    let index = history.0.iter().position(|it| it.epoch == deleted);
    // A row that its history lacks is left for `fsck` to find, and so is its hold.
    let Some((index, (sort, ino, _))) = index.zip(keys::visible(key)) else {
        return Ok(());
    };
    let span = Span {
        after: (history.0[..index].last().map(|it| it.epoch)).unwrap_or_default(),
        through: deleted,
    };
    let heir = match epochs.slice(span).last() {
        Some(_) if sort != Sort::Inode => Life::of(state.view(), ino)?.last_in(epochs, span),
        newest => newest.map(|(epoch, _)| *epoch),
    };
    if sort == Sort::Extent && history.0[index].is_present {
        let extent = keys::decode(key, value)?;
        sharing::merge_saved(state, &extent, ino, epochs, heir.is_some())?;
    }
    state.delete(keys::saved(deleted, key))?;
    match heir {
        Some(heir) => {
            history.0[index].epoch = heir;
            state.put(keys::saved(heir, key), value)?;
        }
        None => drop(history.0.remove(index)),
    }
    history.store(state, key)
}
