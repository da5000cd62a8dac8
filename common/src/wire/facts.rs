//! What a node knows beyond its report, in a form that can grow.
//!
//! Each fact is encoded by itself, and a reader skips those that it does not know. So a new figure
//! is a new variant at the end of [`Fact`], and needs no new request.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{SeenMount, Snapshot, SnapshotSpace};
use crate::ids::{MountId, NodeId, ShardId};
use crate::level::Level;

/// Admins and nodes only.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GetFacts {
    /// The nodes that do not answer the caller. Their copies are not counted, even if this node has
    /// yet to miss them.
    pub down: Vec<NodeId>,
    /// For `df`, which asks often: leaves out all but [`Fact::SmallFiles`].
    pub only_small_files: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fact {
    Problem(Problem),
    /// The whole cluster's space as `df` shows it, but for small files.
    BlockSpace {
        used_bytes: u64,
        free_bytes: u64,
    },
    /// The data that a shard which it leads keeps in its own table. Absent until it is counted.
    SmallFiles {
        shard: ShardId,
        bytes: u64,
    },
    /// The fewest sound copies, on nodes that are up or asleep, of any block of a shard which it
    /// leads. A coded block that can lose `n` fragments counts as `n + 1`. `None` with no blocks.
    LeastCopies {
        shard: ShardId,
        copies: Option<u32>,
    },
    /// That voter of a group which it leads is not up to date.
    Behind(NodeId),
    /// A background job of a shard which it leads, or else of the node itself or of the map's leader.
    Job {
        shard: Option<ShardId>,
        report: JobReport,
    },
    /// The highest level that the node's build knows.
    Version(u32),
    /// A mount whose heartbeats reach the node, and the wire version that they come in.
    Mount {
        mount: SeenMount,
        version: u32,
    },
    /// The level that a shard which it leads has logged.
    ShardLevel {
        shard: ShardId,
        level: Level,
    },
    /// A mount with a session in a shard which it leads. Only while the cluster can be upgraded.
    Session {
        mount: MountId,
        credential: Option<String>,
    },
    /// From the leader of the root's shard.
    Snapshots(Vec<Snapshot>),
    /// In a shard which it leads, as is the next.
    SnapshotSpace {
        shard: ShardId,
        space: SnapshotSpace,
    },
    Trash {
        shard: ShardId,
        entries: u64,
        bytes: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobReport {
    pub name: String,
    pub backlog: JobBacklog,
    pub last_error: Option<JobError>,
}

/// The items that a job has left: files, blocks or whatever it works on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobBacklog {
    /// Being done now. `rdfs wait` waits for these alone.
    pub pending: u64,
    /// Put off on purpose, for instance until a node wakes or a file is closed.
    pub waiting: u64,
    /// Due, but impossible for now. The job's last error says why.
    pub stuck: u64,
}

impl JobBacklog {
    pub fn pending(pending: u64) -> Self {
        Self {
            pending,
            ..Self::default()
        }
    }

    pub fn waiting(waiting: u64) -> Self {
        Self {
            waiting,
            ..Self::default()
        }
    }

    pub fn stuck(stuck: u64) -> Self {
        Self {
            stuck,
            ..Self::default()
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobError {
    pub text: String,
    pub age_seconds: u64,
}

/// Something that a node has found wrong with itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub severity: Severity,
    /// Plain text, which `status` shows after the node's name.
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Severity {
    /// It is shown, and leaves the health as it is.
    Warning,
    /// The cluster's health is `degraded` at best.
    Degraded,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts(Vec<Bytes>);

impl Facts {
    /// Those that this build understands.
    pub fn known(&self) -> impl Iterator<Item = Fact> {
        (self.0.iter()).filter_map(|encoded| postcard::from_bytes(encoded).ok())
    }
}

impl FromIterator<Fact> for Facts {
    fn from_iter<I: IntoIterator<Item = Fact>>(facts: I) -> Self {
        let encode = |fact: Fact| postcard::to_stdvec(&fact).ok().map(Bytes::from);
        Self(facts.into_iter().filter_map(encode).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fact_of_a_later_build_is_skipped_and_the_rest_are_read() {
        let known = [Fact::Behind(NodeId(1)), Fact::Behind(NodeId(2))];
        let mut facts = Facts::from_iter(known.clone());
        facts.0.insert(1, Bytes::from_static(&[100, 1, 2, 3]));
        let sent = postcard::to_stdvec(&facts).unwrap();
        let received: Facts = postcard::from_bytes(&sent).unwrap();
        assert!(received.known().eq(known));
    }
}
