//! A few seeds, and proof that the checks can fail. `make simulate` runs many more.

use std::process::Command;

const SEEDS_TO_CATCH: u64 = 200;
/// In what the programs report when they read something that is out of date, or lost.
const STALE: &[&str] = &["no history", "counter", "journal", "token", "keepsake"];

/// What it printed, and whether it passed.
fn simulate(sabotage: Option<&str>, arguments: &[&str]) -> (String, bool) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_simulate"));
    command.env_remove("RDFS_FAULT");
    command.envs(sabotage.map(|switch| ("RDFS_FAULT", switch)));
    let ended = command.args(arguments).output().unwrap();
    let text = String::from_utf8_lossy(&ended.stdout) + String::from_utf8_lossy(&ended.stderr);
    (text.into(), ended.status.success())
}

fn passes(arguments: &[&str]) -> String {
    let (text, passed) = simulate(None, arguments);
    assert!(passed && text.contains("passed"), "{text}");
    text
}

/// Only a violation with one of these words counts, since any other may be a fault of its own.
fn is_caught(switch: &str, signs: &[&str]) {
    let mut first = 1;
    while first <= SEEDS_TO_CATCH {
        let count = format!("--seeds={}", SEEDS_TO_CATCH + 1 - first);
        let (text, _) = simulate(Some(switch), &[&format!("--seed={first}"), &count]);
        let mut seed = 0;
        for line in text.lines() {
            let number = line
                .strip_prefix("seed ")
                .and_then(|it| it.split(' ').next());
            seed = number.map_or(seed, |it| it.parse().unwrap());
            first = first.max(seed + 1);
            if line.contains("VIOLATION") {
                println!("{switch}, seed {seed}: {line}");
                if signs.iter().any(|it| line.contains(it)) {
                    return;
                }
            }
        }
        assert!(seed > 0, "{text}");
    }
    panic!("{switch} went unnoticed");
}

#[test]
fn a_seed_passes_and_repeats_exactly_with_or_without_a_trace() {
    let arguments = ["--seed=6", "--faults=15"];
    let (plain, traced) = (
        passes(&arguments),
        passes(&[&arguments[..], &["--trace"]].concat()),
    );
    assert!(plain.contains("digest") && traced.lines().count() > 100);
    assert_eq!(plain.lines().last(), traced.lines().last());
}

#[test]
fn a_few_seeds_pass() {
    passes(&["--seeds=2", "--faults=25"]);
}

#[test]
fn a_rename_that_is_cut_short_never_takes_effect_after_a_later_call() {
    passes(&["--case=cut-short-rename"]);
}

#[test]
fn a_block_that_is_stored_after_its_sender_gave_up_is_swept() {
    passes(&["--case=late-store"]);
}

#[test]
fn a_client_takes_the_newest_map_of_its_seeds_and_not_the_first() {
    passes(&["--case=outdated-seed"]);
}

#[test]
fn a_disk_that_missed_a_recovery_is_rebuilt_from_nodes_that_it_never_knew() {
    passes(&["--case=old-disk-among-strangers"]);
}

#[test]
fn commands_that_wait_end_while_a_program_keeps_appending() {
    passes(&["--case=busy-wait"]);
}

#[test]
fn a_node_starts_again_whichever_write_its_database_has_failed() {
    passes(&["--case=failed-note"]);
}

#[test]
fn no_snapshot_has_half_a_rename_when_one_shard_hears_of_it_late() {
    passes(&["--case=late-snapshot"]);
    let (text, _) = simulate(Some("no-snapshot-seal"), &["--case=late-snapshot"]);
    assert!(text.contains("half a rename"), "{text}");
}

#[test]
fn a_lease_that_is_not_recalled_is_caught() {
    is_caught("no-recall", STALE);
}

#[test]
#[ignore = "run by `make simulate-sabotage`"]
fn a_log_that_is_not_synced_is_caught() {
    is_caught("no-wal-sync", STALE);
}

#[test]
#[ignore = "run by `make simulate-sabotage`"]
fn a_block_that_is_not_synced_is_caught() {
    is_caught("no-block-sync", &["was not synced"]);
}

#[test]
#[ignore = "run by `make simulate-sabotage`"]
fn a_mount_that_is_not_fenced_is_caught() {
    is_caught("no-fencing", STALE);
}

#[test]
#[ignore = "run by `make simulate-sabotage`"]
fn a_drop_that_ignores_its_generation_is_caught() {
    is_caught(
        "drop-any-generation",
        &["its shard counts on that", "is not there"],
    );
}

#[test]
#[ignore = "run by `make simulate-sabotage`"]
fn an_old_disk_that_rejoins_after_a_recovery_is_caught() {
    is_caught("old-disk-rejoins", &["different tables"]);
}

#[test]
#[ignore = "run by `make simulate-sabotage`"]
fn a_change_that_is_not_saved_for_a_snapshot_is_caught() {
    is_caught("no-saved-extents", &["of snapshot"]);
}

#[test]
#[ignore = "run by `make simulate-sabotage`"]
fn a_snapshot_without_what_was_written_behind_is_caught() {
    is_caught("no-snapshot-recall", &["and owes", "of snapshot"]);
}
