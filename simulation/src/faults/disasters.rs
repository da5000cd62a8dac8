//! Losing so many disks at once that the operator must recover, or restore a backup.

use std::time::Duration;

use fastrand::Rng;
use rdfs_common::ids::{GroupId, Ino};
use rdfs_node::namespace::query;
use rdfs_simulation::Image;

use super::calm::{
    delete_everything, end_faults, excuse_missing_copies, persist, persist_in, problems,
};
use super::operator::{self, BACKUP_FILE, outline};
use super::{disks, end_those_before, machines, network, undo};
use crate::checks::truth::{SOUND, Survey, database_directory, groups};
use crate::checks::warnings;
use crate::cluster::{Cluster, OFFICE};
use crate::dice::Dice;
use crate::history::{self, Outcome};
use crate::run::Run;
use crate::shape::MAX_MOUNTS;
use crate::workloads::Workloads;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Destroyed,
    Emptied,
    LosesDatabase,
}

const FATES: [Fate; 4] = [
    Fate::Destroyed,
    Fate::Emptied,
    Fate::Emptied,
    Fate::LosesDatabase,
];

pub fn recover(run: &mut Run) -> Outcome<bool> {
    strike(run, false)
}

pub fn restore(run: &mut Run) -> Outcome<bool> {
    strike(run, true)
}

fn strike(run: &mut Run, uses_backup: bool) -> Outcome<bool> {
    if !uses_backup && network::nodes(run).len() < 2 {
        return Ok(false);
    }
    end_faults(run)?;
    persist_in(run, "scrub")?;
    let is_ready = |run: &Run| {
        let survey = run.checks.truth.survey();
        survey.is_some_and(|it| {
            it.is_whole && it.map.present_nodes().all(|node| it.is_sound(node.disk))
        })
    };
    if !run.pass_until(Duration::from_secs(20), is_ready)? {
        return Ok(false);
    }
    let backup_begun = uses_backup.then(|| ensure_backup(run)).transpose()?;
    let Some(victims) = choose_victims(run, uses_backup) else {
        return Ok(false);
    };
    let_survivors_fall_behind(run, &victims)?;
    if choose_again(run, &victims, uses_backup) {
        end_those_before(run, Duration::MAX);
        return Ok(false);
    }
    let abandoned = run.era.take().map(|era| era.abandon());
    let keepsakes = abandoned.as_ref().map(|it| it.keepsakes.clone());
    run.checks.is_in_disaster = true;
    let lost = destroy(run, &victims, |rng, _| rng.pick(FATES))?;
    end_those_before(run, Duration::MAX);

    let truth = run.checks.truth.clone();
    let is_owed = move |ino: Ino, length: u64, stored_at: Duration| {
        let replica = truth.newest(GroupId::Shard(ino.shard()));
        let inode = replica.and_then(|it| query::inode_as_is(&it.table, ino).expect(SOUND));
        backup_begun.is_some_and(|begun| stored_at < begun)
            || inode.is_some_and(|inode| inode.attr.size == length)
    };
    keepsakes
        .iter()
        .for_each(|it| it.settle_what_is_owed(&is_owed));
    let verb = match uses_backup {
        true => format!("backup restore {BACKUP_FILE}"),
        false => "recover".into(),
    };
    let line = lost
        .iter()
        .fold(verb, |line, name| format!("{line} --lost {name}"));
    bring_back(run, &line)?;

    persist(run, "fsck", |run| {
        let fsck = run.command(OFFICE, "fsck --json --repair --accept-loss")?;
        let damaged = Vec::from_iter(problems(&fsck).into_iter().map(|(ino, _)| Ino(ino)));
        keepsakes.iter().for_each(|it| it.allow_damage_to(&damaged));
        Ok(fsck.result.is_ok() || !damaged.is_empty())
    })?;
    excuse_missing_copies(run);
    run.checks.is_in_disaster = false;
    run.belongings.backup = None;
    if let Some(Workloads {
        keepsakes, album, ..
    }) = abandoned
    {
        run.perform("reading what was saved", keepsakes.check_after_disaster())?;
        let (mounts, complete) = (run.cluster.mounts.clone(), undo::complete_snapshots(run)?);
        run.perform(
            "reading snapshots",
            album.check_after_disaster(mounts, complete),
        )?;
    }
    delete_everything(run)?;
    if run.rng.bool() {
        find_lost_disk(run)?;
    }
    Ok(true)
}

/// A disk that was given up for lost is put back, as soon as its node can spare the new one.
fn find_lost_disk(run: &mut Run) -> Outcome {
    for _ in 0..10 {
        if run.belongings.old_disks.is_empty() || disks::put_back(run)? {
            break;
        }
        run.pass(Duration::from_secs(2))?;
    }
    Ok(())
}

/// Returns when the backup was begun.
fn ensure_backup(run: &mut Run) -> Outcome<Duration> {
    let usable = |run: &Run| {
        let (backup, map) = (run.belongings.backup.as_ref()?, run.checks.truth.map()?);
        let is_good = backup.command.finished()?.result.is_ok() && backup.outline == outline(&map);
        is_good.then_some(backup.begun)
    };
    persist(run, "the backup", |run| {
        if usable(run).is_none() {
            operator::backup(run)?;
            run.expect("the backup", |run| {
                run.cluster.commands.running().is_empty()
            })?;
        }
        Ok(usable(run).is_some())
    })?;
    Ok(usable(run).expect("it has just been seen"))
}

