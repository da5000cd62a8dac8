//! Applies committed entries to a group's table.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use rdfs_common::limits::MIB;
use tokio::sync::watch;

use super::overlay::Overlay;
use super::records::{self, Applied};
use super::snapshot::SnapshotData;
use super::state::State;
use super::stop::Stop;
use super::types::{Outcome, RaftEntry, RaftLogId, SnapshotMeta, Types};
use crate::storage::database::DatabaseError;
use crate::storage::keys;
use crate::table::{Machine, NEWER_FORMAT, Table, TableError, decode_whole};

/// Entries are written together until there are this many, or they have changed this much.
const MAX_ENTRIES_PER_WRITE: usize = 32;
const ENOUGH_BYTES_PER_WRITE: usize = MIB;

/// A [`Machine`] without its types. `None` is a command that this build does not know.
pub type Apply = fn(&mut dyn Table, &[u8]) -> Option<Result<Outcome, TableError>>;

pub fn apply<M: Machine>(
    table: &mut dyn Table,
    command: &[u8],
) -> Option<Result<Outcome, TableError>> {
    let outcome = M::apply(table, decode_whole(command)?);
    Some(outcome.map(|outcome| Box::new(outcome) as Outcome))
}

pub struct StateMachine {
    state: Arc<State>,
    applied: Applied,
    apply: Apply,
    stop: Stop,
    /// Never sent on. Dropping it tells receivers that nothing more will be written.
    alive: watch::Sender<()>,
}

impl StateMachine {
    pub fn new(state: Arc<State>, apply: Apply, stop: Stop) -> Result<Self, DatabaseError> {
        Ok(Self {
            applied: state.applied()?,
            state,
            apply,
            stop,
            alive: watch::Sender::new(()),
        })
    }

    pub fn alive(&self) -> watch::Receiver<()> {
        self.alive.subscribe()
    }

    fn current(&self) -> Current {
        Current {
            state: self.state.clone(),
            meta: (&self.applied.position).into(),
        }
    }

    fn apply_entry(&mut self, table: &mut Overlay<'_>, entry: RaftEntry) -> io::Result<Outcome> {
        let position = &mut self.applied.position;
        position.last = Some(entry.log_id.into());
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(membership) => {
                position.membership_id = position.last;
                position.membership = (&membership).into();
            }
            EntryPayload::Normal(command) => {
                let cause = match (self.apply)(table, &command.0) {
                    Some(Ok(outcome)) => return Ok(outcome),
                    Some(Err(error @ TableError::Newer(_))) => error.to_string(),
                    Some(Err(error)) => return Err(io::Error::other(error)),
                    None => format!("entry {} of its log {NEWER_FORMAT}", entry.log_id.index),
                };
                // Raft would pass on only the words.
                self.stop.fail_for_upgrade(cause.clone());
                return Err(io::Error::other(cause));
            }
        }
        Ok(Box::new(()))
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Current;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<RaftLogId>, StoredMembershipOf<Types>)> {
        let meta = SnapshotMeta::from(&self.applied.position);
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let state = self.state.clone();
        let mut next = entries.try_next().await?;
        while next.is_some() {
            let mut table = Overlay::new(state.view());
            let (mut outcomes, mut digest_request) = (Vec::new(), None);
            while digest_request.is_none()
                && outcomes.len() < MAX_ENTRIES_PER_WRITE
                && table.written_bytes() < ENOUGH_BYTES_PER_WRITE
                && let Some((entry, responder)) = next.take()
            {
                if matches!(entry.payload, EntryPayload::Blank) {
                    digest_request = state.digest_requests.due_at_blank(entry.log_id.index);
                }
                outcomes.push((responder, self.apply_entry(&mut table, entry)?));
                next = entries.try_next().await?;
            }
            let mut batch = table.into_batch()?;
            batch.put(keys::applied(state.group), records::encode(&self.applied)?);
            // Not synced: what a crash takes is applied again from the log.
            state.database.write(batch).await?;
            if let Some(digest_request) = digest_request {
                digest_request.begin(state.clone()).await;
            }
            for (responder, outcome) in outcomes {
                if let Some(responder) = responder {
                    responder.send(outcome);
                }
            }
            if next.is_some() {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Current {
        self.current()
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        match self.applied.position.last {
            Some(_) => self.current().build_snapshot().await.map(Some),
            None => Ok(None),
        }
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, data: SnapshotData) -> io::Result<()> {
        let (staged, position) = data
            .staged_in(&self.state)
            .await
            .map_err(io::Error::other)?;
        self.applied = staged.make_current(position).await?;
        Ok(())
    }
}

/// The stored table is its own snapshot, so there is nothing to build.
pub struct Current {
    state: Arc<State>,
    meta: SnapshotMeta,
}

impl RaftSnapshotBuilder<Types> for Current {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        Ok(openraft::Snapshot {
            meta: self.meta.clone(),
            snapshot: SnapshotData::Stored(self.state.clone()),
        })
    }
}
