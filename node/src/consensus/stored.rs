//! A replica as a store has it, read from outside its node.

use rdfs_common::ids::{DiskId, GroupId};

use super::records::{self, Applied};
use super::view::StateView;
use crate::storage::database::DatabaseError;
use crate::storage::database::store::{Family, Reader};
use crate::storage::keys;

pub struct StoredReplica<'a> {
    /// The term and index of the last entry that the table reflects.
    pub applied: (u64, u64),
    /// One set, or two during a change.
    pub voter_sets: Vec<Vec<DiskId>>,
    pub table: StateView<'a>,
}

impl<'a> StoredReplica<'a> {
    /// `None` if the store has applied nothing of the group.
    pub fn read(
        snapshot: Box<dyn Reader + 'a>,
        group: GroupId,
    ) -> Result<Option<Self>, DatabaseError> {
        let key = keys::applied(group);
        let Some(record) = snapshot.get(Family::State, &key)? else {
            return Ok(None);
        };
        let Applied {
            generation,
            position,
        } = records::decode(&key, &record)?;
        Ok(position.last.map(|last| Self {
            applied: (last.term, last.index),
            voter_sets: position.membership.into_voter_sets(),
            table: StateView::new(snapshot, group, Some(generation)),
        }))
    }
}
