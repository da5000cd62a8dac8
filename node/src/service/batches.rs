//! A mount's batch, from request to reply: plan, recall, commit, grant.

use std::sync::Arc;
use std::time::Instant;

use rdfs_common::inode::Location;
use rdfs_common::limits::{MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS};
use rdfs_common::router::Backoff;
use rdfs_common::wire::{
    Batch, BatchOutcome, Caller, FsError, Held, Operation, Placing, Refusal, SetPlacing,
};

use super::leases::Author;
use super::tenure::{DEPOSED, Tenure};
use crate::namespace::{Answer, Applied, Command, Planned, Step, query, steps_of, touched_by};
use crate::policy::space;

/// Whether the operation makes the shard's own records grow by more than a trifle.
fn takes_room(operation: &Operation) -> bool {
    match operation {
        Operation::Create { .. } | Operation::Link { .. } => true,
        Operation::SetXattr { value, .. } => value.is_some(),
        Operation::Write(write) => matches!(write.block.location, Location::Inline { .. }),
        _ => false,
    }
}

impl Tenure {
    pub async fn batch(
        self: &Arc<Self>,
        batch: Batch,
    ) -> Result<Vec<Result<Vec<Held>, FsError>>, Refusal> {
        let Batch {
            caller,
            number,
            operations,
        } = batch;
        if !(1..=MAX_BATCH_OPERATIONS).contains(&operations.len())
            || operations
                .iter()
                .map(Operation::weight_bytes)
                .sum::<usize>()
                > MAX_BATCH_BYTES
            || operations
                .iter()
                .any(|operation| operation.shard() != self.shard)
        {
            return Err(Refusal::Malformed);
        }
        let known = self.leases.lock().hear(caller, Instant::now());
        if let Err(fenced) = known {
            // A leader that has been deposed unawares knows nothing of newer sessions.
            self.confirm().await?;
            return Err(fenced);
        }

        let (command, touched) = match self.plan(operations).await? {
            Plan::Local(operations) => {
                let touched = operations
                    .iter()
                    .filter(|planned| planned.refusal.is_none());
                let touched: Vec<_> = touched
                    .flat_map(|planned| touched_by(planned, self.shard))
                    .collect();
                (
                    Command::Batch {
                        caller,
                        number,
                        operations,
                    },
                    touched,
                )
            }
            Plan::Spanning(operation) => {
                let touched = touched_by(&operation, self.shard);
                (
                    Command::Begin {
                        caller,
                        number,
                        operation,
                    },
                    touched,
                )
            }
        };
        let Applied::Answer(answer) = self
            .change(Author::Session(caller.session), &touched, command)
            .await?
        else {
            return Err(DEPOSED);
        };
        let outcomes = self.settle(caller, number, answer).await?;
        let hold = |attrs: Vec<_>| {
            attrs
                .into_iter()
                .map(|attr| self.hold_changed(caller, attr))
                .collect()
        };
        Ok(outcomes
            .into_iter()
            .map(|outcome| outcome.map(hold))
            .collect())
    }

    /// Takes the operations up to the first that spans shards, or that one alone.
    async fn plan(&self, operations: Vec<Operation>) -> Result<Plan, Refusal> {
        let full = operations.iter().any(takes_room) && self.is_full();
        let mut local = Vec::with_capacity(operations.len());
        for operation in operations {
            let birthplace = self.birthplace(&operation).await?;
            let refusal = (full && takes_room(&operation)).then_some(FsError::NoSpace);
            let mut planned = Planned {
                operation,
                birthplace,
                refusal,
            };
            let steps = steps_of(&planned);
            if steps
                .iter()
                .any(|step| self.unresponsive.lock().contains(&step.shard()))
            {
                // Reserving our inodes for it would only stall their readers too.
                planned.refusal = Some(FsError::Busy);
            }
            let spans = steps
                .iter()
                .any(|step| step.shard() != self.shard || *step == Step::TakeTurn);
            if spans && planned.refusal.is_none() {
                return Ok(if local.is_empty() {
                    Plan::Spanning(planned)
                } else {
                    Plan::Local(local)
                });
            }
            local.push(planned);
        }
        Ok(Plan::Local(local))
    }

    fn is_full(&self) -> bool {
        let cluster = self.node.peers.view();
        cluster.nodes.iter().any(|node| node.free_bytes == 0)
            && space::voters_are_full(&cluster, &self.group.members().voters)
    }

    async fn settle(
        self: &Arc<Self>,
        caller: Caller,
        number: u64,
        mut answer: Answer,
    ) -> Result<BatchOutcome, Refusal> {
        let mut committed = None;
        loop {
            match answer {
                Answer::Ready(outcomes) => return Ok(outcomes),
                Answer::Fenced => return Err(Refusal::Fenced),
                Answer::Outdated => return Err(Refusal::Malformed),
                Answer::Pending(id) => self.drive(id),
            }
            if let Some(committed) = committed.take() {
                committed.await;
            }
            committed = Some(self.committed.notified());
            answer = self
                .read(|view| query::answer(view, caller, number))?
                .unwrap_or(Answer::Outdated);
        }
    }

    pub async fn set_placing(
        &self,
        SetPlacing { directory, placing }: SetPlacing,
    ) -> Result<(), Refusal> {
        if let Placing::Shard(shard) = placing {
            self.node
                .router
                .map()
                .shard(shard)
                .ok_or(Refusal::Malformed)?;
        }
        let mut backoff = Backoff::default();
        loop {
            let Applied::Verdict(verdict) = self
                .commit(Command::SetPlacing { directory, placing })
                .await?
            else {
                return Err(DEPOSED);
            };
            match verdict {
                Err(FsError::Busy) => backoff.pause().await,
                verdict => return Ok(verdict.map(drop)?),
            }
        }
    }
}

enum Plan {
    Local(Vec<Planned>),
    Spanning(Planned),
}
