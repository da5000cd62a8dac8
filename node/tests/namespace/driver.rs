//! Drives the real coordinator one message at a time, so that a test can come between any two.

use rdfs_common::ids::ShardId;
use rdfs_common::wire::FsError;
use rdfs_node::namespace::coordinator::{Coordinator, Next, parent_of};
use rdfs_node::namespace::{Applied, Command, TransactionId};

use crate::cluster::{Cluster, SHARDS};

/// All of this is in a leader's memory, and is lost with it.
pub struct Driver {
    pub id: TransactionId,
    coordinator: Option<Coordinator>,
    /// The participant that the last message went to.
    asked: Option<ShardId>,
}

#[allow(clippy::large_enum_variant, reason = "none is kept")]
pub enum Action {
    Read,
    Send(ShardId, Command),
    Done,
}

impl Driver {
    pub fn new(id: TransactionId) -> Self {
        Self {
            id,
            coordinator: None,
            asked: None,
        }
    }

    pub fn step(&mut self, cluster: &Cluster) -> Action {
        let (id, home) = (self.id, self.id.coordinator);
        let Some(coordinator) = &mut self.coordinator else {
            self.coordinator = Coordinator::resume(cluster.table(home), id).unwrap();
            return (self.coordinator.as_ref()).map_or(Action::Done, |_| Action::Read);
        };
        let (shard, command) = match coordinator.next() {
            Next::AskParent(directory) => {
                coordinator.hear_parent(match directory.shard() {
                    shard if shard.0 >= SHARDS => Err(FsError::Busy),
                    shard => Ok(parent_of(cluster.table(shard), directory).unwrap()),
                });
                return Action::Read;
            }
            Next::Prepare {
                floor, mut steps, ..
            } => {
                let (shard, steps) = steps.pop().unwrap();
                (shard, Command::Prepare { id, floor, steps })
            }
            Next::Finish {
                shards,
                commit,
                made,
            } => (shards[0], Command::Finish { id, commit, made }),
            Next::Log(command) => {
                *self = Self::new(id);
                return Action::Send(home, *command);
            }
        };
        self.asked = Some(shard);
        Action::Send(shard, command)
    }

    pub fn hear(&mut self, applied: Applied) {
        if let (Some(coordinator), Some(shard)) = (&mut self.coordinator, self.asked.take()) {
            match applied {
                Applied::Verdict(vote) => coordinator.hear_vote(shard, vote),
                _ => coordinator.hear_finished(shard),
            }
        }
    }

    pub fn give_up_on_vote(&mut self) {
        self.hear(Applied::Verdict(Err(FsError::Busy)));
    }

    /// Takes one step over a faultless network. False once the transaction is over.
    pub fn advance(&mut self, cluster: &mut Cluster) -> bool {
        self.advance_hearing(cluster, true)
    }

    /// As `advance`, but every vote is lost on its way back.
    pub fn advance_without_votes(&mut self, cluster: &mut Cluster) -> bool {
        self.advance_hearing(cluster, false)
    }

    fn advance_hearing(&mut self, cluster: &mut Cluster, hears_votes: bool) -> bool {
        match self.step(cluster) {
            Action::Read => {}
            Action::Send(shard, command) => {
                let (is_poll, exists) =
                    (matches!(command, Command::Prepare { .. }), shard.0 < SHARDS);
                let applied = exists.then(|| cluster.apply(shard, command));
                match applied.filter(|_| hears_votes || !is_poll) {
                    None if is_poll => self.give_up_on_vote(),
                    applied => self.hear(applied.unwrap_or(Applied::Done)),
                }
            }
            Action::Done => return false,
        }
        true
    }
}
