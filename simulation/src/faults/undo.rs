//! The operator's care of snapshots and the trash.

use serde_json::Value;

use super::calm::{persist, persist_in};
use crate::cluster::OFFICE;
use crate::dice::Dice;
use crate::history::Outcome;
use crate::run::Run;

const FOR_GOOD: &str = "30d";

/// Chooses an era's schedule and trash. Says whether nothing in that will expire.
pub fn set_up(run: &mut Run) -> Outcome<bool> {
    if !run.checks.truth.is_at_level_2() {
        return Ok(false);
    }
    let (keep, hourly) = (run.rng.pick(["0s", "10s", FOR_GOOD]), run.rng.u8(..2));
    persist_in(run, &format!("config set trash.keep {keep}"))?;
    persist_in(run, &format!("snapshot schedule --hourly {hourly}"))?;
    persist_in(run, "wait").map(|()| keep == FOR_GOOD)
}

/// Each with whether it is complete. `None` if the command has failed.
fn list(run: &mut Run) -> Outcome<Option<Vec<(String, bool)>>> {
    let listed = run.command(OFFICE, "snapshot list --json")?;
    let report: Value = serde_json::from_str(&listed.printed.output).unwrap_or_default();
    let fields = |it: &Value| Some((it["name"].as_str()?.into(), it["complete"].as_bool()?));
    Ok((report["snapshots"].as_array()).and_then(|all| all.iter().map(fields).collect()))
}

pub fn complete_snapshots(run: &mut Run) -> Outcome<Vec<String>> {
    let all = run
        .checks
        .truth
        .is_at_level_2()
        .then(|| list(run))
        .transpose()?;
    let all = all.flatten().into_iter().flatten();
    Ok(Vec::from_iter(all.filter(|it| it.1).map(|(name, _)| name)))
}

/// Deletes every snapshot, and empties the trash.
pub fn discard_the_past(run: &mut Run) -> Outcome {
    if !run.checks.truth.is_at_level_2() {
        return Ok(());
    }
    persist_in(run, "snapshot schedule --hourly 0")?;
    persist(run, "deleting all snapshots", |run| {
        for (name, _) in list(run)?.into_iter().flatten() {
            run.command(OFFICE, &format!("snapshot delete {name}"))?;
        }
        Ok(list(run)?.is_some_and(|left| left.is_empty()))
    })?;
    persist_in(run, "trash empty")
}
