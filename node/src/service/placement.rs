//! Tells a writer where its new block goes.

use rdfs_common::ids::DiskId;
use rdfs_common::inode::{Block, Location};
use rdfs_common::map::{Power, Standing};
use rdfs_common::wire::{FsError, Offload, PlaceBlock, Refusal};

use super::tenure::Tenure;
use crate::policy::offload::plan_offloads;
use crate::policy::placement::{NoPlace, place};

impl Tenure {
    pub fn is_on_members(&self, block: &Block) -> bool {
        let (Location::Copies(copies), map) = (&block.location, self.node.router.map()) else {
            return true;
        };
        copies.iter().all(|copy| {
            map.holder(copy.disk)
                .is_some_and(|node| node.standing == Standing::Member)
        })
    }

    /// The records that a stored block needs in the gear log.
    pub fn offloads(&self, block: &Block) -> Vec<Offload> {
        let map = self.node.router.map();
        let (Location::Copies(copies), Some(shard), Some(_)) = (
            &block.location,
            map.shard(self.shard),
            map.present_nodes().find(|node| node.power != Power::Awake),
        ) else {
            return Vec::new();
        };
        let holders: Vec<DiskId> = copies.iter().map(|copy| copy.disk).collect();
        plan_offloads(
            &self.node.peers.view(),
            shard.home,
            &holders,
            &mut fastrand::Rng::new(),
        )
    }

    pub async fn place_block(&self, call: PlaceBlock) -> Result<Vec<DiskId>, Refusal> {
        if !call.stored.is_empty() {
            // A leader that is cut off sees every other node down, and would settle for one copy.
            self.confirm().await?;
        }
        let cluster = self.node.peers.settled_view().await;
        // Raft hears of a node's return sooner than this view does.
        let voters = self.group.members().voters;
        if voters.iter().any(|disk| {
            !cluster.is_up(*disk)
                && cluster.holder(*disk).is_some()
                && self.group.is_caught_up(*disk)
        }) || voters.iter().filter(|disk| cluster.is_up(**disk)).count() <= voters.len() / 2
        {
            return Err(Refusal::NotReady);
        }
        let home = self
            .node
            .router
            .map()
            .shard(self.shard)
            .ok_or(Refusal::NotReady)?
            .home;
        place(
            &cluster,
            home,
            &call.stored,
            &call.failed,
            &mut fastrand::Rng::new(),
        )
        .map_err(|error| match error {
            NoPlace::NoSpace => FsError::NoSpace.into(),
            NoPlace::NoNode => Refusal::NotReady,
        })
    }
}
