//! Measures spread directories. `make bench-spread` runs it.
//!
//! `ONLY` is `balance` or `paper`, `FILES` lists the sizes for the first, `NODES` the clusters for
//! the second, and `RDFS_TEST_BINARY` names the build to measure.

#[path = "../../tests/harness/mod.rs"]
mod harness;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/chaos/rig/mod.rs"]
mod rig;

mod balance;
mod paper;

fn main() {
    let only = harness::variable("ONLY", "all");
    assert!(
        ["all", "balance", "paper"].contains(&only.as_str()),
        "ONLY is not balance or paper: {only}"
    );
    let numbers = |name, usual| {
        Vec::from_iter(
            harness::variable(name, usual)
                .split_whitespace()
                .map(|word| word.parse().expect(name)),
        )
    };
    if only != "paper" {
        balance::measure(&numbers("FILES", "20000 100000"));
    }
    if only != "balance" {
        paper::measure(&numbers("NODES", "1 2 4 8"));
    }
}

/// The largest count, as a multiple of the mean.
fn skew(counts: &[u64]) -> f64 {
    (*counts.iter().max().unwrap() * counts.len() as u64) as f64 / counts.iter().sum::<u64>() as f64
}
