//! What can be destroyed without taking the last copy of anything, by what is really on the disks.

use std::collections::BTreeSet;

use rdfs_common::map::Standing;
use rdfs_simulation::{FileState, MachineId};

use crate::checks::blocks::flawed_files;
use crate::checks::truth::{Survey, file_name, files_needed};
use crate::run::Run;

/// `None` while the cluster may be about to rely on fewer disks than it does now.
pub fn steady_survey(run: &mut Run) -> Option<Survey> {
    let survey = run.checks.truth.survey()?;
    run.checks.rule.follow(&survey);
    let is_steady = survey.is_whole
        && !survey.map.is_shifting()
        && !run.checks.rule.allows_single_copies()
        && run.cluster.commands.running().is_empty();
    is_steady.then_some(survey)
}

/// Whether every disk and every copy is as the cluster believes.
pub fn hides_no_damage(survey: &Survey) -> bool {
    let mut voters = survey.voter_sets.iter().flat_map(|(_, voters)| voters);
    survey
        .map
        .present_nodes()
        .all(|node| survey.is_sound(node.disk))
        && voters.all(|disk| survey.is_sound(*disk))
        && flawed_files(survey).is_empty()
}

pub fn can_lose_disk(run: &mut Run, victim: MachineId) -> bool {
    let Some(survey) = steady_survey(run) else {
        return false;
    };
    let name = crate::cluster::name_of(victim);
    let stays = |disk: &_| survey.is_sound(*disk) && survey.disks[disk].machine != victim;
    let mut others = survey.map.present_nodes().filter(|node| node.name != name);
    let members = (survey.map.present_nodes()).filter(|node| node.standing == Standing::Member);
    let keeps_majority = |(_, voters): &(_, Vec<_>)| {
        voters.iter().filter(|disk| stays(disk)).count() > voters.len() / 2
    };
    let stays_readable = |stored| {
        survey
            .true_holders(stored)
            .into_iter()
            .filter(stays)
            .count()
            >= files_needed(stored)
    };
    members.count() >= 3
        && others.all(|node| survey.is_sound(node.disk))
        && survey.voter_sets.iter().all(keeps_majority)
        && survey.blocks.iter().all(stays_readable)
        && !has_sole_upload(&survey, victim)
}

/// A file that no shard lists may be a write on its way to being committed.
fn has_sole_upload(survey: &Survey, victim: MachineId) -> bool {
    let listed = survey.blocks.iter().flat_map(|stored| stored.block.files());
    let listed = BTreeSet::from_iter(listed.map(|(id, _)| file_name(id)));
    let (own, others): (Vec<_>, Vec<_>) =
        survey.disks.values().partition(|it| it.machine == victim);
    let has_twin = |name| {
        let mut twins = others.iter().filter_map(|disk| disk.files.get(name));
        twins.any(|(_, state)| *state == FileState::Whole)
    };
    let mut names = own.iter().flat_map(|disk| disk.files.keys());
    names.any(|name| !listed.contains(name) && !has_twin(name))
}
