//! Makes and drops copies as the map's leader orders. It plans for all shards at once, in counts,
//! and each shard picks the blocks.

use std::collections::BTreeMap;
use std::sync::Arc;

use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::tier::Want;
use rdfs_common::wire::Refusal;

use super::copying::{Links, make_copies};
use super::mover::Mover;
use super::trim::drop_if_safe;
use crate::job::{Backlog, Job, LastError, Obstacle, Outcome};
use crate::local::context::imminent_view;
use crate::namespace::{Class, query};
use crate::peer_wire::{Quota, Quotas, Reductions};
use crate::policy::ClusterView;
use crate::policy::safety::{Rule, Safety};
use crate::shard::leader::ShardLeader;

/// Picks blocks for quotas, each block once.
#[derive(Default)]
struct Picker<'a>(BTreeMap<(Want, &'a [DiskId]), BlockId>);

impl<'a> Picker<'a> {
    fn pick(&mut self, leader: &ShardLeader, class: &'a Class) -> Result<Vec<BlockId>, Refusal> {
        let key = (class.want, &class.holders[..]);
        let picked = leader.read(|view| {
            query::blocks_of_class(
                view,
                class,
                self.0.get(&key).copied(),
                class.blocks as usize,
            )
        })?;
        self.0.extend(picked.last().map(|last| (key, *last)));
        Ok(picked)
    }
}

pub struct Repairer {
    mover: Arc<Mover>,
    failures: LastError,
}

impl Repairer {
    pub fn new(mover: Arc<Mover>) -> Self {
        Self {
            mover,
            failures: LastError::default(),
        }
    }

    /// Picks blocks for the quotas and copies them. Returns how many copies were made.
    pub async fn fill_quotas(&self, Quotas(quotas): Quotas) -> Result<u64, Refusal> {
        let (leader, moving) = (self.mover.leader(), self.mover.lock().await);
        let cluster = leader.local().peers().settled_view().await;
        let (mut links, mut picker) = (Links::new(), Picker::default());
        for Quota {
            class,
            from,
            to,
            drop,
        } in &quotas
        {
            let blocks = picker.pick(leader, class)?.into_iter();
            links
                .entry((*from, *to))
                .or_default()
                .extend(blocks.map(|block| (block, *drop)));
        }
        let ordered: usize = links.values().map(Vec::len).sum();
        let copies = make_copies(&moving, &cluster, links, false).await?.copies;
        if copies < ordered as u64 {
            self.failures.note(Err(Obstacle::NotStored));
        }
        Ok(copies)
    }

    /// Returns how many blocks lost copies.
    pub async fn reduce(&self, Reductions(reductions): Reductions) -> Result<u64, Refusal> {
        let moving = self.mover.lock().await;
        let (mut picker, mut due) = (Picker::default(), Vec::new());
        for (class, drops) in &reductions {
            let blocks = picker.pick(moving.leader(), class)?.into_iter();
            due.extend(blocks.map(|block| (block, drops.clone())));
        }
        Ok(drop_if_safe(&moving, &due).await?.blocks)
    }
}

/// The blocks that are short of plain copies.
pub fn copies_to_make(leader: &ShardLeader, cluster: &ClusterView) -> Result<Backlog, Refusal> {
    let (rule, mut backlog) = (Rule::of(cluster), Backlog::default());
    let is_in_low_gear = cluster.nodes.iter().any(|node| node.resting);
    for Class {
        want,
        holders,
        blocks,
    } in leader.read(query::classes)?
    {
        let rule = rule.wanting(want);
        if rule.can_improve(&holders) {
            backlog.pending += blocks;
        } else if rule.assess(&holders) == Safety::Short && is_in_low_gear {
            backlog.waiting += blocks;
        } else if rule.wanting(want.without_extra()).assess(&holders) == Safety::Short {
            backlog.stuck += blocks;
        }
    }
    Ok(backlog)
}

impl Job for Repairer {
    const NAME: &'static str = "repair";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let leader = self.mover.leader();
        let backlog = copies_to_make(leader, &imminent_view(leader.local()))?;
        if backlog.stuck > 0 {
            self.failures.note(Err(Obstacle::NoDestination));
        }
        Ok(backlog)
    }

    /// Once it has cleared up after earlier leaders, it works only when the map's leader asks.
    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        self.mover.lock().await.abandon_attempts().await?;
        std::future::pending().await
    }

    fn failures(&self) -> Option<&LastError> {
        Some(&self.failures)
    }
}
