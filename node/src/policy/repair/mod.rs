//! Who sends a new copy of which blocks to whom.
//!
//! Shards report counts of blocks per set of holders, the map's leader pools them and plans here,
//! and each shard picks the blocks for its quotas. The ring is from Higai, Takefusa, Nakada and
//! Oguchi: each node sends only to its successor, so even sending is even receiving too.
//!
//! A ring cannot always be even. With three racks of two, the lost node's neighbour holds none of
//! the lost blocks, so its successor would receive nothing. Blocks then leave the ring. Off it any
//! holder may send to any safe receiver, so the two sides are levelled one after the other.

mod assignment;
mod flow;
mod jobs;
mod receivers;
mod ring;
mod senders;

#[cfg(test)]
mod tests;

use fastrand::Rng;
use rdfs_common::ids::DiskId;
use rdfs_common::settings::RepairPolicy;

use self::assignment::Share;
use self::jobs::Job;
use self::ring::Ring;
use super::ClusterView;
pub use crate::namespace::Class;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// An index into the classes that were planned for.
    pub class: usize,
    pub blocks: u64,
    pub from: DiskId,
    pub to: DiskId,
}

/// One more copy of each block that can be improved, for at most `limit_blocks` and as far as there
/// is room. Blocks with the fewest copies are chosen first, and listed first.
pub fn plan_repair(
    cluster: &ClusterView,
    classes: &[Class],
    policy: RepairPolicy,
    limit_blocks: u64,
    rng: &mut Rng,
) -> Vec<Transfer> {
    let jobs = jobs::most_urgent(cluster, classes, limit_blocks, rng);
    let ring = Ring::shuffled(cluster, rng);
    let receivers = receivers::choose(cluster, &jobs, &ring, policy, rng);
    let senders = senders::choose(cluster, &jobs, &ring, &receivers, policy, rng);

    let mut transfers = Vec::with_capacity(jobs.len());
    let (mut sending, mut receiving) = (Vec::<Share>::new(), Vec::<Share>::new());
    for (index, Job { class, .. }) in jobs.iter().enumerate() {
        senders.shares(index).clone_into(&mut sending);
        receivers.shares(index).clone_into(&mut receiving);
        // Neighbours are paired first, which keeps the streams few and long.
        for neighbours_only in [true, false] {
            for from in &mut sending {
                for to in &mut receiving {
                    let blocks = from.blocks.min(to.blocks);
                    if blocks == 0 || neighbours_only && !ring.links(from.node, to.node) {
                        continue;
                    }
                    from.blocks -= blocks;
                    to.blocks -= blocks;
                    transfers.push(Transfer {
                        class: *class,
                        blocks,
                        from: cluster.nodes[from.node].disk,
                        to: cluster.nodes[to.node].disk,
                    });
                }
            }
        }
    }
    transfers
}
