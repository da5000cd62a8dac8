//! Measures failover, restarts and repair on the fault suite's rig. `make bench-faults` runs it.
//!
//! `ONLY` is `failover`, `restart` or `repair`, `BLOCKS` is how many blocks are lost, `POLICIES` lists
//! the repair policies to compare, and `RDFS_TEST_BINARY` names the build to measure.

#[path = "../../tests/harness/mod.rs"]
mod harness;

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/chaos"]
mod chaos {
    pub mod checker;
    pub mod history;
    pub mod load;
    pub mod rig;
}

mod failover;
mod repair;
mod restart;

use chaos::{checker, history, load, rig};
use harness::variable;

fn main() {
    let only = variable("ONLY", "all");
    let known = ["all", "both", "failover", "restart", "repair"].contains(&only.as_str());
    assert!(known, "ONLY is not failover, restart or repair: {only}");
    let is_wanted = |name: &str| ["all", "both", name].contains(&only.as_str());
    if is_wanted("failover") {
        failover::measure();
    }
    if is_wanted("restart") {
        restart::measure();
    }
    if is_wanted("repair") {
        let blocks = variable("BLOCKS", "400").parse();
        let blocks = blocks.expect("BLOCKS is not a number");
        repair::measure(blocks, &variable("POLICIES", "ring optimal random"));
    }
}
