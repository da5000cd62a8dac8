//! Measures gears. `make bench-gears` runs it.
//!
//! `ONLY` is `shifts`, `reflection` or `day`, `FILES`, `MODES` and `LINKS` shape the second,
//! `PLOT` is where the day's plot goes, and `RDFS_TEST_BINARY` names the build to measure.

#[path = "../../tests/harness/mod.rs"]
mod harness;

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/chaos/rig/mod.rs"]
mod rig;

mod day;
mod reflection;
mod shifts;

use harness::variable;

fn main() {
    let only = variable("ONLY", "all");
    assert!(
        ["all", "shifts", "reflection", "day"].contains(&only.as_str()),
        "ONLY is not shifts, reflection or day: {only}"
    );
    let chosen = |name: &str| only == "all" || only == name;
    if chosen("shifts") {
        shifts::measure();
    }
    if chosen("reflection") {
        reflection::measure(
            variable("FILES", "1600")
                .parse()
                .expect("FILES is not a number"),
        );
    }
    if chosen("day") {
        day::measure(&variable("PLOT", "target/gears-day.svg"));
    }
}
