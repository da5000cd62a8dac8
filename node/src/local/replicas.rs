//! This node's open replicas, and who leads each group.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use rdfs_common::ids::{DiskId, GroupId, NodeId, ShardId};
use rdfs_common::wire::Refusal;

use super::peers::Peers;
use crate::consensus::Group;
use crate::map_machine::MapMachine;
use crate::namespace::Namespace;
use crate::table::Machine;

pub struct Replicas {
    disk: DiskId,
    peers: Arc<Peers>,
    shards: RwLock<HashMap<ShardId, Group<Namespace>>>,
    map: RwLock<Option<Group<MapMachine>>>,
}

impl Replicas {
    pub fn new(disk: DiskId, peers: Arc<Peers>) -> Self {
        Self {
            disk,
            peers,
            shards: RwLock::default(),
            map: RwLock::default(),
        }
    }

    pub fn add_shard(&self, shard: ShardId, group: Group<Namespace>) {
        self.shards.write().insert(shard, group);
    }

    pub fn add_map(&self, group: Group<MapMachine>) {
        *self.map.write() = Some(group);
    }

    pub fn shard(&self, shard: ShardId) -> Option<Group<Namespace>> {
        self.shards.read().get(&shard).cloned()
    }

    pub fn shards(&self) -> Vec<Group<Namespace>> {
        self.shards.read().values().cloned().collect()
    }

    pub fn map(&self) -> Option<Group<MapMachine>> {
        self.map.read().clone()
    }

    pub fn leads<M: Machine>(&self, group: &Group<M>) -> bool {
        group.leadership().borrow().leader == Some(self.disk)
    }

    /// The map's group if this node leads it, or a refusal that names its leader.
    pub fn led_map(&self) -> Result<Group<MapMachine>, Refusal> {
        let led = self.map().filter(|group| self.leads(group));
        led.ok_or_else(|| Refusal::NotLeader(self.leader_of(GroupId::Map)))
    }

    /// Who leads a group: as our replica knows, or else as the others have said.
    pub fn leader_of(&self, id: GroupId) -> Option<NodeId> {
        fn known<M: Machine>(group: &Group<M>, disk: DiskId) -> Option<Option<DiskId>> {
            group
                .members()
                .voters
                .contains(&disk)
                .then(|| group.leadership().borrow().leader)
        }
        let as_voter = match id {
            GroupId::Map => self.map().and_then(|group| known(&group, self.disk)),
            GroupId::Shard(shard) => self.shard(shard).and_then(|group| known(&group, self.disk)),
        };
        let leader = as_voter.map_or_else(
            || self.peers.claimant(id),
            |leader| leader.map(DiskId::node),
        );
        leader.filter(|leader| *leader == self.disk.node() || !self.peers.is_down(*leader))
    }

    pub async fn stop(&self) {
        let shards = std::mem::take(&mut *self.shards.write());
        let map = self.map.write().take();
        for group in shards.into_values() {
            group.shutdown().await;
        }
        if let Some(group) = map {
            group.shutdown().await;
        }
    }
}
