//! Notices a replica whose table differs from its group's, and empties it.
//!
//! Raft never lets a leader contradict an applied entry. It happens all the same if a disk goes
//! back in time unnoticed, and `openraft` would then keep the table and change the log under it.

use std::path::PathBuf;

use rdfs_common::ids::GroupId;

use super::floor::Floor;
use super::log::Log;
use super::records::{LogId, Vote};
use super::replica::{Replica, add_erasure};
use super::state::State;
use crate::fault;
use crate::storage::database::store::Batch;
use crate::storage::database::{Database, DatabaseError};
use crate::storage::keys;

fn mark(group: GroupId) -> String {
    match group {
        GroupId::Map => "diverged map".into(),
        GroupId::Shard(shard) => format!("diverged shard {shard}"),
    }
}

/// Whether no log can hold both entries. Along a log, terms never fall.
fn contradict(a: LogId, b: LogId) -> bool {
    if fault::is_on(fault::OLD_DISK_REJOINS) {
        return false;
    }
    a.index <= b.index && a.term > b.term || a.index >= b.index && a.term < b.term
}

impl Replica {
    /// Fails, with the reason, if the leader with this vote has one of these entries in place of
    /// one that was applied here.
    pub fn check_history(
        &self,
        leader: Vote,
        mut entries: impl Iterator<Item = LogId>,
    ) -> Result<(), String> {
        let Some(applied) = self.with_metrics(|metrics| metrics.last_applied) else {
            return Ok(());
        };
        let applied = LogId::from(applied);
        let Some(theirs) = entries.find(|entry| contradict(*entry, applied)) else {
            return Ok(());
        };
        // A deposed leader may well have other entries, and Raft will refuse them.
        let ours = self.log.vote().ok().flatten();
        if ours.is_none_or(|ours| ours.term > leader.term) {
            return Ok(());
        }
        Err(format!(
            "it has applied entry {} of term {}, and its leader has entry {} of term {}",
            applied.index, applied.term, theirs.index, theirs.term
        ))
    }

    /// Stops this replica. The node's next start discards its table.
    pub async fn stop_as_diverged(&self, reason: String) {
        let key = mark(self.state.group);
        let marking = (self.state.database).unblock(move |database| database.put_local(&key, &[]));
        self.stop.fail(match marking.await {
            Ok(()) => format!("it differs from the other replicas: {reason}"),
            Err(error) => error.to_string(),
        });
    }
}

/// Empties the replicas that stopped as diverged, for their leaders to fill again. Each keeps its vote
/// and its floor. Before that, the database is copied to `keep_at`, as the changes that only they
/// hold may matter to someone. No replica may be open. It blocks.
pub fn discard_diverged(
    database: &Database,
    keep_at: impl FnOnce() -> PathBuf,
) -> Result<(), DatabaseError> {
    let mut batch = Batch::default();
    let mut names = Vec::new();
    for group in database.groups()? {
        if database.get_local(&mark(group))?.is_none() {
            continue;
        }
        let (state, log) = (
            State::open(database, group)?,
            Log::unmeasured(database, group),
        );
        add_erasure(&mut batch, &state, &log, Floor::read(database, group)?)?;
        batch.delete(keys::local(&mark(group)));
        names.push(group.to_string());
    }
    if names.is_empty() {
        return Ok(());
    }
    let path = keep_at();
    database.copy_to(&path)?;
    tracing::warn!(
        "fetching {} afresh from the other nodes; what this node had is kept in {}",
        names.join(" and "),
        path.display()
    );
    database.write_blocking(batch)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_contradict_each_other_when_terms_would_have_to_fall() {
        let with = |term, index| contradict(LogId { term, index }, LogId { term: 5, index: 50 });
        assert!(with(6, 50) && with(4, 50) && with(6, 1) && with(4, 51));
        assert!(!with(5, 50) && !with(5, 1) && !with(4, 49) && !with(5, 99) && !with(6, 51));
    }
}
