//! Disks that are slow, full, failing, rotten, replaced, or back from the past.

use std::time::Duration;

use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::limits::MIB;
use rdfs_simulation::{Drive, FileState, Image, TableDamage, now};

use super::machines::hold_for_a_while;
use super::spare::{can_lose_disk, steady_survey};
use super::{free_node, lasting, network};
use crate::checks::truth::{
    Bay, Survey, blocks_directory, database_directory, file_name, files_needed,
};
use crate::cluster::{Cluster, name_of};
use crate::dice::Dice;
use crate::history::{self, Outcome};
use crate::run::Run;
use crate::workloads::Era;

/// A node keeps this much from blocks, on a disk of the simulated size.
const RESERVE_BYTES: u64 = 48 * MIB as u64;
/// By then every node has been told how far each other one has come.
const TELLING_TIME: Duration = Duration::from_secs(5);
/// More than a node writes between two reports of its progress.
const MIN_WRITES_LOST: u64 = 500;

pub fn bay(run: &Run, number: usize) -> Bay {
    run.checks.truth.bays()[number]
}

fn any_drive(run: &mut Run) -> Option<(String, &'static Drive)> {
    let number = free_node(run)?;
    Some((
        run.cluster.nodes[number].name.clone(),
        bay(run, number).drive,
    ))
}

pub fn slow(run: &mut Run) -> Outcome<bool> {
    let Some((name, drive)) = any_drive(run) else {
        return Ok(false);
    };
    let time = Duration::from_millis(run.rng.pick([100, 500, 2_500, 8_000]));
    drive.change_condition(|it| it.sync_time = time);
    lasting(
        run,
        format!("a sync on {name} takes up to {time:?}"),
        |run| drive.change_condition(|it| it.sync_time = run.shape.sync_time),
    )
}

pub fn stalling(run: &mut Run) -> Outcome<bool> {
    let Some((name, drive)) = any_drive(run) else {
        return Ok(false);
    };
    let time = Duration::from_secs(run.rng.pick([3, 10, 10, 40]));
    drive.change_condition(|it| it.stall_time = time);
    lasting(
        run,
        format!("some work on {name}'s disk waits up to {time:?}"),
        |_| drive.change_condition(|it| it.stall_time = Duration::ZERO),
    )
}

pub fn full(run: &mut Run) -> Outcome<bool> {
    let mut machines = network::nodes(run);
    run.rng.shuffle(&mut machines);
    machines.truncate(run.rng.pick([1, 1, 2, usize::MAX]));
    let free = run.rng.pick([
        0,
        100_000,
        RESERVE_BYTES / 3,
        RESERVE_BYTES,
        RESERVE_BYTES + 300_000,
    ]);
    let drives = Vec::from_iter(machines.iter().map(|it| run.cluster.world.drive(*it)));
    for drive in &drives {
        let limit = drive.used_bytes() + free;
        drive.change_condition(|it| it.limit_bytes = Some(limit));
    }
    run.era.iter().for_each(|era| era.allow_lack_of_space());
    let names = Vec::from_iter(machines.into_iter().map(name_of)).join(" ");
    lasting(
        run,
        format!("only {free} bytes are free on {names}"),
        move |_| {
            (drives.iter()).for_each(|drive| drive.change_condition(|it| it.limit_bytes = None))
        },
    )
}

pub fn failing(run: &mut Run) -> Outcome<bool> {
    let Some((name, drive)) = any_drive(run) else {
        return Ok(false);
    };
    drive.change_condition(|it| it.is_failing = true);
    lasting(run, format!("writes fail on {name}"), |_| {
        drive.change_condition(|it| it.is_failing = false)
    })
}

pub fn bad_copy(run: &mut Run) -> Outcome<bool> {
    let Some(survey) = steady_survey(run) else {
        return Ok(false);
    };
    let has_spare = |stored: &&_| {
        let holders = survey.true_holders(stored).len();
        holders == stored.block.files().len() && holders > files_needed(stored)
    };
    let blocks = Vec::from_iter(survey.blocks.iter().filter(has_spare));
    let Some((id, copy)) = (run.rng.choice(blocks)).and_then(|it| run.rng.choice(it.block.files()))
    else {
        return Ok(false);
    };
    spoil(run, &survey, id, copy.disk);
    Ok(true)
}

/// Every copy of a file's blocks. A read must then fail, and not give wrong bytes.
pub fn bad_file(run: &mut Run) -> Outcome<bool> {
    let Some((survey, keepsakes)) = steady_survey(run).zip(run.era.as_ref().map(Era::keepsakes))
    else {
        return Ok(false);
    };
    let has_blocks = |ino| survey.blocks.iter().any(|stored| stored.owner == ino);
    let Some((ino, ruin)) = keepsakes.give_up(&has_blocks) else {
        return Ok(false);
    };
    let blocks = survey.blocks.iter().filter(|stored| stored.owner == ino);
    for (id, copy) in blocks.flat_map(|stored| stored.block.files()) {
        if survey.file_state(id, copy.disk) == Some(FileState::Whole) {
            spoil(run, &survey, id, copy.disk);
        }
    }
    run.perform("a ruined file to be read and deleted", ruin)?;
    let album = run.era.as_ref().map(Era::album).expect("it has keepsakes");
    let resting = run.perform("the album's user to rest", album.give_up_the_past())?;
    super::undo::discard_the_past(run)?;
    drop(resting);
    let is_gone = |run: &Run| {
        let survey = run.checks.truth.survey();
        survey.is_some_and(|it| it.is_whole && it.blocks.iter().all(|stored| stored.owner != ino))
    };
    run.expect("a ruined file to be reclaimed", is_gone)
        .map(|()| true)
}

