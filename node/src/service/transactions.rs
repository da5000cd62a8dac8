//! Drives operations that span shards from their logged intent to their end.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::ids::{Ino, MountId, ShardId};
use rdfs_common::inode::{Entry, Kind};
use rdfs_common::router::Backoff;
use rdfs_common::wire::{FsError, Operation, Refusal};
use tokio::time::timeout;

use super::leases::Author;
use super::peer_wire::{Finish, GetParent, Prepare};
use super::tenure::{DEPOSED, Tenure};
use crate::fault::crash_point;
use crate::namespace::{Applied, Command, Intent, TransactionId, Verdict, query, touched_by_steps};

/// Long enough for a participant to fail over. Meanwhile our own inodes cannot be read.
const PREPARE_TIMEOUT: Duration = Duration::from_secs(6);
const MAX_DIRECTORY_DEPTH: usize = 1 << 20;

impl Tenure {
    /// Takes over the transactions that earlier leaders left.
    pub fn resume_transactions(self: &Arc<Self>) -> Result<(), Refusal> {
        for intent in self.read(|view| query::intents(view, usize::MAX))? {
            self.drive(intent.id);
        }
        Ok(())
    }

    /// Makes sure that a task is driving the transaction.
    pub fn drive(self: &Arc<Self>, id: TransactionId) {
        if self.driving.lock().insert(id.number) {
            let tenure = self.clone();
            tokio::spawn(async move {
                if tenure.during(tenure.conclude(id)).await.is_ok() {
                    tenure.driving.lock().remove(&id.number);
                }
            });
        }
    }

    async fn conclude(&self, id: TransactionId) -> Result<(), Refusal> {
        while let Some(intent) = self.read(|view| query::intent(view, id))? {
            let command = match intent.verdict {
                None => {
                    crash_point("crash-before-poll");
                    let verdict = self.poll(&intent).await?;
                    crash_point("crash-before-decide");
                    Command::Decide { id, verdict }
                }
                Some(verdict) => {
                    crash_point("crash-before-tell");
                    let participants = intent.participants().into_iter();
                    join_all(participants.map(|shard| self.tell(shard, id, verdict))).await;
                    crash_point("crash-before-forget");
                    Command::Forget { id }
                }
            };
            self.commit(command).await?;
            self.wake_reshaper();
        }
        Ok(())
    }

    async fn poll(&self, intent: &Intent) -> Result<Verdict, Refusal> {
        if let Some((_, planned)) = &intent.request {
            match timeout(PREPARE_TIMEOUT, self.check_for_loop(&planned.operation)).await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => return Ok(Err(error)),
                Err(_) => return Ok(Err(FsError::Busy)),
            }
        }
        let oldest = self.read(|view| query::intents(view, 1))?;
        let floor = oldest.first().map_or(0, |oldest| oldest.id.number);
        let prepare = |shard: ShardId| async move {
            let call = Prepare {
                id: intent.id,
                floor,
                mount: intent
                    .request
                    .as_ref()
                    .map_or(MountId(0), |(caller, _)| caller.mount),
                steps: intent.steps_in(shard),
            };
            let vote = timeout(PREPARE_TIMEOUT, self.node.ask_shard(shard, call)).await;
            if vote.is_err() {
                self.unresponsive.lock().insert(shard);
            }
            vote.ok().and_then(Result::ok).unwrap_or(Err(FsError::Busy))
        };
        let votes = join_all(intent.participants().into_iter().map(prepare)).await;
        Ok(votes
            .into_iter()
            .try_fold(None, |made, vote| Ok(made.or(vote?))))
    }

    async fn tell(&self, shard: ShardId, id: TransactionId, verdict: Verdict) {
        let made = verdict.ok().flatten().map(|attr| attr.ino);
        let mut backoff = Backoff::default();
        while self
            .node
            .ask_shard(
                shard,
                Finish {
                    id,
                    commit: verdict.is_ok(),
                    made,
                },
            )
            .await
            .is_err()
        {
            backoff.pause().await;
        }
        self.unresponsive.lock().remove(&shard);
    }

    /// Sound because this transaction has the turn: no other directory changes parent meanwhile.
    pub async fn check_for_loop(&self, operation: &Operation) -> Result<(), FsError> {
        let Operation::Rename(rename) = operation else {
            return Ok(());
        };
        if !rename.reparents() {
            return Ok(());
        }
        let (from, to) = rename.parents();
        self.ensure_outside(to, rename.moved).await?;
        match rename.displaced.filter(|_| rename.exchange) {
            Some(displaced) => self.ensure_outside(from, displaced).await,
            None => Ok(()),
        }
    }

    async fn ensure_outside(&self, mut directory: Ino, moved: Entry) -> Result<(), FsError> {
        for _ in 0..MAX_DIRECTORY_DEPTH {
            if moved.kind != Kind::Directory || directory == Ino::ROOT {
                return Ok(());
            }
            if directory == moved.ino {
                break;
            }
            let parent = self
                .node
                .ask_shard(directory.shard(), GetParent { directory })
                .await;
            directory = parent
                .map_err(|_| FsError::Busy)?
                .ok_or(FsError::NotFound)?;
        }
        Err(FsError::Invalid)
    }

    pub async fn prepare(
        &self,
        Prepare {
            id,
            floor,
            mount,
            steps,
        }: Prepare,
    ) -> Result<Verdict, Refusal> {
        crash_point("crash-before-prepare");
        let touched = touched_by_steps(&steps, self.shard);
        // A repeat of a step that was prepared meets no claim, since a reserved inode gets none.
        if self.contend(touched.iter().map(|(ino, _)| *ino), None)? {
            return Ok(Err(FsError::Busy));
        }
        match self
            .change(
                Author::Mount(mount),
                &touched,
                Command::Prepare { id, floor, steps },
            )
            .await
            .inspect(|_| crash_point("crash-after-prepare"))?
        {
            Applied::Verdict(verdict) => Ok(verdict),
            _ => Err(DEPOSED),
        }
    }

    /// Needs no recall: the leases came back before `Prepare`, and none is given on a reserved inode.
    pub async fn finish(&self, Finish { id, commit, made }: Finish) -> Result<(), Refusal> {
        crash_point("crash-before-finish");
        self.commit(Command::Finish { id, commit, made }).await?;
        self.wake_reshaper();
        crash_point("crash-after-finish");
        Ok(())
    }

    pub async fn parent(&self, GetParent { directory }: GetParent) -> Result<Option<Ino>, Refusal> {
        self.confirm().await?;
        let inode = self.read(|view| query::inode_as_is(view, directory))?;
        Ok(inode
            .filter(|inode| inode.attr.nlink > 0)
            .map(|inode| inode.attr.parent))
    }
}
