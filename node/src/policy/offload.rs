//! Writes in low gear, and their reflection (Le, Hikida and Yokota, 2014).

use std::collections::BTreeMap;

use fastrand::Rng;
use rdfs_common::ids::DiskId;
use rdfs_common::wire::Offload;

use super::placement::{Rotation, Wish, place};
use super::{ClusterView, Liveness};

/// For a block that was stored on `holders`: which of its copies are meant for sleepers, had it
/// been placed in top gear.
pub fn plan_offloads(
    cluster: &ClusterView,
    wish: &Wish,
    rotation: &mut Rotation,
    holders: &[DiskId],
    rng: &mut Rng,
) -> Vec<Offload> {
    let is_resting = |disk: &DiskId| cluster.holder(*disk).is_some_and(|node| node.resting);
    if !cluster.nodes.iter().any(|node| node.resting) || holders.iter().any(is_resting) {
        return Vec::new();
    }
    let mut top_gear = cluster.clone();
    for node in top_gear.nodes.iter_mut().filter(|node| node.resting) {
        (node.resting, node.liveness) = (false, Liveness::Up);
    }
    // Stand-ins look fuller, and sleepers emptier, than they will be after the reflection.
    top_gear
        .nodes
        .iter_mut()
        .for_each(|node| (node.used_bytes, node.load) = (0, 0.0));
    let intended = place(&top_gear, wish, rotation, rng)
        .map(|placed| placed.disks)
        .unwrap_or_default();
    let sleepers: Vec<DiskId> = intended.iter().copied().filter(is_resting).collect();

    // The copies that will stay come first: in the lowest gear, and where top gear would have them.
    let mut ranked = holders.to_vec();
    ranked.sort_by_key(|disk| {
        let crowding = cluster
            .holder(*disk)
            .map(|node| cluster.in_rack(&sleepers, node.rack));
        (!intended.contains(disk), crowding)
    });
    let low_gear = cluster.low_gear();
    if let Some(low) = ranked.iter().position(|disk| {
        cluster
            .holder(*disk)
            .is_some_and(|node| node.gear == low_gear)
    }) {
        ranked[..=low].rotate_right(1);
    }
    let mut stand_ins = ranked.into_iter().skip(intended.len() - sleepers.len());
    sleepers
        .into_iter()
        .map(|intended| Offload {
            intended,
            stand_in: stand_ins.next(),
        })
        .collect()
}

/// Gives each block to the holder that has sent least so far.
#[derive(Default)]
pub struct Senders(BTreeMap<DiskId, u64>);

impl Senders {
    pub fn choose(
        &mut self,
        cluster: &ClusterView,
        holders: &[DiskId],
        bytes: u32,
        rng: &mut Rng,
    ) -> Option<DiskId> {
        let up = holders.iter().copied().filter(|disk| cluster.is_up(*disk));
        // Ties go by chance, or every shard would favour the same node.
        let sender = up.min_by_key(|disk| (self.0.get(disk).copied().unwrap_or(0), rng.u32(..)))?;
        *self.0.entry(sender).or_default() += u64::from(bytes);
        Some(sender)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::safety::{Rule, Safety};
    use crate::policy::samples::place;
    use rdfs_common::ids::NodeId;

    /// `awake` counts the nodes awake in each gear.
    fn in_gear(awake: &[u16], gear: u8) -> ClusterView {
        let nodes = *awake.last().unwrap();
        let mut cluster = ClusterView::uniform(nodes, nodes.into(), 3);
        for (index, node) in (0..).zip(&mut cluster.nodes) {
            node.gear = 1 + awake.iter().filter(|count| **count <= index).count() as u8;
            if node.gear > gear {
                (node.resting, node.liveness) = (true, Liveness::Asleep);
            }
        }
        cluster
    }

    #[test]
    fn a_block_written_in_any_gear_is_safe_once_reflected_and_readable_in_every_gear() {
        let mut rng = Rng::with_seed(1);
        for awake in [&[3, 6][..], &[1, 3, 6], &[8, 16], &[2, 3], &[1, 2]] {
            let top = in_gear(awake, u8::MAX);
            for gear in 1..=awake.len() as u8 {
                let cluster = in_gear(awake, gear);
                for home in (0..200).map(|turn| NodeId(turn % top.nodes.len() as u16 + 1)) {
                    let mut holders = place(&cluster, home, &[], &[], &mut rng).unwrap();
                    assert_eq!(holders.len(), awake[usize::from(gear) - 1].min(3).into());
                    for Offload { intended, stand_in } in plan_offloads(
                        &cluster,
                        &Wish::new(home, 3),
                        &mut Rotation::default(),
                        &holders,
                        &mut rng,
                    ) {
                        holders.retain(|disk| Some(*disk) != stand_in);
                        holders.push(intended);
                    }
                    assert_eq!(
                        (holders.len(), Rule::of(&top).assess(&holders)),
                        (top.nodes.len().min(3), Safety::Safe)
                    );
                    assert!(
                        holders
                            .iter()
                            .any(|disk| top.holder(*disk).unwrap().gear == 1)
                    );
                }
            }
        }
    }

    #[test]
    fn reflected_blocks_fill_the_sleepers_evenly() {
        let (cluster, mut rng, mut copies) = (in_gear(&[8, 16], 1), Rng::with_seed(1), [0u32; 17]);
        for home in (0..16_000).map(|turn| NodeId(turn % 16 + 1)) {
            let holders = place(&cluster, home, &[], &[], &mut rng).unwrap();
            plan_offloads(
                &cluster,
                &Wish::new(home, 3),
                &mut Rotation::default(),
                &holders,
                &mut rng,
            )
            .iter()
            .for_each(|offload| copies[usize::from(offload.intended.node().0)] += 1);
        }
        assert!(
            copies[9..]
                .iter()
                .all(|copies| (2500..3100).contains(copies)),
            "{copies:?}"
        );
    }
}
