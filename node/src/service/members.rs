//! An operator's requests to drain or remove a node. These run on the map's leader.

use std::time::SystemTime;

use rdfs_common::ids::DiskId;
use rdfs_common::map::{ClusterMap, NodeInfo, Standing};
use rdfs_common::wire::{DrainNode, Refusal, RemoveNode};

use crate::node::Node;
use crate::policy::map::rejected;
use crate::policy::{gears, members};

impl Node {
    pub async fn drain_node(&self, DrainNode(id): DrainNode) -> Result<ClusterMap, Refusal> {
        self.led_map()?;
        self.check_on(id).await;
        let cluster = self.peers.settled_view().await;
        let censuses = self.take_census(true).await;
        let mut remnants = censuses
            .iter()
            .filter_map(|(_, census)| census.as_ref())
            .flat_map(|census| &census.remnants);
        if remnants.any(|disk| disk.node() == id && cluster.holder(*disk).is_some()) {
            return Err(rejected(
                "it holds what is left of damaged files: salvage and delete those that `rdfs fsck` names",
            ));
        }
        self.edit_map(|map| {
            members::check_drain(map, &cluster, id)?;
            members::dismiss(map, id, Standing::Draining)
        })
        .await
    }

    pub async fn remove_node(
        &self,
        RemoveNode { id, accept_loss }: RemoveNode,
    ) -> Result<ClusterMap, Refusal> {
        self.led_map()?;
        self.check_on(id).await;
        let (map, cluster) = (self.router.map(), self.peers.settled_view().await);
        if let Some(node) = map.node(id) {
            let name = &node.name;
            if cluster.is_up(node.disk) {
                return Err(rejected(format!(
                    "{name} is up: run `rdfs node drain {name}`, or stop it first"
                )));
            }
            let mut only_copies = 0;
            for (shard, census) in self.take_census(true).await {
                // Once removed, its vote can never be counted again.
                let census = census.ok_or_else(|| {
                    rejected(format!(
                        "shard {shard} has no leader, and may need {name} to elect one"
                    ))
                })?;
                let survives =
                    |disk: &DiskId| *disk != node.disk && cluster.holder(*disk).is_some();
                let doomed = census.classes.iter().filter(|class| {
                    class.holders.contains(&node.disk) && !class.holders.iter().any(survives)
                });
                only_copies += doomed.map(|class| class.blocks).sum::<u64>();
                let doomed = census.stripes.iter().filter(|class| {
                    class.layout.sound.contains(&node.disk)
                        && !class
                            .layout
                            .suffices(&cluster, |other| other.disk != node.disk)
                });
                only_copies += doomed.map(|class| class.blocks).sum::<u64>();
                only_copies += u64::from(census.remnants.contains(&node.disk));
            }
            if only_copies > 0 && !accept_loss {
                return Err(rejected(format!(
                    "{name} has the only copy of {only_copies} blocks: start it and drain it, or add --accept-loss"
                )));
            }
        }
        self.edit_map(|map| {
            // The sleep of a node that is removed ends here, or it would go on saving power.
            let is_it = |node: &&mut NodeInfo| node.id == id && node.standing != Standing::Removed;
            if let Some(node) = map.nodes.iter_mut().find(is_it) {
                gears::set_power(node, node.power, SystemTime::now().into());
            }
            members::dismiss(map, id, Standing::Removed)
        })
        .await
    }
}
