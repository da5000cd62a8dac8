//! A mount's batch, from request to reply: plan, recall, commit, grant.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::OptionFuture;
use rdfs_common::ids::SessionId;
use rdfs_common::inode::{Block, Location};
use rdfs_common::limits::{MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS};
use rdfs_common::wire::{
    Batch, BatchOutcome, Caller, FsError, Held, Operation, Order, Placing, RecallReason, Refusal,
    SetPlacing, Write,
};
use tokio::time::timeout;

use super::leases::Author;
use super::preparation::{self, Preparation};
use super::shortage::{Shortage, database_growth_bytes};
use super::tenure::{DEPOSED, Tenure};
use crate::namespace::{
    Answer, Applied, Birthplace, Command, Planned, Step, query, steps_of, touched_by,
};

/// How long a caller is kept waiting for a transaction before it must ask again.
const TRANSACTION_PATIENCE: Duration = Duration::from_secs(15);
const PRECHECK_TIMEOUT: Duration = Duration::from_secs(1);

impl Tenure {
    pub async fn batch(
        self: &Arc<Self>,
        batch: Batch,
    ) -> Result<Vec<Result<Vec<Held>, FsError>>, Refusal> {
        let Batch {
            caller,
            number,
            mut operations,
        } = batch;
        if !(1..=MAX_BATCH_OPERATIONS).contains(&operations.len())
            || operations
                .iter()
                .map(|order| order.operation.weight_bytes())
                .sum::<usize>()
                > MAX_BATCH_BYTES
            || operations
                .iter()
                .any(|order| order.operation.shard() != self.shard)
        {
            return Err(Refusal::Malformed);
        }
        let known = self.leases.lock().hear(caller, Instant::now());
        if let Err(fenced) = known {
            // A leader that has been deposed unawares knows nothing of newer sessions.
            self.confirm().await?;
            return Err(fenced);
        }

        *self.last_batch.lock() = Some(Instant::now());
        let now = SystemTime::now().into();
        let preparation = self.read(|view| preparation::fit(view, &mut operations, now))?;
        let delay = self
            .prepare_first(preparation, caller, number, &operations)
            .await?;
        let is_behind: Vec<bool> = operations
            .iter()
            .map(|order| order.done.is_some())
            .collect();
        if is_behind.contains(&true) && !self.has_room_for_claims() {
            self.ask_to_release(caller.session);
        }
        if operations
            .iter()
            .any(|order| matches!(order.operation, Operation::Release { .. }))
        {
            self.leases.lock().note_released(caller);
        }
        let is_claim = |order: &Order| matches!(order.operation, Operation::Claim { .. });
        let claim_index = operations.iter().position(is_claim);
        let resizes = operations.iter().any(|order| {
            matches!(&order.operation, Operation::SetAttr { change, .. } if change.size.is_some())
        });
        let planning = self.planning.read().await;
        let (command, touched) = match self.plan(caller.session, operations, delay).await? {
            Plan::Local(operations) => {
                let touched = operations
                    .iter()
                    .filter(|planned| planned.refusal.is_none() && planned.done.is_none());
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
        let logging = self.lock_session(caller.session).await;
        let resizing = OptionFuture::from(resizes.then(|| self.own_session.resizing.read())).await;
        let Applied::Answer(answer) = self
            .change(Author::Session(caller.session), &touched, command)
            .await?
        else {
            return Err(DEPOSED);
        };
        drop((resizing, logging, planning));
        if answer == Answer::Fenced {
            self.leases.lock().dismiss(caller.session);
            self.answered.notify_waiters();
        }
        let mut outcomes = timeout(TRANSACTION_PATIENCE, self.settle(caller, number, answer))
            .await
            .map_err(|_| Refusal::NotReady)??;
        if outcomes
            .iter()
            .flatten()
            .flatten()
            .any(|attr| attr.spread.is_some())
        {
            self.wake_reshaper();
        }
        if let Some(Ok(claimed)) = claim_index.and_then(|index| outcomes.get(index))
            && let Some(first) = claimed.first()
        {
            self.outwait_rivals(caller.session, first.ino).await;
        }
        // The mount knows what its own work did. It needs only a hold on each inode, and one will do.
        let mut later = HashSet::new();
        for (outcome, is_behind) in outcomes.iter_mut().zip(is_behind).rev() {
            if let Ok(attrs) = outcome {
                attrs.retain(|attr| later.insert(attr.ino) || !is_behind);
            }
        }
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

    /// Returns the reason to refuse the first operation for now, if there is one.
    async fn prepare_first(
        &self,
        preparation: Option<Preparation>,
        caller: Caller,
        number: u64,
        orders: &[Order],
    ) -> Result<Option<FsError>, Refusal> {
        let (Some(preparation), Some(Order { operation, .. })) = (preparation, orders.first())
        else {
            return Ok(None);
        };
        if self.full_voters().refuses(operation) || self.is_misplaced(operation) {
            return Ok(None);
        }
        Box::pin(preparation.carry_out(self, caller, number, operation)).await
    }

    /// Takes the operations up to the first that spans shards, or that one alone.
    async fn plan(
        &self,
        session: SessionId,
        orders: Vec<Order>,
        mut first_refusal: Option<FsError>,
    ) -> Result<Plan, Refusal> {
        let full = self.full_voters();
        let here = Birthplace {
            shard: self.shard,
            placing: Placing::Here,
        };
        let mut local = Vec::with_capacity(orders.len());
        for Order {
            mut operation,
            done,
        } in orders
        {
            let (birthplace, refusal) = match done {
                Some(_) => (
                    here,
                    self.is_stranded(&operation).then_some(FsError::Changed),
                ),
                None => match self.birthplace(&operation).await {
                    Err(Refusal::Fs(error)) => (here, Some(error)),
                    birthplace => (birthplace?, self.objection(session, full, &mut operation)?),
                },
            };
            let offloads = if let Operation::Write(write) = &operation {
                self.offloads(write.ino, &write.block)?
            } else {
                Vec::new()
            };
            let mut planned = Planned {
                operation,
                birthplace,
                refusal: first_refusal.take().or(refusal),
                offloads,
                done,
            };
            let steps = steps_of(&planned);
            let spans = steps
                .iter()
                .any(|step| step.shard() != self.shard || *step == Step::TakeTurn);
            if spans && planned.refusal.is_none() {
                planned.refusal = match done {
                    Some(_) => Some(FsError::Invalid),
                    None if self.contend(planned.operation.subjects(), None)? => {
                        Some(FsError::Busy)
                    }
                    None => self.forecast(&planned.operation, &steps).await,
                };
            }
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

    fn objection(
        &self,
        session: SessionId,
        full: Shortage,
        operation: &mut Operation,
    ) -> Result<Option<FsError>, Refusal> {
        Ok(match operation {
            Operation::Claim { .. } => self.vet_claim(session, operation)?,
            _ if full.refuses(operation) => Some(FsError::NoSpace),
            _ if self.is_misplaced(operation) => Some(FsError::Changed),
            _ => self
                .contend(operation.subjects(), Some(session))?
                .then_some(FsError::Busy),
        })
    }

    /// A write that the mount has done cannot be stored again elsewhere. While any of its nodes is left, repair sees to it.
    fn is_stranded(&self, operation: &Operation) -> bool {
        let Operation::Write(Write {
            block:
                Block {
                    location: Location::Copies(copies),
                    ..
                },
            ..
        }) = operation
        else {
            return false;
        };
        let map = self.node.router.map();
        copies.iter().all(|copy| map.holder(copy.disk).is_none())
    }

    /// A commit may come long after its block was stored, when one of the nodes is leaving or gone.
    fn is_misplaced(&self, operation: &Operation) -> bool {
        matches!(operation, Operation::Write(write) if !self.is_on_members(&write.block))
    }

    pub(super) fn full_voters(&self) -> Shortage {
        if self.has_room_for_claims() {
            return Shortage::default();
        }
        let (peers, store) = (&self.node.peers, &self.node.store);
        let growth_bytes = peers.report(self.node.disk.node()).map_or(0, |own| {
            let ((_, free_bytes), (_, block_bytes)) = (store.space(), store.counts());
            database_growth_bytes(&own, free_bytes, block_bytes)
        });
        let voters = self.group.members().voters;
        let reports = Vec::from_iter(voters.iter().filter_map(|disk| peers.report(disk.node())));
        Shortage::among(voters.len(), &reports, growth_bytes)
    }

    /// Why a transaction should not even begin. Reserving our inodes for one that cannot finish
    /// would stall their readers too.
    async fn forecast(&self, operation: &Operation, steps: &[Step]) -> Option<FsError> {
        let all_exist = || {
            steps
                .iter()
                .all(|step| self.node.router.map().shard(step.shard()).is_some())
        };
        if !all_exist() && (self.node.router.refresh_map().await.is_err() || !all_exist()) {
            return Some(FsError::Gone);
        }
        let is_stuck = steps
            .iter()
            .any(|step| self.unresponsive.lock().contains(&step.shard()));
        (is_stuck
            || timeout(PRECHECK_TIMEOUT, self.check_for_loop(operation))
                .await
                .is_err())
        .then_some(FsError::Busy)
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
        // A spread directory shows the latest `ctime` of its parts.
        if matches!(placing, Placing::Spread { .. })
            && preparation::reset_ctime(self, directory).await? == Err(FsError::Busy)
        {
            return self.contend([directory], None).and(Err(Refusal::NotReady));
        }
        let touched = [(directory, RecallReason::Change)];
        let applied = self
            .change(
                Author::Cluster,
                &touched,
                Command::SetPlacing { directory, placing },
            )
            .await?;
        self.wake_reshaper();
        match applied {
            Applied::Verdict(Err(FsError::Busy)) => {
                self.contend([directory], None).and(Err(Refusal::NotReady))
            }
            Applied::Verdict(verdict) => Ok(verdict.map(drop)?),
            _ => Err(DEPOSED),
        }
    }
}

enum Plan {
    Local(Vec<Planned>),
    Spanning(Planned),
}
