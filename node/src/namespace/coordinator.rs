//! What a transaction's coordinator does next. It does no I/O: its driver sends the messages, and
//! tells it the answers.

use std::collections::BTreeSet;

use rdfs_common::ids::{Ino, MountId, ShardId};
use rdfs_common::inode::{Entry, Kind};
use rdfs_common::wire::{FsError, Operation};

use super::{Command, Intent, Step, TransactionId, Verdict, query};
use crate::table::{TableError, View};

const MAX_DIRECTORY_DEPTH: usize = 1 << 20;

/// Checks that a rename does not move a directory into itself, by walking from its new parent up to
/// the root. The result holds only while the transaction has the lock on moving directories.
#[derive(Default)]
pub struct LoopCheck {
    /// How far up each walk has come, and the entry that it must not meet.
    walks: Vec<(Ino, Entry)>,
    parents_read: usize,
    failure: Option<FsError>,
}

impl LoopCheck {
    pub fn of(operation: &Operation) -> Self {
        let mut check = Self::default();
        if let Operation::Rename(rename) = operation
            && rename.reparents()
        {
            let (from, to) = rename.parents();
            if let Some(displaced) = rename.displaced.filter(|_| rename.exchange) {
                check.arrive_at(from, displaced);
            }
            check.arrive_at(to, rename.moved);
        }
        check
    }

    /// The directory whose parent it needs next. `None` once it has passed.
    pub fn next_directory(&self) -> Result<Option<Ino>, FsError> {
        match self.failure {
            Some(error) => Err(error),
            None => Ok(self.walks.last().map(|(directory, _)| *directory)),
        }
    }

    /// `Ok(None)` if that directory has been removed.
    pub fn hear_parent(&mut self, parent: Result<Option<Ino>, FsError>) {
        let Some((_, moved)) = self.walks.pop() else {
            return;
        };
        self.parents_read += 1;
        match parent.and_then(|parent| parent.ok_or(FsError::NotFound)) {
            Ok(parent) => self.arrive_at(parent, moved),
            Err(error) => self.failure = Some(error),
        }
    }

    fn arrive_at(&mut self, directory: Ino, moved: Entry) {
        if moved.kind != Kind::Directory || directory == Ino::ROOT {
            return;
        }
        if directory == moved.ino || self.parents_read >= MAX_DIRECTORY_DEPTH {
            self.failure = Some(FsError::Invalid);
        }
        self.walks.push((directory, moved));
    }
}

/// What the driver must do.
#[derive(Clone, Debug)]
pub enum Next {
    /// Then call [`Coordinator::hear_parent`].
    AskParent(Ino),
    /// Then call [`Coordinator::hear_vote`] for each shard. Silence counts as `Busy`.
    Prepare {
        floor: u64,
        mount: MountId,
        steps: Vec<(ShardId, Vec<Step>)>,
    },
    /// Then call [`Coordinator::hear_finished`] for each shard that has committed it.
    Finish {
        shards: Vec<ShardId>,
        commit: bool,
        made: Option<Ino>,
    },
    /// Commit [`Command::Decide`] or [`Command::Forget`] in the coordinator's own shard. Then
    /// resume from the table, since another leader's verdict may have come first.
    Log(Box<Command>),
}

/// One phase of one transaction. It can be dropped at any point: the next leader resumes from the
/// logged intent.
pub struct Coordinator {
    intent: Intent,
    floor: u64,
    loop_check: LoopCheck,
    /// The participants that have yet to answer in this phase.
    awaited: BTreeSet<ShardId>,
    votes: Verdict,
}

impl Coordinator {
    /// `None` once the transaction is over.
    pub fn resume(view: &dyn View, id: TransactionId) -> Result<Option<Self>, TableError> {
        let Some(intent) = query::intent(view, id)? else {
            return Ok(None);
        };
        let oldest = query::intents(view, 1)?;
        let loop_check = match (&intent.request, intent.verdict) {
            (Some((_, planned)), None) => LoopCheck::of(&planned.operation),
            _ => LoopCheck::default(),
        };
        Ok(Some(Self {
            floor: oldest.first().map_or(0, |oldest| oldest.id.number),
            loop_check,
            awaited: intent.participants().into_iter().collect(),
            votes: Ok(None),
            intent,
        }))
    }

    pub fn next(&self) -> Next {
        let (id, awaited) = (self.intent.id, self.awaited.iter().copied());
        let log = |command| Next::Log(Box::new(command));
        let decide = |verdict| log(Command::Decide { id, verdict });
        match (self.intent.verdict, self.loop_check.next_directory()) {
            (Some(_), _) if self.awaited.is_empty() => log(Command::Forget { id }),
            (Some(verdict), _) => Next::Finish {
                shards: awaited.collect(),
                commit: verdict.is_ok(),
                made: verdict.ok().flatten().map(|attr| attr.ino),
            },
            (None, Err(error)) => decide(Err(error)),
            (None, Ok(Some(directory))) => Next::AskParent(directory),
            (None, Ok(None)) if self.awaited.is_empty() => decide(self.votes),
            (None, Ok(None)) => Next::Prepare {
                floor: self.floor,
                mount: (self.intent.request.as_ref()).map_or(MountId(0), |(by, _)| by.mount),
                steps: (awaited.map(|shard| (shard, self.intent.steps_in(shard)))).collect(),
            },
        }
    }

    pub fn hear_parent(&mut self, parent: Result<Option<Ino>, FsError>) {
        self.loop_check.hear_parent(parent);
    }

    pub fn hear_vote(&mut self, shard: ShardId, vote: Verdict) {
        if self.intent.verdict.is_none() && self.awaited.remove(&shard) {
            self.votes = self.votes.and_then(|made| Ok(made.or(vote?)));
        }
    }

    pub fn hear_finished(&mut self, shard: ShardId) {
        if self.intent.verdict.is_some() {
            self.awaited.remove(&shard);
        }
    }
}

/// Reads past a reservation. `None` for a directory that has been removed.
pub fn parent_of(view: &dyn View, directory: Ino) -> Result<Option<Ino>, TableError> {
    let inode = query::inode_as_is(view, directory)?;
    let named = inode.filter(|inode| inode.attr.nlink > 0);
    Ok(named.map(|inode| inode.attr.parent))
}
