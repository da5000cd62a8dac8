//! Tells a writer where its new block goes.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use rdfs_common::ids::{DiskId, Ino};
use rdfs_common::inode::Block;
use rdfs_common::map::Power;
use rdfs_common::tier::{Policy, Want};
use rdfs_common::wire::{FsError, Offload, PlaceBlock, Places, Refusal};

use crate::namespace::query;
use crate::policy::ClusterView;
use crate::policy::offload::plan_offloads;
use crate::policy::placement::{NoPlace, Rotation, Wish, place};
use crate::policy::safety::Rule;
use crate::shard::leader::ShardLeader;

pub struct Placer {
    leader: Arc<ShardLeader>,
    /// Deals new blocks evenly to the nodes.
    rotation: Mutex<Rotation>,
    /// The same, for where the blocks would have gone in top gear.
    top_gear_rotation: Mutex<Rotation>,
}

impl Placer {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self {
            leader,
            rotation: Mutex::default(),
            top_gear_rotation: Mutex::default(),
        }
    }

    /// A file that the shard has yet to hear of has its ancestor's.
    pub fn policy_of(&self, ino: Ino, ancestor: Option<Ino>) -> Result<Policy, Refusal> {
        let policy_of = |ino| {
            self.leader
                .read(|view| query::inode_as_is(view, ino))
                .map(|inode| Some(inode?.policy))
        };
        Ok(policy_of(ino)?
            .or(ancestor.map(policy_of).transpose()?.flatten())
            .unwrap_or_default())
    }

    /// A hot file's extra copies are not worth a writer's wait, so repair makes those.
    fn wish(&self, cluster: &ClusterView, policy: Policy) -> Result<Wish<'static>, Refusal> {
        let map = self.leader.local().map();
        let home = map
            .shard(self.leader.shard())
            .ok_or(Refusal::NotReady)?
            .home;
        Ok(Wish {
            policy: map.settings.placement_policy(),
            deadline: policy
                .deadline_micros
                .map(Duration::from_micros)
                .or(map.settings.placement_deadline()),
            ..Wish::new(
                home,
                Rule::of(cluster)
                    .wanting(Want {
                        copies: policy.copies,
                        extra: 0,
                    })
                    .copies(),
            )
        })
    }

    /// The records that a stored block needs in the gear log. A stripe is never off-loaded.
    pub fn offloads(&self, ino: Ino, block: &Block) -> Result<Vec<Offload>, Refusal> {
        self.offloads_for(|| self.policy_of(ino, None), block)
    }

    pub fn offloads_for(
        &self,
        policy: impl FnOnce() -> Result<Policy, Refusal>,
        block: &Block,
    ) -> Result<Vec<Offload>, Refusal> {
        let holders: Vec<DiskId> = block.files().iter().map(|(_, copy)| copy.disk).collect();
        if holders.is_empty()
            || block.stripe().is_some()
            || self
                .leader
                .local()
                .map()
                .present_nodes()
                .all(|node| node.power == Power::Awake)
        {
            return Ok(Vec::new());
        }
        let cluster = self.leader.local().peers().view();
        let wish = self.wish(&cluster, policy()?)?;
        Ok(plan_offloads(
            &cluster,
            &wish,
            &mut self.top_gear_rotation.lock(),
            &holders,
            &mut fastrand::Rng::new(),
        ))
    }

    pub async fn place_block(&self, call: PlaceBlock) -> Result<Places, Refusal> {
        self.place(self.policy_of(call.ino, call.ancestor)?, call)
            .await
    }

    /// By this policy, whatever file the call names.
    pub async fn place(&self, policy: Policy, call: PlaceBlock) -> Result<Places, Refusal> {
        if !call.stored.is_empty() {
            // A leader that is cut off sees every other node down, and would settle for one copy.
            self.leader.confirm().await?;
        }
        let cluster = self.leader.local().peers().settled_view().await;
        // Raft hears of a node's return sooner than this view does.
        let voters = self.leader.group().members().voters;
        if voters.iter().any(|disk| {
            !cluster.is_up(*disk)
                && cluster.holder(*disk).is_some()
                && self.leader.group().is_caught_up(*disk)
        }) || voters.iter().filter(|disk| cluster.is_up(**disk)).count() <= voters.len() / 2
        {
            return Err(Refusal::NotReady);
        }
        let of_file = self.wish(&cluster, policy)?;
        let wish = Wish {
            stored: &call.stored,
            failed: &call.failed,
            deadline: call.deadline.or(of_file.deadline),
            times: &|from, to| self.leader.local().peers().replication_time(from, to),
            ..of_file
        };
        let placed = place(
            &cluster,
            &wish,
            &mut self.rotation.lock(),
            &mut fastrand::Rng::new(),
        );
        let placed = placed.map_err(|error| match error {
            NoPlace::NoSpace => FsError::NoSpace.into(),
            NoPlace::NoNode => Refusal::NotReady,
        })?;
        self.leader
            .local()
            .meter()
            .deadline_misses
            .fetch_add(placed.is_late.into(), Ordering::Relaxed);
        Ok(Places {
            is_enough: call.stored.len() + placed.disks.len() >= wish.copies,
            disks: placed.disks,
        })
    }
}
