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
use rdfs_common::map::Standing;
use rdfs_common::wire::Refusal;

use super::refitting::Refits;
use super::rewriting::Reader;
use super::stall::Situation;
use crate::fault::crash_point;
use crate::namespace::{Command, CopyId, StoredBlock, query};
use crate::policy::stripes::{Layout, Mend, StripeClass};
use crate::policy::{ClusterView, NodeView};
use crate::service::tenure::Tenure;

const INTERVAL: Duration = Duration::from_millis(500);
const STRIPES_PER_BATCH: usize = 32;
const STRIPES_AT_ONCE: usize = 3;

type Due = Vec<(StripeClass, Mend)>;

impl Tenure {
    fn due_stripes(&self, cluster: &Arc<ClusterView>) -> Result<(Due, Situation), Refusal> {
        let with_mend = |class: StripeClass| class.layout.mend(cluster).map(|mend| (class, mend));
        let mut due: Due = self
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
                map_version: self.node.router.map().version,
                work: work.finish(),
            },
        ))
    }

    /// Those to mend now, or in the cluster as it will `soon` be.
    pub fn stripes_pending(
        &self,
        cluster: &Arc<ClusterView>,
        soon: &Arc<ClusterView>,
    ) -> Result<u64, Refusal> {
        let mut pending = 0;
        for view in [cluster, soon] {
            let (due, situation) = self.due_stripes(view)?;
            if !self.mending_stall.holds(&situation) {
                pending = due
                    .iter()
                    .map(|(class, _)| class.blocks)
                    .sum::<u64>()
                    .max(pending);
            }
        }
        Ok(pending)
    }

    pub async fn mend_stripes(&self) -> Result<(), Refusal> {
        loop {
            let cluster = self.node.peers.settled_view().await;
            let (due, situation) = self.due_stripes(&cluster)?;
            if due.is_empty() || self.mending_stall.holds(&situation) {
                nap(INTERVAL).await;
                continue;
            }
            for (class, mend) in &due {
                self.mend_class(&cluster, &class.layout, mend).await?;
            }
            if self.due_stripes(&cluster)?.1.is_like(&situation) {
                self.mending_stall.note_failure(situation);
                nap(INTERVAL).await;
            }
        }
    }

    /// Stops when a node comes or goes, as other stripes may then be weaker.
    async fn mend_class(
        &self,
        cluster: &ClusterView,
        layout: &Layout,
        mend: &Mend,
    ) -> Result<(), Refusal> {
        let mut after = None;
        while self.node.peers.view().is_like(cluster) {
            let ids =
                self.read(|view| query::blocks_laid_out(view, layout, after, STRIPES_PER_BATCH))?;
            let Some(&last) = ids.last() else { break };
            after = Some(last);
            let stripes: Vec<StoredBlock> = self.read(|view| {
                ids.iter()
                    .filter_map(|id| query::block(view, *id).transpose())
                    .collect::<Result<_, _>>()
            })?;
            match mend {
                Mend::Rebuild(moves) => self.rebuild(&stripes, moves).await?,
                Mend::Recode { .. } => {
                    let mut refits = Refits::default();
                    for owner in stripes
                        .iter()
                        .map(|stored| stored.owner)
                        .collect::<BTreeSet<_>>()
                    {
                        self.refit_file(owner, &mut refits).await?;
                    }
                    self.commit_refits(&mut refits).await?;
                }
            }
        }
        Ok(())
    }

    async fn rebuild(
        &self,
        stripes: &[StoredBlock],
        moves: &[(DiskId, DiskId)],
    ) -> Result<(), Refusal> {
        let _one_at_a_time = self.moving.lock().await;
        let orders_of = |stored: &StoredBlock| {
            Vec::from_iter(
                moves
                    .iter()
                    .filter_map(|(from, to)| Some((stored.file_on(*from)?.block, *to))),
            )
        };
        let generation = self
            .intend_copies(stripes.iter().flat_map(orders_of).collect())
            .await?;
        let rebuilds: Vec<_> = stripes
            .iter()
            .map(|stored| self.rebuild_stripe(stored, orders_of(stored), generation))
            .collect();
        let mut attempts: Vec<(CopyId, bool)> = stream::iter(rebuilds)
            .buffer_unordered(STRIPES_AT_ONCE)
            .try_concat()
            .await?;
        // The old fragment goes with this commit, so the new one must not be on a node that has left.
        let _planning = self.planning.read().await;
        let map = self.node.router.map();
        for (attempt, worked) in &mut attempts {
            *worked &= map
                .holder(attempt.copy.disk)
                .is_some_and(|node| node.standing == Standing::Member);
        }
        crash_point("crash-before-mend");
        self.commit(Command::SettleCopies { attempts })
            .await
            .map(drop)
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
        self.node
            .throttle
            .admit(
                stored.block.length as usize,
                self.node.router.map().settings.repair_rate(),
            )
            .await;
        let reader = Reader::new(self, stored);
        let read =
            read_fragments(stripe.code, &wanted, 0..stored.block.file_length(), &reader).await;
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
                *worked = self.put(&sealed, generation, &[attempt.copy.disk]).await;
            } else {
                tracing::warn!(fragment = %attempt.block, "a rebuilt fragment is not what was stored, and is not used");
            }
        }
        Ok(attempts)
    }
}
