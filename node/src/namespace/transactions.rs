//! Two-phase commit of steps that span shards.
//!
//! Nobody waits for a reservation, so transactions cannot deadlock: the later one is refused as
//! busy. The coordinator drives every transaction to its end, and a participant never decides.

use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Attr;
use rdfs_common::wire::{Caller, FsError};

use super::records::Participation;
use super::state::{State, ensure};
use super::{Answer, Failure, Intent, Planned, Step, TransactionId, Verdict, keys, query};
use crate::table::TableError;

/// Finished participations that one `Prepare` clears away. More than one, so that they cannot pile up.
const FINISHED_CLEARED_AT_ONCE: usize = 16;

impl Intent {
    pub fn steps_in(&self, shard: ShardId) -> Vec<Step> {
        self.steps
            .iter()
            .filter(|step| step.shard() == shard)
            .cloned()
            .collect()
    }

    pub fn participants(&self) -> Vec<ShardId> {
        let mut shards: Vec<ShardId> = self.steps.iter().map(Step::shard).collect();
        shards.retain(|shard| *shard != self.id.coordinator);
        shards.sort_unstable();
        shards.dedup();
        shards
    }
}

impl State<'_> {
    pub fn begin(
        &mut self,
        caller: Caller,
        number: u64,
        operation: Planned,
    ) -> Result<Answer, TableError> {
        if let Some(known) = query::answer(self.view(), caller, number)? {
            return Ok(known);
        }
        let answer = match Failure::split(self.intend_operation(caller, operation))? {
            Ok(id) => Answer::Pending(id),
            Err(error) => Answer::Ready(vec![Err(error)]),
        };
        self.put(keys::answer(caller.session), &(number, answer.clone()))?;
        Ok(answer)
    }

    fn intend_operation(
        &mut self,
        caller: Caller,
        operation: Planned,
    ) -> Result<TransactionId, Failure> {
        ensure(
            operation.operation.shard() == self.header.shard,
            FsError::Invalid,
        )?;
        let steps = self.expand(&operation)?;
        self.intend(Some((caller, operation)), steps)
    }

    pub fn intend(
        &mut self,
        request: Option<(Caller, Planned)>,
        steps: Vec<Step>,
    ) -> Result<TransactionId, Failure> {
        let coordinator = self.header.shard;
        let id = TransactionId {
            coordinator,
            number: self.header.last_transaction + 1,
        };
        let intent = Intent {
            id,
            request,
            steps,
            verdict: None,
        };
        let ours = intent.steps_in(coordinator);
        // An inode made in its directory's shard needs no transaction.
        ensure(
            !ours.iter().any(|step| matches!(step, Step::Make { .. })),
            FsError::Invalid,
        )?;
        self.ensure_unclaimed(
            ours.iter().filter_map(Step::subject).map(|(ino, _)| ino),
            None,
        )?;
        self.check(&ours)?;
        self.reserve(&ours, None, Some(id))?;
        if ours.contains(&Step::LockDirectoryMoves) {
            self.header.directory_move = Some(id);
        }
        self.header.last_transaction = id.number;
        self.header.intents += 1;
        self.put(keys::intents().number(id.number), &intent)?;
        Ok(id)
    }

    /// A new inode is made now, reserved, so that whoever follows the coordinator's new entry
    /// before our `Finish` waits for it rather than finding nothing.
    pub fn prepare(
        &mut self,
        id: TransactionId,
        floor: u64,
        steps: Vec<Step>,
    ) -> Result<Option<Attr>, Failure> {
        let floor = self.raise_floor(id.coordinator, floor)?;
        match keys::participation(id).get(self.view())? {
            Some((_, Participation::Prepared { made, .. })) => return Ok(made),
            Some((_, Participation::Finished)) => return Err(FsError::Busy.into()),
            None => ensure(id.number >= floor, FsError::Busy)?,
        }
        self.ensure_unclaimed(
            steps.iter().filter_map(Step::subject).map(|(ino, _)| ino),
            None,
        )?;
        self.check(&steps)?;
        let made = self.make(&steps, None)?;
        self.reserve(&steps, made.map(|attr| attr.ino), Some(id))?;
        self.put(
            keys::participation(id),
            &(id.number, Participation::Prepared { steps, made }),
        )?;
        Ok(made)
    }

    fn raise_floor(&mut self, coordinator: ShardId, floor: u64) -> Result<u64, TableError> {
        let old = keys::floor(coordinator).get(self.view())?.unwrap_or(0);
        if floor <= old {
            return Ok(old);
        }
        for (number, participation) in
            keys::participations(coordinator).list(self.view(), FINISHED_CLEARED_AT_ONCE)?
        {
            if number < floor && matches!(participation, Participation::Finished) {
                self.delete(keys::participation(TransactionId {
                    coordinator,
                    number,
                }))?;
            }
        }
        self.put(keys::floor(coordinator), &floor)?;
        Ok(floor)
    }

    /// The first verdict stands.
    pub fn decide(&mut self, id: TransactionId, verdict: Verdict) -> Result<(), TableError> {
        let undecided = query::intent(self.view(), id)?.filter(|intent| intent.verdict.is_none());
        let Some(mut intent) = undecided else {
            return Ok(());
        };
        let ours = intent.steps_in(self.header.shard);
        let outcome = match verdict {
            Ok(made) => {
                let changed = self.perform(&ours, made.map(|attr| attr.ino))?;
                Ok(made.into_iter().chain(changed).collect())
            }
            Err(error) => {
                self.reserve(&ours, None, None)?;
                // Nothing moves, so the next move need not wait for a participant that may be down.
                self.header.directory_move.take_if(|holder| *holder == id);
                Err(error)
            }
        };
        if let Some((Caller { session, .. }, _)) = intent.request
            && let Some((number, answer)) = keys::answer(session).get(self.view())?
            && answer == Answer::Pending(id)
        {
            self.put(
                keys::answer(session),
                &(number, Answer::Ready(vec![outcome])),
            )?;
        }
        intent.verdict = Some(verdict);
        self.put(keys::intents().number(id.number), &intent)
    }

    pub fn finish(
        &mut self,
        id: TransactionId,
        commit: bool,
        made: Option<Ino>,
    ) -> Result<(), TableError> {
        if let Some((_, Participation::Prepared { steps, made: ours })) =
            keys::participation(id).get(self.view())?
        {
            let ours = ours.map(|attr| attr.ino);
            self.reserve(&steps, ours, None)?;
            if commit {
                self.perform(&steps, made)?;
            } else if let Some(ino) = ours {
                self.uproot(&mut keys::inode(ino).require(self.view())?)?;
                self.delete(keys::inode(ino))?;
                self.header.inodes = self.header.inodes.saturating_sub(1);
            }
        }
        self.put(
            keys::participation(id),
            &(id.number, Participation::Finished),
        )
    }

    /// The lock on directory moves ends only here: until every participant has finished, some parent pointer that
    /// the next loop check would read may still be the old one.
    pub fn forget(&mut self, id: TransactionId) -> Result<(), TableError> {
        if query::intent(self.view(), id)?.is_some_and(|intent| intent.verdict.is_some()) {
            self.delete(keys::intents().number(id.number))?;
            self.header.intents = self.header.intents.saturating_sub(1);
            self.header.directory_move.take_if(|holder| *holder == id);
        }
        Ok(())
    }

    fn reserve(
        &mut self,
        steps: &[Step],
        made: Option<Ino>,
        by: Option<TransactionId>,
    ) -> Result<(), TableError> {
        for ino in steps
            .iter()
            .filter_map(Step::subject)
            .map(|(ino, _)| ino)
            .chain(made)
        {
            let mut inode = keys::inode(ino).require(self.view())?;
            inode.reserved_by = by;
            self.put(keys::inode(ino), &inode)?;
        }
        Ok(())
    }
}
