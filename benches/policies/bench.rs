//! Measures placement and tiers. `make bench-policies` runs it.
//!
//! `ONLY` is `speed`, `fill` or `zipf`, and `RDFS_TEST_BINARY` names the build to measure.

#[path = "../../tests/harness/mod.rs"]
mod harness;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/chaos/rig/mod.rs"]
mod rig;

mod placement;
mod zipf;

fn main() {
    let only = harness::variable("ONLY", "all");
    let parts: [(&str, fn()); 3] = [
        ("speed", placement::speed),
        ("fill", placement::fill),
        ("zipf", zipf::measure),
    ];
    let chosen = Vec::from_iter(
        parts
            .iter()
            .filter(|(name, _)| only == "all" || only == *name),
    );
    assert!(
        !chosen.is_empty(),
        "ONLY is not speed, fill or zipf: {only}"
    );
    chosen.iter().for_each(|(_, measure)| measure());
}
