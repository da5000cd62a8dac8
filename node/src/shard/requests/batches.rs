//! A mount's batch, from request to reply: plan, recall, commit, grant.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use rdfs_common::ids::SessionId;
use rdfs_common::inode::{Block, Location};
use rdfs_common::level::Level;
use rdfs_common::limits::{MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS};
use rdfs_common::wire::{
    AttrChange, Batch, BatchOutcome, Caller, FsError, Held, Operation, Order, Placing,
    RecallReason, Refusal, SetPlacing, Share, Write,
};
use tokio::time::timeout;

use super::claims::{ask_to_release, contend, has_room_for_claims, outwait_rivals, vet_claim};
use super::own_session::OwnSession;
use super::partition::{birthplace, take_chosen_shard};
use super::preparation::{self, Preparation};
use super::reads::hold_changed;
use super::shortage::{Shortage, full_voters};
use super::transactions::Transactions;
use super::trash;
use crate::namespace::{
    Answer, Birthplace, Command, Planned, Step, Verdict, query, steps_of, touched_by,
};
use crate::shard::blocks::mover::Mover;
use crate::shard::leader::ShardLeader;
use crate::shard::leases::Author;

/// How long a caller is kept waiting for a transaction before it must ask again.
const TRANSACTION_PATIENCE: Duration = Duration::from_secs(15);
const PRECHECK_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Batches {
    leader: Arc<ShardLeader>,
    transactions: Arc<Transactions>,
    mover: Arc<Mover>,
    own_session: OwnSession,
    /// When a mount last sent changes.
    last_batch: Mutex<Option<Instant>>,
}

impl Batches {
    pub fn new(
        leader: Arc<ShardLeader>,
        transactions: Arc<Transactions>,
        mover: Arc<Mover>,
    ) -> Self {
        Self {
            own_session: OwnSession::new(leader.clone()),
            leader,
            transactions,
            mover,
            last_batch: Mutex::default(),
        }
    }

    /// Whether a mount has sent changes within this time.
    pub fn has_served_within(&self, time: Duration) -> bool {
        self.last_batch
            .lock()
            .is_some_and(|when| when.elapsed() < time)
    }

