//! Repairs and drains fragments. Each shard does so for its own stripes, the weakest first: its
//! leader reads a fragment, or enough others to rebuild it, and stores it on its new disk.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use rdfs_common::beat::nap;
use rdfs_common::block::Sealed;
use rdfs_common::block::stripe::read_fragments;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId};
use rdfs_common::wire::Refusal;

use super::stall::{Situation, Stall};
use super::tiering::Tierer;
use crate::fault::crash_point;
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::local::context::imminent_view;
use crate::namespace::{CopyId, Layout, StoredBlock, StripeClass, query, sharing};
use crate::policy::stripes::Mend;
use crate::policy::{ClusterView, NodeView};
use crate::shard::blocks::forms::adjust_block;
use crate::shard::blocks::mover::Mover;
use crate::shard::blocks::reader::Reader;
use crate::shard::blocks::rewrite::put;
use crate::shard::leader::ShardLeader;

const INTERVAL: Duration = Duration::from_millis(500);
const STRIPES_PER_BATCH: usize = 32;
const STRIPES_AT_ONCE: usize = 3;

type Due = Vec<(StripeClass, Mend)>;

pub struct StripeRepairer {
    leader: Arc<ShardLeader>,
    mover: Arc<Mover>,
    tierer: Arc<Tierer>,
    stall: Stall,
}

impl StripeRepairer {
    pub fn new(leader: Arc<ShardLeader>, mover: Arc<Mover>, tierer: Arc<Tierer>) -> Self {
        Self {
            leader,
            mover,
            tierer,
            stall: Stall::default(),
        }
    }

    fn due_stripes(&self, cluster: &Arc<ClusterView>) -> Result<(Due, Situation), Refusal> {
        let with_mend = |class: StripeClass| class.layout.mend(cluster).map(|mend| (class, mend));
        let mut due: Due = self
            .leader
            .read(query::stripe_classes)?
            .into_iter()
            .filter_map(with_mend)
            .collect();
        due.sort_by_cached_key(|(class, _)| {
            class
                .layout
                .count(cluster, NodeView::keeps)
                .saturating_sub(class.layout.code.data.into())
        });
        let mut work = DefaultHasher::new();
        due.iter()
            .for_each(|(class, _)| (&class.layout.sound, class.blocks).hash(&mut work));
        Ok((
            due,
            Situation {
                cluster: cluster.clone(),
                map_version: self.leader.local().map().version,
                work: work.finish(),
            },
        ))
    }

    /// Stops when a node comes or goes, as other stripes may then be weaker.
    async fn repair_class(
        &self,
        cluster: &ClusterView,
        layout: &Layout,
        mend: &Mend,
    ) -> Result<Outcome, Refusal> {
        let (mut after, mut outcome) = (None, Ok(()));
        while self.leader.local().peers().view().is_like(cluster) {
            let ids = self
                .leader
                .read(|view| query::blocks_laid_out(view, layout, after, STRIPES_PER_BATCH))?;
            let Some(&last) = ids.last() else { break };
            after = Some(last);
            let stripes: Vec<StoredBlock> = self.leader.read(|view| {
                ids.iter()
                    .filter_map(|id| query::block(view, *id).transpose())
                    .collect::<Result<_, _>>()
            })?;
            outcome = outcome.and(match mend {
                Mend::Rebuild(moves) => self.rebuild(&stripes, moves).await?,
                Mend::Recode { .. } => self.recode(&stripes).await?,
            });
        }
        Ok(outcome)
    }

    async fn recode(&self, stripes: &[StoredBlock]) -> Result<Outcome, Refusal> {
        let (mut owners, mut outcome) = (BTreeSet::new(), Ok(()));
        for stored in stripes {
            match (self.leader).read(|view| sharing::shared_id(view, stored.block.id))? {
                Some(id) => outcome = outcome.and(adjust_block(&self.mover, id).await?),
                None => drop(owners.insert(stored.owner)),
            }
        }
        Ok(outcome.and(self.tierer.adjust(owners).await?))
    }

