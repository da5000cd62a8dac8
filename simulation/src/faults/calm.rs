//! When the faults stop, everything must come right.

use std::time::Duration;

use rdfs_simulation::{FileState, now};

use super::{end_those_before, machines, operator, undo};
use crate::checks::blocks::flawed_files;
use crate::checks::truth::Bay;
use crate::cluster::{Command, Finished, OFFICE, data_directory, name_of};
use crate::dice::Dice;
use crate::history::{self, Outcome};
use crate::run::Run;
use crate::workloads;

/// For a command that the last of the faults may still get in the way of.
const TRIES: usize = 20;
const RETRY_PAUSE: Duration = Duration::from_secs(3);
/// What `fsck` may rightly say while nodes are down.
const PASSING_PROBLEMS: [&str; 2] = ["only on nodes that are down", "too few copies"];

/// Ends every fault, and lets the operator's commands finish.
pub fn end_faults(run: &mut Run) -> Outcome {
    history::event("the faults stop");
    end_those_before(run, Duration::MAX);
    for machine in machines::all(run) {
        run.cluster.world.change_clock(machine, |clock| {
            clock.set_drift(0);
            clock.set_wall_error(0);
        });
    }
    if run.belongings.unfinished_add.is_some() {
        persist(run, "`node add`", |run| {
            Ok(wake_all(run)? && operator::finish_add(run)?)
        })?;
    }
    if !run.pass_until(crate::run::PATIENCE, |run| {
        run.cluster.commands.running().is_empty()
    })? {
        let line = &run.cluster.commands.running()[0].line;
        return Err(history::violate(format_args!("`rdfs {line}` never ended")));
    }
    std::mem::take(&mut run.belongings.checks)
        .iter()
        .try_for_each(judge_fsck)
}

pub fn persist(
    run: &mut Run,
    what: &str,
    mut attempt: impl FnMut(&mut Run) -> Outcome<bool>,
) -> Outcome {
    for _ in 0..TRIES {
        if attempt(run)? {
            return Ok(());
        }
        run.pass(RETRY_PAUSE)?;
    }
    Err(history::violate(format_args!(
        "{what} failed {TRIES} times"
    )))
}

pub fn persist_in(run: &mut Run, line: &str) -> Outcome {
    persist(run, line, |run| {
        Ok(run.command(OFFICE, line)?.result.is_ok())
    })
}

/// Each problem that `fsck --json` has printed, with its inode.
pub fn problems(fsck: &Finished) -> Vec<(u64, String)> {
    let report: serde_json::Value = serde_json::from_str(&fsck.printed.output).unwrap_or_default();
    let problems = report["problems"].as_array().into_iter().flatten();
    let fields = problems.map(|it| Some((it["inode"].as_u64()?, it["problem"].as_str()?.into())));
    fields
        .collect::<Option<_>>()
        .expect("fsck prints these fields")
}

/// A check that ran during the faults.
fn judge_fsck(command: &Command) -> Outcome {
    let mut problems = command
        .finished()
        .iter()
        .flat_map(problems)
        .collect::<Vec<_>>();
    problems.retain(|(_, text)| !PASSING_PROBLEMS.iter().any(|words| text.contains(words)));
    match problems.is_empty() {
        true => Ok(()),
        false => Err(history::violate(format_args!(
            "during the faults fsck found {problems:?}"
        ))),
    }
}

pub fn end_era(run: &mut Run) -> Outcome {
    end_faults(run)?;
    if run.era.is_some() && run.rng.one_in(4) {
        // It must end though the programs go on.
        persist_in(run, "wait")?;
    }
    if let Some(era) = run.era.take() {
        run.perform("the programs' calls", era.finish())?;
    }
    persist_in(run, "scrub --wait")?;
    // A low gear may be degraded for as long as it lasts.
    match run.rng.bool() {
        true => become_healthy(run)?,
        false => persist_in(run, "wait")?,
    }
    run.must("fsck")?;
    run.checks
        .truth
        .bays()
        .iter()
        .for_each(throw_away_what_was_kept);
    delete_everything(run)
}

pub fn delete_everything(run: &mut Run) -> Outcome {
    let deleting = workloads::delete_everything(run.cluster.mounts.clone(), run.rng.u64(..));
    run.perform("all files to be deleted", deleting)?;
    undo::discard_the_past(run)
}

/// As `status` asks the operator to.
fn throw_away_what_was_kept(bay: &Bay) {
    let data = data_directory(bay.machine);
    for name in bay.drive.inspect(|image| image.names(&data)) {
        if name.to_string_lossy().starts_with("blocks.old") {
            bay.drive
                .erase(&data.join(name))
                .expect("it has just been listed");
        }
    }
}

fn become_healthy(run: &mut Run) -> Outcome {
    persist(run, "the shift to top gear", wake_all)?;
    run.must("wait --healthy").map(drop)
}

fn wake_all(run: &mut Run) -> Outcome<bool> {
    let top = run.checks.truth.map().map_or(1, |map| map.top_gear());
    let shift = run.command(OFFICE, &format!("gear set {top}"))?;
    Ok(shift.result.is_ok())
}

/// All files have been deleted, so once every node is awake no block may be left.
pub fn end_run(run: &mut Run) -> Outcome {
    become_healthy(run)?;
    let left = |run: &Run| {
        let survey = run.checks.truth.survey()?;
        let members = survey
            .map
            .present_nodes()
            .filter_map(|node| survey.disks.get(&node.disk));
        let mut files = members.flat_map(|disk| disk.files.iter().map(|it| (disk.machine, it)));
        let (machine, (name, (_, state))) = files.next()?;
        let state = (*state != FileState::Whole).then_some(state);
        Some(format!("{} still has {name:?} {state:?}", name_of(machine)))
    };
    let start = now();
    if !run.pass_until(crate::run::PATIENCE, |run| left(run).is_none())? {
        let (left, seconds) = (left(run).unwrap_or_default(), (now() - start).as_secs());
        return Err(history::violate(format_args!(
            "{seconds} s after all was deleted, {left}"
        )));
    }
    run.must("fsck").map(drop)
}

/// A recovered shard lists copies that were dropped in the history that it has lost.
pub fn excuse_missing_copies(run: &Run) {
    if let Some(survey) = run.checks.truth.survey() {
        for (id, disk, _) in flawed_files(&survey) {
            (run.checks.truth).note_taken(survey.disks[&disk].machine, id.to_string().into());
        }
    }
}
