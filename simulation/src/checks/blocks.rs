//! The copies that the shards list are on the disks, and none is deleted below the safety rule.

use std::collections::BTreeSet;
use std::time::Duration;

use rdfs_common::ids::{BlockId, DiskId, GroupId};
use rdfs_common::map::{ClusterMap, NodeInfo, Standing};
use rdfs_node::namespace::{StoredBlock, query};
use rdfs_simulation::{FileState, MachineId, RemovedFile, now};

use super::truth::{SOUND, Survey, Truth, blocks_directory, file_name};
use crate::cluster::name_of;
use crate::history::{self, Outcome};

/// A deletion may have been decided this long before it is done, under the rule of that time.
const DECISION_AGE: Duration = Duration::from_secs(60);
const ID_OFFSET: usize = 12;

/// Every listed copy that is not as it was written is so because of a fault.
pub fn check_listed(truth: &Truth, survey: &Survey) -> Outcome {
    for (id, disk, state) in flawed_files(survey) {
        let (machine, name) = (survey.disks[&disk].machine, file_name(id));
        let how = match state {
            Some(FileState::Torn) => "was not synced",
            None if !truth.was_taken(machine, &name) => "is not there",
            _ => continue,
        };
        return Err(history::violate(format_args!(
            "its shard lists a copy of {id} on {}, and that {how}",
            name_of(machine)
        )));
    }
    Ok(())
}

/// The listed files that their shards take for sound, on sound disks, and that are not whole.
pub fn flawed_files(survey: &Survey) -> Vec<(BlockId, DiskId, Option<FileState>)> {
    let mut flawed = Vec::new();
    for stored in &survey.blocks {
        for (id, copy) in stored.block.files() {
            let state = survey.file_state(id, copy.disk);
            let counts = survey.is_sound(copy.disk) && survey.map.holder(copy.disk).is_some();
            if counts && !stored.damaged.contains(&copy.disk) && state != Some(FileState::Whole) {
                flawed.push((id, copy.disk, state));
            }
        }
    }
    flawed
}

fn members(map: &ClusterMap) -> impl Iterator<Item = &NodeInfo> {
    (map.present_nodes()).filter(|node| node.standing == Standing::Member)
}

pub fn wanted_copies(map: &ClusterMap, stored: &StoredBlock) -> usize {
    let asked = stored.want.copies_or(map.settings.copies());
    asked.min(members(map).count()).max(1)
}

/// The rule as the docs state it, written apart from the one that the nodes use.
#[derive(Default)]
pub struct SafetyRule {
    /// All that it takes from the map.
    terms: (usize, Vec<(String, u8)>),
    changed_at: Duration,
    /// The last time at which some file was to have only one copy.
    single_copy_at: Option<Duration>,
}

impl SafetyRule {
    pub fn follow(&mut self, survey: &Survey) {
        let map = &survey.map;
        self.follow_map(map);
        let is_single = |stored| wanted_copies(map, stored) == 1;
        if map.wanted_copies() == 1 || survey.blocks.iter().any(is_single) {
            self.single_copy_at = Some(now());
        }
    }

    fn follow_map(&mut self, map: &ClusterMap) {
        let places = members(map).map(|node| (node.rack.clone(), node.gear));
        let terms = (map.settings.copies(), places.collect());
        if terms != self.terms {
            (self.terms, self.changed_at) = (terms, now());
        }
    }

    /// For a change to what single files want.
    pub fn note_change(&mut self) {
        self.changed_at = now();
    }

    /// Whether the cluster may rightly be cutting some block down to one copy.
    pub fn allows_single_copies(&self) -> bool {
        self.single_copy_at
            .is_some_and(|time| now() < time + DECISION_AGE / 4)
    }

    /// For the moment after a node has deleted a file.
    pub fn check_deletion(
        &mut self,
        truth: &Truth,
        machine: MachineId,
        file: &RemovedFile,
    ) -> Outcome {
        let is_copy = file.path.starts_with(blocks_directory(machine));
        let id = file.bytes.get(ID_OFFSET..ID_OFFSET + BlockId::BYTES);
        let bay = truth.bays().into_iter().find(|bay| bay.machine == machine);
        if is_copy
            && file.state == FileState::Whole
            && let Some(id) = id.and_then(BlockId::from_bytes)
            && let Some(disk) = bay.and_then(|bay| bay.disk())
            && let Some(replica) = truth.newest(GroupId::Shard(id.shard))
            && let Some(stored) = query::block(&replica.table, id.whole()).expect(SOUND)
            && let Some(map) = truth.map()
        {
            self.follow_map(&map);
            if let Some(wrong) = self.objection(&map, &stored, id, disk) {
                let (name, files) = (name_of(machine), stored.block.files());
                let left = Vec::from_iter(files.iter().map(|(_, copy)| copy.disk.node().0));
                return Err(history::violate(format_args!(
                    "{name} deleted its copy of {id}, and {wrong}; the shard lists nodes {left:?}"
                )));
            }
        }
        Ok(())
    }

    fn objection(
        &self,
        map: &ClusterMap,
        stored: &StoredBlock,
        id: BlockId,
        disk: DiskId,
    ) -> Option<&'static str> {
        let files = stored.block.files();
        if files
            .iter()
            .any(|(listed, copy)| (*listed, copy.disk) == (id, disk))
        {
            return (!stored.damaged.contains(&disk)).then_some("its shard counts on that");
        }
        if stored.block.stripe().is_some() || now() < self.changed_at + DECISION_AGE {
            return None;
        }
        // A disk that has died since the decision still counts.
        let left = Vec::from_iter(files.iter().filter_map(|(_, it)| map.node(it.disk.node())));
        let racks =
            |nodes: &[&NodeInfo]| BTreeSet::from_iter(nodes.iter().map(|it| &it.rack)).len();
        let (wanted, members) = (wanted_copies(map, stored), Vec::from_iter(members(map)));
        let low_gear = members.iter().map(|node| node.gear).min();
        if left.len() < wanted {
            Some("too few are left")
        } else if wanted > 1 && racks(&members) > 1 && racks(&left) < 2 {
            Some("the others are all in one rack")
        } else if left.iter().all(|node| Some(node.gear) > low_gear) {
            Some("none is left in the lowest gear")
        } else {
            None
        }
    }
}
