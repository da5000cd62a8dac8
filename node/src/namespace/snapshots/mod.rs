//! A shard's part of the snapshots.
//!
//! Taking one only numbers it. The first change to a row after that saves the row's old value, or
//! its absence, so a snapshot is the live table with the saved rows laid over it.

pub mod catalog;
pub mod changes;
mod history;
mod past;

use bytes::Bytes;
use rdfs_common::ids::{Ino, SnapshotId};
use rdfs_common::wire::SnapshotSpace;
use serde::{Deserialize, Serialize};

pub use self::history::{History, Version, is_seen};
pub(super) use self::history::{merge, preserve};
pub use self::past::Past;
use super::sharing::Span;
use super::state::State;
use super::{keys, query};
use crate::table::{TableError, View};

/// A snapshot's number within one shard, from 1. It is shorter than its id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// What every command needs to know of the snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotTally {
    pub newest: Option<Epoch>,
    /// Deleted snapshots whose rows have yet to be merged.
    pub unmerged: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epochs {
    /// The oldest first.
    living: Vec<(Epoch, SnapshotId)>,
    /// Each with the last key that has been merged, since a search steps over every deleted row.
    unmerged: Vec<(Epoch, Bytes)>,
    last: Epoch,
    deletions: u64,
}

impl Epochs {
    pub fn of(&self, id: SnapshotId) -> Option<Epoch> {
        let found = self.living.iter().find(|(_, living)| *living == id);
        found.map(|(epoch, _)| *epoch)
    }

    pub fn ids(&self) -> impl Iterator<Item = SnapshotId> {
        self.living.iter().map(|(_, id)| *id)
    }

    fn count_through(&self, epoch: Epoch) -> usize {
        self.living.partition_point(|(living, _)| *living <= epoch)
    }

    fn slice(&self, span: Span) -> &[(Epoch, SnapshotId)] {
        let range = self.count_through(span.after)..self.count_through(span.through);
        self.living.get(range).unwrap_or_default()
    }

    pub fn within(&self, span: Span) -> impl Iterator<Item = SnapshotId> {
        self.slice(span).iter().map(|(_, id)| *id)
    }

    /// The same snapshots, between bounds that are living snapshots too. `None` if there are none.
    pub fn narrow(&self, span: Span) -> Option<Span> {
        let before = self.living[..self.count_through(span.after)].last();
        Some(Span {
            after: before.map(|(epoch, _)| *epoch).unwrap_or_default(),
            through: self.slice(span).last()?.0,
        })
    }
}

pub fn epochs(view: &dyn View) -> Result<Epochs, TableError> {
    Ok(keys::epochs().get(view)?.unwrap_or_default())
}

fn store(state: &mut State, epochs: &Epochs) -> Result<(), TableError> {
    let tally = &mut state.extras.snapshots;
    tally.newest = epochs.living.last().map(|(epoch, _)| *epoch);
    tally.unmerged = epochs.unmerged.len() as u64;
    state.put(keys::epochs(), epochs)
}

pub(super) fn take(state: &mut State, id: SnapshotId) -> Result<(), TableError> {
    let mut epochs = epochs(state.view())?;
    if epochs.of(id).is_some() {
        return Ok(());
    }
    epochs.last.0 += 1;
    epochs.living.push((epochs.last, id));
    store(state, &epochs)
}

/// They cannot be read from now on. Their rows go with [`merge`].
pub(super) fn delete(state: &mut State, ids: &[SnapshotId]) -> Result<(), TableError> {
    let mut epochs = epochs(state.view())?;
    for (epoch, _) in epochs.living.extract_if(.., |(_, id)| ids.contains(id)) {
        epochs.unmerged.push((epoch, Bytes::new()));
        epochs.deletions += 1;
    }
    store(state, &epochs)
}

/// The snapshots in which the inode has a name.
pub fn having(view: &dyn View, ino: Ino) -> Result<Vec<SnapshotId>, TableError> {
    let life = history::Life::of(view, ino)?;
    let living = epochs(view)?.living.into_iter();
    Ok(Vec::from_iter(living.filter_map(|(epoch, id)| {
        life.includes(epoch).then_some(id)
    })))
}

pub fn space(view: &dyn View) -> Result<SnapshotSpace, TableError> {
    let (epochs, total_bytes) = (epochs(view)?, query::extras(view)?.sharing.snapshot_bytes);
    let mut alone = Vec::from_iter(epochs.ids().map(|id| (id, 0)));
    let limit = if total_bytes == 0 { 0 } else { usize::MAX };
    keys::spans().walk_from(view, &[], limit, &mut |key, value| {
        let (span, bytes): (Span, u64) = keys::decode(key, value)?;
        if epochs.slice(span).len() == 1 {
            alone[epochs.count_through(span.after)].1 += bytes;
        }
        Ok(())
    })?;
    Ok(SnapshotSpace { alone, total_bytes })
}