    async fn rebuild(
        &self,
        stripes: &[StoredBlock],
        moves: &[(DiskId, DiskId)],
    ) -> Result<Outcome, Refusal> {
        let moving = self.mover.lock().await;
        let orders_of = |stored: &StoredBlock| {
            Vec::from_iter(
                moves
                    .iter()
                    .filter_map(|(from, to)| Some((stored.file_on(*from)?.block, *to))),
            )
        };
        let generation = moving
            .intend(stripes.iter().flat_map(orders_of).collect())
            .await?;
        let rebuilds: Vec<_> = stripes
            .iter()
            .map(|stored| self.rebuild_stripe(stored, orders_of(stored), generation))
            .collect();
        let attempts: Vec<(CopyId, bool)> = stream::iter(rebuilds)
            .buffer_unordered(STRIPES_AT_ONCE)
            .try_concat()
            .await?;
        crash_point("crash-before-mend");
        let all_worked = moving
            .settle(attempts)
            .await?
            .into_iter()
            .all(|worked| worked);
        let obstacle = || Obstacle::Other("a fragment could not be rebuilt or stored".into());
        Ok(all_worked.then_some(()).ok_or_else(obstacle))
    }

    /// Each attempt, with whether it worked.
    async fn rebuild_stripe(
        &self,
        stored: &StoredBlock,
        orders: Vec<(BlockId, DiskId)>,
        generation: u64,
    ) -> Result<Vec<(CopyId, bool)>, Refusal> {
        let mut attempts: Vec<_> = orders
            .iter()
            .map(|&(block, disk)| {
                (
                    CopyId {
                        block,
                        copy: BlockCopy { disk, generation },
                    },
                    false,
                )
            })
            .collect();
        let Some(stripe) = stored.block.stripe() else {
            return Ok(attempts);
        };
        let wanted: Vec<usize> = orders
            .iter()
            .filter_map(|(fragment, _)| fragment.fragment_index())
            .collect();
        self.leader
            .local()
            .throttle()
            .admit(
                stored.block.length as usize,
                self.leader.local().map().settings.repair_rate(),
            )
            .await;
        let reader = Reader::new(&self.leader, stored);
        let read =
            read_fragments(stripe.code, &wanted, 0..stored.block.file_length(), &reader).await;
        // A fragment without its label is better than none.
        let label = reader.label().await.unwrap_or_default();
        reader.raise_doubts().await?;
        for ((index, bytes), (attempt, worked)) in wanted
            .into_iter()
            .zip(read.unwrap_or_default())
            .zip(&mut attempts)
        {
            let sealed = Sealed::new(attempt.block, bytes);
            if stripe
                .fragments
                .get(index)
                .is_some_and(|fragment| fragment.digest == sealed.digest())
            {
                *worked = put(
                    &self.leader,
                    &sealed,
                    &label,
                    generation,
                    &[attempt.copy.disk],
                )
                .await;
            } else {
                tracing::warn!(fragment = %attempt.block, "a rebuilt fragment is not what was stored, and is not used");
            }
        }
        Ok(attempts)
    }
}

impl Job for StripeRepairer {
    const NAME: &'static str = "stripe repair";
    type Notes = ();

    /// The stripes that need repair now, or soon will.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let (local, mut backlog) = (self.leader.local(), Backlog::default());
        for cluster in [local.peers().settled_view().await, imminent_view(local)] {
            let (due, situation) = self.due_stripes(&cluster)?;
            let count = match self.stall.is_stuck(&situation) {
                true => &mut backlog.stuck,
                false => &mut backlog.pending,
            };
            *count = (due.iter().map(|(class, _)| class.blocks).sum::<u64>()).max(*count);
        }
        Ok(backlog)
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        let cluster = self.leader.local().peers().settled_view().await;
        let ((due, situation), mut outcome) = (self.due_stripes(&cluster)?, Ok(()));
        if due.is_empty() || self.stall.is_stuck(&situation) {
            nap(INTERVAL).await;
            return Ok(outcome);
        }
        for (class, mend) in &due {
            outcome = outcome.and(self.repair_class(&cluster, &class.layout, mend).await?);
        }
        if self.due_stripes(&cluster)?.1.is_like(&situation) {
            self.stall.note_failure(situation);
            nap(INTERVAL).await;
        }
        Ok(outcome)
    }
}
