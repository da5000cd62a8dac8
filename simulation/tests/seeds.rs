//! A few seeds, and proof that the checks can fail. `make simulate` runs many more.

use std::process::Command;

const SEEDS_TO_CATCH: &str = "--seeds=200";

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

/// Only a violation with one of these words counts, since any other would be a fault of its own.
fn is_caught(switch: &str, arguments: &[&str], signs: &[&str]) {
    let (text, passed) = simulate(Some(switch), &[&[SEEDS_TO_CATCH], arguments].concat());
    assert!(!passed, "{switch} went unnoticed:\n{text}");
    let violation = text.lines().find(|line| line.contains("VIOLATION"));
    let violation = violation.unwrap_or_else(|| panic!("{text}"));
    assert!(signs.iter().any(|it| violation.contains(it)), "{text}");
    println!("{switch}: {}\n{violation}", text.lines().last().unwrap());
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
fn a_lease_that_is_not_recalled_is_caught() {
    is_caught("no-recall", &[], STALE);
}

const STALE: &[&str] = &["no history", "counter", "journal", "token", "keepsake"];