/// Whether some group would lose its majority, and whether some would lose every voter.
fn harm(run: &Run, survey: &Survey, victims: &[usize]) -> (bool, bool) {
    let is_hit = |disk: &&_| {
        victims
            .iter()
            .any(|it| disks::bay(run, *it).disk() == Some(**disk))
    };
    let left = |voters: &Vec<_>| voters.iter().filter(|disk| !is_hit(disk)).count();
    let sets = || survey.voter_sets.iter().map(|(_, voters)| voters);
    (
        sets().any(|voters| left(voters) <= voters.len() / 2),
        sets().any(|voters| left(voters) == 0),
    )
}

fn choose_victims(run: &mut Run, uses_backup: bool) -> Option<Vec<usize>> {
    let survey = run.checks.truth.survey()?;
    let is_present = |number: &usize| {
        survey
            .map
            .node_named(&run.cluster.nodes[*number].name)
            .is_some()
    };
    let mut nodes = Vec::from_iter((0..run.cluster.nodes.len()).filter(is_present));
    run.rng.shuffle(&mut nodes);
    let is_total = uses_backup && run.rng.one_in(3);
    let is_enough = |count: &usize| match harm(run, &survey, &nodes[..*count]) {
        _ if is_total => *count == nodes.len(),
        (_, loses_all) if uses_backup => loses_all,
        harm => harm == (true, false),
    };
    let count = (1..=nodes.len()).find(is_enough)?;
    Some(nodes[..count].to_vec())
}

/// Whether the voters or the nodes have changed so much that the victims no longer suit.
fn choose_again(run: &Run, victims: &[usize], uses_backup: bool) -> bool {
    run.checks.truth.survey().is_none_or(|survey| {
        let is_saved =
            (run.belongings.backup.as_ref()).is_some_and(|it| it.outline == outline(&survey.map));
        let survives = |group| {
            let bays = run.checks.truth.bays().into_iter().enumerate();
            let mut others = bays.filter(|(number, _)| !victims.contains(number));
            others.any(|(_, bay)| bay.replica(group).is_some())
        };
        let (loses_majority, loses_all) = harm(run, &survey, victims);
        let is_recoverable = !loses_all && groups(&survey.map).into_iter().all(survives);
        !survey.is_whole
            || !loses_majority
            || if uses_backup {
                !is_saved
            } else {
                !is_recoverable
            }
    })
}

/// So that the victims' disks hold a history that the cluster will give up.
fn let_survivors_fall_behind(run: &mut Run, victims: &[usize]) -> Outcome {
    if !run.rng.one_in(3) {
        let is_victim = |machine: &_| {
            victims
                .iter()
                .any(|it| run.cluster.nodes[*it].machine == *machine)
        };
        let (hit, spared) = network::nodes(run).into_iter().partition(is_victim);
        network::afflict(
            run,
            "lost",
            network::both_ways(network::cut(), [hit, spared]),
        )?;
    }
    let time = run.rng.milliseconds(0..6_000);
    run.pass(time)
}

/// Returns the names of the nodes that will never return.
pub fn destroy(
    run: &mut Run,
    victims: &[usize],
    fate_of: fn(&mut Rng, usize) -> Fate,
) -> Outcome<Vec<String>> {
    let present = run
        .checks
        .truth
        .map()
        .map_or(0, |map| map.present_nodes().count());
    let (mut lost, mut prepared) = (Vec::new(), Vec::new());
    for &number in victims {
        let mut fate = fate_of(&mut run.rng, number);
        if fate == Fate::Destroyed && lost.len() + 1 >= present {
            fate = Fate::LosesDatabase;
        }
        let (bay, name) = (
            disks::bay(run, number),
            run.cluster.nodes[number].name.clone(),
        );
        history::event(format_args!("disaster strikes {name}: {fate:?}"));
        let old = disks::swap(run, number, Image::default());
        if fate == Fate::LosesDatabase {
            bay.drive.swap(old);
            (bay.drive.erase(&database_directory(bay.machine))).expect("its disk was sound");
        } else {
            run.belongings.old_disks.push((number, old));
        }
        run.cluster.nodes[number].has_left = fate == Fate::Destroyed;
        match fate {
            Fate::Destroyed => lost.push(name),
            _ => prepared.push((bay.machine, name)),
        }
    }
    run.checks.truth.forget_progress();
    warnings::expect_fences((MAX_MOUNTS * run.cluster.nodes.len()) as u32);
    for (machine, name) in prepared {
        let line = format!("backup prepare ~/bundles/nodes/{name}/node.toml");
        if let Err(error) = run.command(machine, &line)?.result {
            return Err(history::violate(format_args!(
                "`rdfs {line}` failed: {error}"
            )));
        }
    }
    (victims.iter()).for_each(|number| run.cluster.nodes[*number].is_held = false);
    Ok(lost)
}

/// The first try may be cut short, or meet a crash.
fn bring_back(run: &mut Run, line: &str) -> Outcome {
    let start_all = |run: &mut Run| {
        let Cluster { nodes, world, .. } = &mut run.cluster;
        nodes.iter_mut().for_each(|node| node.wake(world));
        run.pass(Duration::from_secs(3))
    };
    if run.rng.one_in(3) {
        start_all(run)?;
        let command = run
            .cluster
            .commands
            .start(&mut run.cluster.world, OFFICE, line);
        let most = run.rng.pick([50, 2_000, 10_000]);
        let time = run.rng.milliseconds(0..most);
        run.pass(time)?;
        machines::power_loss(run)?;
        run.cluster
            .commands
            .interrupt(&mut run.cluster.world, &command);
        end_those_before(run, Duration::MAX);
    }
    persist(run, line, |run| {
        start_all(run)?;
        let result = run.command(OFFICE, line)?.result;
        Ok(result.map_or_else(|error| error.contains(NOTHING_LOST), |()| true))
    })
}

/// What the commands say once an earlier try has done the work.
const NOTHING_LOST: &str = "there is nothing to bring back";
