//! Replicas that have applied the same entry hold the same table.

use std::collections::BTreeMap;

use rdfs_common::ids::GroupId;
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::admin::Digest;
use rdfs_node::table::View;
use rdfs_simulation::MachineId;

use super::truth::{SOUND, Truth, groups};
use crate::cluster::name_of;
use crate::history::{self, Outcome};

/// Above every key.
const END: &[u8] = &[u8::MAX; 2];

type Position = (GroupId, (u64, u64));

#[derive(Default)]
pub struct Agreement {
    /// The first table that was seen at each position, and who has been compared with it.
    seen: BTreeMap<Position, (Digest, Vec<MachineId>)>,
}

impl Agreement {
    pub fn check(&mut self, truth: &Truth, map: &ClusterMap) -> Outcome {
        for (bay, group) in
            (truth.bays().iter()).flat_map(|bay| groups(map).into_iter().map(move |it| (bay, it)))
        {
            let Some(replica) = bay.replica(group) else {
                continue;
            };
            let position = (group, replica.applied);
            if (self.seen.get(&position)).is_some_and(|(_, seen)| seen.contains(&bay.machine)) {
                continue;
            }
            let mut digest = Digest::default();
            let mut add = |key: &[u8], value: &[u8]| {
                digest.add(key, value);
                Ok(())
            };
            (replica.table.walk(&[], END, usize::MAX, &mut add)).expect(SOUND);
            let (first, machines) = self.seen.entry(position).or_insert((digest, Vec::new()));
            machines.push(bay.machine);
            if *first != digest {
                let (one, other) = (name_of(machines[0]), name_of(bay.machine));
                return Err(history::violate(format_args!(
                    "{one} and {other} hold different tables of {group} at entry {:?}",
                    replica.applied
                )));
            }
        }
        Ok(())
    }
}
