//! Splits the overfull leaves of spread directories, and merges the empty ones.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Name;
use rdfs_common::router::Backoff;
use rdfs_common::wire::{ReadPart, RecallReason, Refusal, ReserveNumbers};
use tokio::time::timeout;

use crate::namespace::fat_btree::{Reshape, plan, query, split_of};
use crate::namespace::{self, Answer, Applied, Command, Failure};
use crate::policy::spreading::{heir, slack};
use crate::service::leases::Author;
use crate::service::tenure::{DEPOSED, Tenure};
use crate::table::View;

const LEAVES_PER_PASS: usize = 64;
/// A shard that takes longer to answer gets no leaf this time.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_SURVEYS: usize = 1024;

/// For each part, how many entries it had when the other shards were last found to have no fewer.
type Surveys = HashMap<Ino, u64>;

impl Tenure {
    pub fn wake_reshaper(&self) {
        self.unshapely.notify_one();
    }

    pub async fn shape_trees(self: &Arc<Self>) -> Result<(), Refusal> {
        let (mut surveys, mut backoff, mut after) = (Surveys::new(), Backoff::default(), None);
        loop {
            let leaves =
                self.read(|view| query::unshapely(view, after.as_ref(), LEAVES_PER_PASS))?;
            if leaves.is_empty() && after.is_none() {
                self.unshapely.notified().await;
                continue;
            }
            after = leaves.get(LEAVES_PER_PASS - 1).cloned();
            let (mut has_moved_on, mut stuck) = (leaves.is_empty(), None);
            for (part, name) in leaves {
                if stuck == Some(part) {
                    continue;
                }
                match self.shape_leaf(part, name, &mut surveys).await {
                    Ok(true) => has_moved_on = true,
                    Ok(false) | Err(Refusal::Fs(_)) => stuck = Some(part),
                    Err(refusal) => return Err(refusal),
                }
            }
            if has_moved_on {
                backoff = Backoff::default();
            } else {
                backoff.pause().await;
            }
        }
    }

    async fn shape_leaf(
        self: &Arc<Self>,
        part: Ino,
        name: Name,
        surveys: &mut Surveys,
    ) -> Result<bool, Refusal> {
        let (inode, split, parts) = self.read(|view| -> Result<_, Failure> {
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
        self.reshape(Reshape::Leaf { part, name, heir }).await
    }

    /// A part, or a number for a new one, and whether every shard could be considered.
    async fn find_heir(
        &self,
        own: Ino,
        parts: &BTreeSet<Ino>,
        neighbour: Option<Ino>,
        fan_out: u16,
    ) -> (Ino, bool) {
        let router = &self.node.router;
        let part_in = |shard: ShardId| parts.iter().copied().find(|part| part.shard() == shard);
        let mut shards: Vec<ShardId> = router.map().shards.iter().map(|shard| shard.id).collect();
        shards.retain(|shard| !self.unresponsive.lock().contains(shard));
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
            let shard = heir(self.shard, &loads, neighbour.map(Ino::shard), fan_out);
            let is_sure = loads.len() == router.map().shards.len();
            if shard == self.shard {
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

    /// Waits a moment for it to end, and says whether it was done.
    pub async fn reshape(self: &Arc<Self>, order: Reshape) -> Result<bool, Refusal> {
        let steps = self.read(|view| plan(view, &order))?;
        // Reserving the parts for a transaction that cannot finish would stall their readers.
        if steps
            .iter()
            .any(|step| self.unresponsive.lock().contains(&step.shard()))
        {
            return Ok(false);
        }
        let (Reshape::Leaf { part, .. } | Reshape::Fold { directory: part }) = order;
        let touched = [(part, RecallReason::Change)];
        let id = match self
            .change(Author::Cluster, &touched, Command::Reshape(order))
            .await?
        {
            Applied::Answer(Answer::Pending(id)) => id,
            Applied::Answer(Answer::Ready(outcomes)) => {
                return Ok(outcomes.iter().all(Result::is_ok));
            }
            _ => return Err(DEPOSED),
        };
        let version = |view: &dyn View| {
            namespace::query::inode_as_is(view, part)
                .map(|inode| inode.map(|inode| inode.attr.version))
        };
        let before = self.read(version)?;
        self.drive(id);
        loop {
            let committed = self.committed.notified();
            match self.read(|view| namespace::query::intent(view, id))? {
                Some(intent)
                    if intent.verdict.is_none_or(|verdict| verdict.is_ok())
                        && timeout(SURVEY_TIMEOUT, committed).await.is_ok() => {}
                _ => return Ok(self.read(version)? != before),
            }
        }
    }
}
