//! The facts of all the nodes, put together.

use std::collections::{BTreeMap, BTreeSet};

use super::backlogs::Heard;
use super::upgrade::Versions;
use crate::ids::{NodeId, ShardId};
use crate::map::{NodeInfo, Power};
use crate::router::{RouteError, Router};
use crate::transport::{OLDEST_VERSION, TransportError};
use crate::wire::{Fact, GetFacts, Problem, Severity, Snapshot, SnapshotSpace};

/// What is absent here is unknown.
#[derive(Default)]
pub(super) struct Known {
    pub problems: Vec<(NodeId, Problem)>,
    pub block_space: Option<BlockSpace>,
    pub small_file_bytes: BTreeMap<ShardId, u64>,
    /// `None` for a shard with no blocks.
    pub least_copies: BTreeMap<ShardId, Option<usize>>,
    pub behind: BTreeSet<NodeId>,
    pub jobs: Vec<Heard>,
    pub versions: Versions,
    pub snapshots: Vec<Snapshot>,
    pub snapshot_space: BTreeMap<ShardId, SnapshotSpace>,
    /// Its entries, and its bytes.
    pub trash: BTreeMap<ShardId, (u64, u64)>,
    /// The nodes of a release that has no facts.
    pub older: BTreeSet<NodeId>,
}

#[derive(Clone, Copy)]
pub(super) struct BlockSpace {
    pub used_bytes: u64,
    pub free_bytes: u64,
}

impl Known {
    pub async fn ask(router: &Router, nodes: &[&NodeInfo], down: Vec<NodeId>) -> Self {
        let call = GetFacts {
            down,
            ..GetFacts::default()
        };
        let answers = nodes.iter().map(|node| router.ask_node(node, call.clone()));
        let answers = futures_util::future::join_all(answers).await;
        let mut known = Self::default();
        for (node, answer) in nodes.iter().zip(answers) {
            match answer {
                Ok(facts) => facts.known().for_each(|fact| known.add(node.id, fact)),
                Err(RouteError::Transport(TransportError::RequestTooNew { .. })) => {
                    known.older.insert(node.id);
                    known.add(node.id, Fact::Version(OLDEST_VERSION));
                }
                // It may have just gone to sleep.
                Err(_) if node.power != Power::Awake => {}
                // Its silence must not pass for having no problems.
                Err(error) => {
                    let severity = Severity::Degraded;
                    let text = format!("it did not finish its report: {error}");
                    known.add(node.id, Fact::Problem(Problem { severity, text }));
                }
            }
        }
        known
    }

    pub fn add(&mut self, from: NodeId, fact: Fact) {
        match fact {
            Fact::Problem(problem) => self.problems.push((from, problem)),
            Fact::BlockSpace {
                used_bytes,
                free_bytes,
            } => {
                self.block_space.get_or_insert(BlockSpace {
                    used_bytes,
                    free_bytes,
                });
            }
            Fact::SmallFiles { shard, bytes } => {
                self.small_file_bytes.insert(shard, bytes);
            }
            Fact::LeastCopies { shard, copies } => {
                let copies = copies.map(|copies| copies as usize);
                self.least_copies.insert(shard, copies);
            }
            Fact::Job { shard, report } => self.jobs.push(Heard {
                node: from,
                shard,
                report,
            }),
            Fact::Version(version) => drop(self.versions.nodes.insert(from, version)),
            Fact::Mount { mount, version } => self.versions.add_mount(mount, version),
            Fact::ShardLevel { shard, level } => drop(self.versions.shards.insert(shard, level)),
            Fact::Session { mount, credential } => self.versions.add_session(mount, credential),
            Fact::Snapshots(snapshots) => self.snapshots = snapshots,
            Fact::SnapshotSpace { shard, space } => drop(self.snapshot_space.insert(shard, space)),
            Fact::Trash {
                shard,
                entries,
                bytes,
            } => drop(self.trash.insert(shard, (entries, bytes))),
            Fact::Behind(node) => {
                self.behind.insert(node);
            }
        }
    }
}
