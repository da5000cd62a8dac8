//! Requests about where block copies are: placing new ones, and dropping old ones.

use rdfs_common::ids::DiskId;
use rdfs_common::wire::{FsError, PlaceBlock, Refusal};
use tokio::task::spawn_blocking;

use super::peer_wire::DropCopies;
use super::tenure::Tenure;
use crate::node::Node;
use crate::policy::placement::{NoPlace, place};

impl Tenure {
    pub async fn place_block(&self, call: PlaceBlock) -> Result<Vec<DiskId>, Refusal> {
        let cluster = self.node.peers.settled_view().await;
        if !call.stored.is_empty() {
            // A leader that is cut off sees every other node down, and would settle for one copy.
            self.confirm().await?;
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

impl Node {
    pub async fn drop_copies(&self, DropCopies(garbage): DropCopies) -> Result<(), Refusal> {
        if garbage.iter().any(|garbage| garbage.copy.disk != self.disk) {
            return Err(Refusal::Malformed);
        }
        let store = self.store.clone();
        let remove = move || {
            garbage
                .iter()
                .try_for_each(|garbage| store.remove(garbage.block, garbage.copy.generation))
        };
        spawn_blocking(remove)
            .await
            .map_err(|_| Refusal::NotReady)?
            .map_err(|error| {
                tracing::warn!(%error, "cannot delete a block");
                Refusal::NotReady
            })
    }
}