    pub async fn batch(&self, batch: Batch) -> Result<Vec<Result<Vec<Held>, FsError>>, Refusal> {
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
                .any(|order| !self.is_well_addressed(order))
        {
            return Err(Refusal::Malformed);
        }
        let known = self.leader.leases().hear(caller, Instant::now());
        if let Err(fenced) = known {
            // A leader that has been deposed unawares knows nothing of newer sessions.
            self.leader.confirm().await?;
            return Err(fenced);
        }

        *self.last_batch.lock() = Some(Instant::now());
        if (operations.iter()).any(|order| !order.operation.targets().is_empty()) {
            trash::follow_setting(&self.leader).await?;
        }
        let now = SystemTime::now().into();
        let mut preparation = self
            .leader
            .read(|view| preparation::fit(view, &mut operations, now))?;
        let is_edit = self.leader.level() >= Level::TWO
            && preparation.as_mut().is_some_and(Preparation::skip_steps);
        if is_edit {
            operations.truncate(1);
        }
        let delay = self
            .prepare_first(preparation, caller, number, &operations)
            .await?;
        let is_behind: Vec<bool> = operations
            .iter()
            .map(|order| order.done.is_some())
            .collect();
        if is_behind.contains(&true) && !has_room_for_claims(&self.leader) {
            ask_to_release(&self.leader, caller.session);
        }
        if operations
            .iter()
            .any(|order| matches!(order.operation, Operation::Release { .. }))
        {
            self.leader.leases().note_released(caller);
        }
        let is_claim = |order: &Order| matches!(order.operation, Operation::Claim { .. });
        let claim_index = operations.iter().position(is_claim);
        let resizes = operations.iter().any(|order| {
            matches!(&order.operation, Operation::SetAttr { change, .. } if change.size.is_some())
        });
        let placing = self.mover.hold_off_drains().await;
        let (command, touched) = match self.plan(caller.session, operations, delay).await? {
            Plan::Local(mut operations) => {
                let touched = operations
                    .iter()
                    .filter(|planned| planned.refusal.is_none() && planned.done.is_none());
                let touched: Vec<_> = touched
                    .flat_map(|planned| touched_by(planned, self.leader.shard()))
                    .collect();
                let command = match operations.pop_if(|_| is_edit) {
                    Some(operation) => Command::BeginEdit {
                        caller,
                        number,
                        operation,
                    },
                    None => Command::Batch {
                        caller,
                        number,
                        operations,
                    },
                };
                (command, touched)
            }
            Plan::Spanning(operation) => {
                let touched = touched_by(&operation, self.leader.shard());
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
        let logging = self.leader.lock_session(caller.session).await;
        let resizing =
            OptionFuture::from(resizes.then(|| self.own_session.resizing().read())).await;
        let answer: Answer = self
            .leader
            .change(Author::Session(caller.session), &touched, command)
            .await?;
        drop((resizing, logging, placing));
        if answer == Answer::Fenced {
            self.leader.leases().dismiss(caller.session);
            self.leader.announce_answers();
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
            self.transactions.note_tree_change();
        }
        if let Some(Ok(claimed)) = claim_index.and_then(|index| outcomes.get(index))
            && let Some(first) = claimed.first()
        {
            outwait_rivals(&self.leader, caller.session, first.ino).await;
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
                .map(|attr| hold_changed(&self.leader, caller, attr))
                .collect()
        };
        Ok(outcomes
            .into_iter()
            .map(|outcome| outcome.map(hold))
            .collect())
    }

    fn is_well_addressed(&self, Order { operation, done }: &Order) -> bool {
        let shard = self.leader.shard();
        operation.shard() == shard
            && (done.is_none() || operation.level() == Level::ONE)
            && !matches!(operation, Operation::Share(share) if share.source.shard() != shard)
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
        if full_voters(&self.leader).refuses(operation) || self.is_misplaced(operation) {
            return Ok(None);
        }
        Box::pin(preparation.carry_out(&self.own_session, caller, number, operation)).await
    }

    /// Takes the operations up to the first that spans shards, or that one alone.
    async fn plan(
        &self,
        session: SessionId,
        orders: Vec<Order>,
        mut first_refusal: Option<FsError>,
    ) -> Result<Plan, Refusal> {
        let full = full_voters(&self.leader);
        let here = Birthplace {
            shard: self.leader.shard(),
            placing: Placing::Here,
        };
        let mut local = Vec::with_capacity(orders.len());
        for Order {
            mut operation,
            done,
        } in orders
        {
            let chosen = take_chosen_shard(&mut operation);
            let (mut birthplace, refusal) = match done {
                Some(_) => (
                    here,
                    self.is_stranded(&operation).then_some(FsError::Changed),
                ),
                None => match birthplace(&self.transactions, &operation).await {
                    Err(Refusal::Fs(error)) => (here, Some(error)),
                    birthplace => (birthplace?, self.objection(session, full, &mut operation)?),
                },
            };
            birthplace.shard = chosen.unwrap_or(birthplace.shard);
            let offloads = if let Operation::Write(write) = &operation {
                self.mover.placer().offloads(write.ino, &write.block)?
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
            let spans = steps.iter().any(|step| {
                step.shard() != self.leader.shard() || *step == Step::LockDirectoryMoves
            });
            if spans && planned.refusal.is_none() {
                planned.refusal = match done {
                    Some(_) => Some(FsError::Invalid),
                    None if contend(&self.leader, planned.operation.subjects(), None)? => {
                        Some(FsError::Busy)
                    }
                    None => self.reason_not_to_begin(&planned.operation, &steps).await,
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
            Operation::Claim { .. } => vet_claim(&self.leader, session, operation)?,
            // Even a refusal is logged, so it needs a stand-in that this level knows.
            Operation::Share(Share { target, .. }) if self.leader.level() < Level::TWO => {
                let (ino, change) = (*target, AttrChange::default());
                *operation = Operation::SetAttr { ino, change };
                Some(FsError::Unsupported)
            }
            _ if full.refuses(operation) => Some(FsError::NoSpace),
            _ if self.is_misplaced(operation) => Some(FsError::Changed),
            _ => {
                contend(&self.leader, operation.subjects(), Some(session))?.then_some(FsError::Busy)
            }
        })
    }

    /// Whether every node with a copy of a write-behind block has been removed. The mount cannot store
    /// such a block again, so it is accepted while any copy is left for repair to work from.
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
        let map = self.leader.local().map();
        copies.iter().all(|copy| map.holder(copy.disk).is_none())
    }

    /// A commit may come long after its block was stored, when one of the nodes is leaving or gone.
    fn is_misplaced(&self, operation: &Operation) -> bool {
        matches!(operation, Operation::Write(write) if !self.leader.local().map().is_on_members(&write.block))
    }

    /// Why a transaction should not even begin. Reserving our inodes for one that cannot finish
    /// would stall their readers too.
    async fn reason_not_to_begin(&self, operation: &Operation, steps: &[Step]) -> Option<FsError> {
        let all_exist = || {
            steps
                .iter()
                .all(|step| self.leader.local().map().shard(step.shard()).is_some())
        };
        if !all_exist()
            && (self.leader.local().router().refresh_map().await.is_err() || !all_exist())
        {
            return Some(FsError::Gone);
        }
        (self.transactions.would_stall(steps)
            || timeout(
                PRECHECK_TIMEOUT,
                self.transactions.rehearse_loop_check(operation),
            )
            .await
            .is_err())
        .then_some(FsError::Busy)
    }

    async fn settle(
        &self,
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
                Answer::Pending(id) => self.transactions.drive(id),
            }
            if let Some(committed) = committed.take() {
                committed.await;
            }
            committed = Some(self.leader.next_commit());
            answer = self
                .leader
                .read(|view| query::answer(view, caller, number))?
                .unwrap_or(Answer::Outdated);
        }
    }

    pub async fn set_placing(
        &self,
        SetPlacing { directory, placing }: SetPlacing,
    ) -> Result<(), Refusal> {
        if let Placing::Shard(shard) = placing {
            self.leader
                .local()
                .map()
                .shard(shard)
                .ok_or(Refusal::Malformed)?;
        }
        // A spread directory shows the latest `ctime` of its parts.
        if matches!(placing, Placing::Spread { .. })
            && preparation::reset_ctime(&self.own_session, directory).await? == Err(FsError::Busy)
        {
            return contend(&self.leader, [directory], None).and(Err(Refusal::NotReady));
        }
        let touched = [(directory, RecallReason::Change)];
        let verdict: Verdict = self
            .leader
            .change(
                Author::Cluster,
                &touched,
                Command::SetPlacing { directory, placing },
            )
            .await?;
        self.transactions.note_tree_change();
        match verdict {
            Err(FsError::Busy) => {
                contend(&self.leader, [directory], None).and(Err(Refusal::NotReady))
            }
            verdict => Ok(verdict.map(drop)?),
        }
    }
}

enum Plan {
    Local(Vec<Planned>),
    Spanning(Planned),
}