fn spoil(run: &mut Run, survey: &Survey, id: BlockId, disk: DiskId) {
    let (disk, name) = (&survey.disks[&disk], file_name(id));
    let path = blocks_directory(disk.machine)
        .join(&disk.files[&name].0)
        .join(&name);
    let drive = run.cluster.world.drive(disk.machine);
    let how = run
        .rng
        .pick([Some(FileState::Rotten), Some(FileState::Unreadable), None]);
    let done = how.map_or_else(|| drive.erase(&path), |how| drive.spoil(&path, how));
    done.expect("the survey has just seen it");
    run.checks.truth.note_taken(disk.machine, name);
    let how = how.map_or("gone".into(), |how| format!("{how:?}").to_lowercase());
    history::event(format_args!(
        "the copy of {id} on {} is {how}",
        name_of(disk.machine)
    ));
}

fn victim(run: &mut Run) -> Option<usize> {
    free_node(run).filter(|number| can_lose_disk(run, bay(run, *number).machine))
}

pub fn bad_database(run: &mut Run) -> Outcome<bool> {
    let Some(bay) = victim(run).map(|number| bay(run, number)) else {
        return Ok(false);
    };
    let (Some(disk), path) = (bay.disk(), database_directory(bay.machine)) else {
        return Ok(false);
    };
    let damage = run
        .rng
        .pick([TableDamage::InOneFile, TableDamage::InManifest]);
    bay.drive
        .damage_store(&path, damage)
        .expect("it has a store");
    run.checks.truth.note_unsound(disk);
    history::event(format_args!(
        "the database of {} is damaged {damage:?}",
        name_of(bay.machine)
    ));
    if damage == TableDamage::InManifest {
        let Cluster { nodes, world, .. } = &mut run.cluster;
        (nodes.iter_mut().filter(|node| node.machine == bay.machine)).for_each(|it| it.kill(world));
    }
    Ok(true)
}

/// Kills the node and holds it down. Returns the disk that it had.
pub fn swap(run: &mut Run, number: usize, image: Image) -> Image {
    let Cluster { nodes, world, .. } = &mut run.cluster;
    nodes[number].is_held = true;
    nodes[number].kill(world);
    let bay = bay(run, number);
    run.checks.truth.note_progress();
    bay.drive.lose_power();
    for name in bay.block_files().into_keys() {
        run.checks.truth.note_taken(bay.machine, name);
    }
    // An image of the disk that leaves would be a rollback that the others have not been told of.
    run.belongings.images.retain(|(node, ..)| *node != number);
    bay.drive.swap(image)
}

pub fn empty(run: &mut Run) -> Outcome<bool> {
    let Some(number) = victim(run) else {
        return Ok(false);
    };
    let old = swap(run, number, Image::default());
    run.belongings.old_disks.push((number, old));
    hold_for_a_while(run, number, "gets an empty disk")
}

/// A disk that the node once had, perhaps before a recovery.
pub fn put_back(run: &mut Run) -> Outcome<bool> {
    let Some(index) = run.rng.choice(0..run.belongings.old_disks.len()) else {
        return Ok(false);
    };
    let number = run.belongings.old_disks[index].0;
    let (machine, has_left) = (bay(run, number).machine, run.cluster.nodes[number].has_left);
    if run.cluster.nodes[number].is_held || !has_left && !can_lose_disk(run, machine) {
        return Ok(false);
    }
    let (_, image) = run.belongings.old_disks.remove(index);
    swap(run, number, image);
    run.cluster.nodes[number].has_left = false;
    hold_for_a_while(run, number, "gets an old disk back")
}

pub fn take_image(run: &mut Run) -> Outcome<bool> {
    let Some(number) = free_node(run) else {
        return Ok(false);
    };
    let bay = bay(run, number);
    let Some(disk) = bay.disk() else {
        return Ok(false);
    };
    history::event(format_args!(
        "an image is taken of {}",
        name_of(bay.machine)
    ));
    run.belongings
        .images
        .push((number, disk, bay.drive.take_image()));
    Ok(true)
}

/// Only the other nodes can notice this, so all must be up and in touch for a while before.
pub fn roll_back(run: &mut Run) -> Outcome<bool> {
    let Some((number, disk, image)) = run.belongings.images.pop() else {
        return Ok(false);
    };
    let start = now();
    let is_in_touch = |run: &Run| {
        let mut present = run.cluster.nodes.iter().filter(|node| !node.has_left);
        present.all(|node| node.is_running(&run.cluster.world))
    };
    super::end_those_before(run, Duration::MAX);
    let mut since = start;
    let is_told = run.pass_until(3 * TELLING_TIME, |run| {
        since = if is_in_touch(run) { since } else { now() };
        (now() - since).min(run.afflictions.calm_for()) >= TELLING_TIME
    })?;
    let bay = bay(run, number);
    let before = bay
        .drive
        .inspect(|it| it.writes(&database_directory(bay.machine)));
    if !is_told || bay.disk() != Some(disk) || !can_lose_disk(run, bay.machine) {
        return Ok(false);
    }
    if image.writes(&database_directory(bay.machine)) + MIN_WRITES_LOST > before {
        return Ok(false);
    }
    swap(run, number, image);
    run.checks.truth.note_unsound(disk);
    hold_for_a_while(run, number, "is rolled back to its image")
}
