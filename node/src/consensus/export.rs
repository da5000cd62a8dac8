//! A group's table, read out for a backup.

use std::sync::Arc;

use bytes::Bytes;
use rdfs_common::wire::admin::Digest;

use super::snapshot::{Chunk, Chunks};
use super::state::State;
use crate::storage::database::DatabaseError;

pub struct Export(Chunks);

pub enum Exported {
    Rows(Vec<(Bytes, Bytes)>),
    /// With the term and index of the last entry that the rows reflect.
    End((u64, u64), Digest),
}

impl Export {
    pub(super) fn of(state: Arc<State>) -> Self {
        Self(Chunks::of(state))
    }

    pub async fn part(&mut self) -> Result<Exported, DatabaseError> {
        Ok(match self.0.next().await? {
            Chunk::Rows(rows) => Exported::Rows(rows),
            Chunk::End(position, digest) => {
                let end = position.last.map(|last| (last.term, last.index));
                Exported::End(end.unwrap_or_default(), digest)
            }
        })
    }
}
