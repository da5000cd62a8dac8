//! A coordinator's work on one transaction, cut into steps so that a test can come between them.

use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Entry, Kind};
use rdfs_common::wire::{FsError, Operation};
use rdfs_node::namespace::{Applied, Command, Intent, TransactionId, Verdict, query};

use crate::cluster::{Cluster, SHARDS};

/// All of this is in a leader's memory, and is lost with it.
pub struct Driver {
    pub id: TransactionId,
    intent: Option<Intent>,
    /// For the loop check: how far up each walk has come, and what it must not meet.
    walks: Vec<(Ino, Entry)>,
    unasked: Vec<ShardId>,
    votes: Verdict,
}

#[allow(clippy::large_enum_variant, reason = "none is kept")]
pub enum Action {
    Read,
    Send(ShardId, Command),
    Done,
}

fn walks(operation: &Operation) -> Vec<(Ino, Entry)> {
    match operation {
        Operation::Rename(rename) if rename.reparents() => {
            let back = rename.displaced.filter(|_| rename.exchange);
            let back = back.map(|displaced| (rename.from_directory, displaced));
            let forth = (rename.to_directory, rename.moved);
            back.into_iter().chain([forth]).collect()
        }
        _ => Vec::new(),
    }
}

/// The next directory to look at, if the walk goes on.
fn climb(cluster: &Cluster, directory: Ino, moved: Entry) -> Result<Option<Ino>, FsError> {
    if moved.kind != Kind::Directory || directory == Ino::ROOT {
        return Ok(None);
    }
    if directory == moved.ino {
        return Err(FsError::Invalid);
    }
    if directory.shard().0 >= SHARDS {
        return Err(FsError::Busy);
    }
    let inode = query::inode_as_is(cluster.table(directory.shard()), directory).unwrap();
    let named = inode.filter(|inode| inode.attr.nlink > 0);
    Ok(Some(named.ok_or(FsError::NotFound)?.attr.parent))
}

impl Driver {
    pub fn new(id: TransactionId) -> Self {
        Self {
            id,
            intent: None,
            walks: Vec::new(),
            unasked: Vec::new(),
            votes: Ok(None),
        }
    }

    pub fn step(&mut self, cluster: &Cluster) -> Action {
        let (id, home) = (self.id, self.id.coordinator);
        let Some(intent) = &self.intent else {
            return self.load(cluster);
        };
        if let Some((directory, moved)) = self.walks.pop() {
            match climb(cluster, directory, moved) {
                Ok(parent) => self.walks.extend(parent.map(|parent| (parent, moved))),
                Err(error) => (self.votes, self.walks, self.unasked) = (Err(error), vec![], vec![]),
            }
            return Action::Read;
        }
        let Some(shard) = self.unasked.pop() else {
            let verdict = self.votes;
            let command = match intent.verdict {
                None => Command::Decide { id, verdict },
                Some(_) => Command::Forget { id },
            };
            *self = Self::new(id);
            return Action::Send(home, command);
        };
        let oldest = query::intents(cluster.table(home), 1).unwrap();
        let command = match intent.verdict {
            None => Command::Prepare {
                id,
                floor: oldest.first().map_or(0, |oldest| oldest.id.number),
                steps: intent.steps_in(shard),
            },
            Some(verdict) => Command::Finish {
                id,
                commit: verdict.is_ok(),
                made: verdict.ok().flatten().map(|attr| attr.ino),
            },
        };
        Action::Send(shard, command)
    }

    fn load(&mut self, cluster: &Cluster) -> Action {
        let intent = query::intent(cluster.table(self.id.coordinator), self.id).unwrap();
        let Some(intent) = intent else {
            return Action::Done;
        };
        if intent.verdict.is_none() {
            self.walks = intent
                .request
                .iter()
                .flat_map(|(_, planned)| walks(&planned.operation))
                .collect();
        }
        self.unasked = intent.participants();
        self.intent = Some(intent);
        Action::Read
    }

    pub fn hear(&mut self, applied: Applied) {
        if let Applied::Verdict(vote) = applied {
            self.votes = self.votes.and_then(|made| Ok(made.or(vote?)));
        }
    }

    pub fn give_up_on_vote(&mut self) {
        self.hear(Applied::Verdict(Err(FsError::Busy)));
    }

    /// Takes one step over a faultless network. False once the transaction is over.
    pub fn advance(&mut self, cluster: &mut Cluster) -> bool {
        match self.step(cluster) {
            Action::Read => {}
            Action::Send(shard, _) if shard.0 >= SHARDS => self.give_up_on_vote(),
            Action::Send(shard, command) => self.hear(cluster.apply(shard, command)),
            Action::Done => return false,
        }
        true
    }
}
