//! A replica's *floor*: where its log ended when it was retired or emptied.
//!
//! A lagging member may still count this disk among its voters. With an empty log the disk would
//! vote for anyone, and could help to elect a leader that lacks committed entries. So it goes on
//! voting as if it still had its log, and does not campaign until it has as much again.

use rdfs_common::ids::GroupId;

use super::records::{self, LogId};
use crate::storage::database::store::Batch;
use crate::storage::database::{Database, DatabaseError};
use crate::storage::keys;

#[derive(Clone, Copy)]
pub struct Floor(pub Option<LogId>);

impl Floor {
    pub fn read(database: &Database, group: GroupId) -> Result<Self, DatabaseError> {
        Ok(Self(records::read(database, &keys::floor(group))?))
    }

    pub fn is_reached_by(self, last: Option<LogId>) -> bool {
        last >= self.0
    }

    pub fn raise(
        self,
        batch: &mut Batch,
        group: GroupId,
        last: Option<LogId>,
    ) -> Result<(), DatabaseError> {
        if let Some(floor) = self.0.max(last) {
            batch.put(keys::floor(group), records::encode(&floor)?);
        }
        Ok(())
    }
}
