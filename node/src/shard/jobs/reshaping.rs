//! Splits the overfull leaves of spread directories, and merges the empty ones.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Name;
use rdfs_common::router::Backoff;
use rdfs_common::wire::{ReadPart, Refusal, ReserveNumbers};
use tokio::time::timeout;

use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::namespace::fat_btree::{Reshape, query, split_of};
use crate::namespace::{self, Failure};
use crate::policy::spreading::{heir, slack};
use crate::shard::leader::ShardLeader;
use crate::shard::requests::transactions::Transactions;

const LEAVES_PER_PASS: usize = 64;
/// A shard that takes longer to answer gets no leaf this time.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_SURVEYS: usize = 1024;

/// For each part, how many entries it had when the other shards were last found to have no fewer.
type Surveys = HashMap<Ino, u64>;

#[derive(Default)]
pub struct Notes {
    surveys: Surveys,
    backoff: Backoff,
    /// The last leaf of the previous pass, if more may follow it.
    after: Option<(Ino, Name)>,
}

pub struct Reshaper {
    leader: Arc<ShardLeader>,
    transactions: Arc<Transactions>,
}

impl Reshaper {
    pub fn new(leader: Arc<ShardLeader>, transactions: Arc<Transactions>) -> Self {
        Self {
            leader,
            transactions,
        }
    }

    async fn shape_leaf(
        &self,
        part: Ino,
        name: Name,
        surveys: &mut Surveys,
    ) -> Result<bool, Refusal> {
        let (inode, split, parts) = self.leader.read(|view| -> Result<_, Failure> {
            let inode = namespace::query::inode(view, part)?;
            let (split, parts) = (split_of(view, &inode, &name)?, query::parts(view, &inode)?);
            Ok((inode, split, parts))
        })?;
        let mut heir = part;
        if let (Some(split), Some(fan_out)) = (split, query::fan_out(&inode)) {
            // Most splits need no word from the shards that they do not involve.
            if surveys.get(&part).is_none_or(|then| {
                then.abs_diff(inode.entries) >= slack(inode.entries, fan_out) / 4
            }) {
                let is_sure;
                (heir, is_sure) = self.find_heir(part, &parts, split.neighbour, fan_out).await;
                if surveys.len() >= MAX_SURVEYS {
                    surveys.clear();
                }
                match heir == part && is_sure {
                    true => surveys.insert(part, inode.entries),
                    false => surveys.remove(&part),
                };
            }
        }
        self.transactions
            .reshape(Reshape::Leaf { part, name, heir })
            .await
    }

    /// The part of the directory that should get a new leaf, or a number for a new part. Also says
    /// whether every shard could be considered.
    async fn find_heir(
        &self,
        own: Ino,
        parts: &BTreeSet<Ino>,
        neighbour: Option<Ino>,
        fan_out: u16,
    ) -> (Ino, bool) {
        let router = self.leader.local().router();
        let part_in = |shard: ShardId| parts.iter().copied().find(|part| part.shard() == shard);
        let mut shards: Vec<ShardId> = router.map().shards.iter().map(|shard| shard.id).collect();
        shards.retain(|shard| !self.transactions.is_unresponsive(*shard));
        let weigh = |shard: ShardId| async move {
            let Some(part) = part_in(shard) else {
                return Some((shard, 0));
            };
            let report = timeout(
                SURVEY_TIMEOUT,
                router.ask_shard(shard, ReadPart { caller: None, part }),
            )
            .await;
            Some((shard, report.ok()?.ok()?.entries))
        };
        let mut loads: BTreeMap<ShardId, u64> = join_all(shards.into_iter().map(weigh))
            .await
            .into_iter()
            .flatten()
            .collect();
        loop {
            let shard = heir(
                self.leader.shard(),
                &loads,
                neighbour.map(Ino::shard),
                fan_out,
            );
            let is_sure = loads.len() == router.map().shards.len();
            if shard == self.leader.shard() {
                return (own, is_sure);
            }
            if let Some(part) = part_in(shard) {
                return (part, is_sure);
            }
            match timeout(SURVEY_TIMEOUT, router.ask_shard(shard, ReserveNumbers)).await {
                Ok(Ok(numbers)) if !numbers.is_empty() => return (Ino(numbers.start), is_sure),
                _ => loads.remove(&shard),
            };
        }
    }
}

impl Job for Reshaper {
    const NAME: &'static str = "spreading";
    type Notes = Notes;

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let leaves = self
            .leader
            .read(|view| query::unshapely(view, None, LEAVES_PER_PASS))?;
        Ok(Backlog::pending(leaves.len() as u64))
    }

    async fn step(&self, notes: &mut Notes) -> Result<Outcome, Refusal> {
        let Notes {
            surveys,
            backoff,
            after,
        } = notes;
        let leaves =
            (self.leader).read(|view| query::unshapely(view, after.as_ref(), LEAVES_PER_PASS))?;
        if leaves.is_empty() && after.is_none() {
            self.transactions.await_tree_change().await;
            return Ok(Ok(()));
        }
        *after = leaves.get(LEAVES_PER_PASS - 1).cloned();
        let (mut has_moved_on, mut stuck) = (leaves.is_empty(), None);
        for (part, name) in leaves {
            if stuck == Some(part) {
                continue;
            }
            match self.shape_leaf(part, name, surveys).await {
                Ok(true) => has_moved_on = true,
                Ok(false) | Err(Refusal::Fs(_)) => stuck = Some(part),
                Err(refusal) => return Err(refusal),
            }
        }
        if has_moved_on {
            *backoff = Backoff::default();
            return Ok(Ok(()));
        }
        backoff.pause().await;
        Ok(Err(Obstacle::DirectoryBusy))
    }
}
