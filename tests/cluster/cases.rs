//! The Python cases of `tests/cases`, on two mounts of three nodes.

use crate::harness::{Cluster, Run};

pub const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cases");

fn all_hold(file: &str) {
    all_hold_on(&Cluster::up(""), file);
}

pub fn all_hold_on(cluster: &Cluster, file: &str) {
    let report = (cluster.command("python3"))
        .args(["-B", &format!("{CASES}/{file}")])
        .args([cluster.mount(), cluster.mount()])
        .succeeds();
    println!("{report}");
}

#[test]
fn what_went_wrong_in_other_file_systems_works() {
    all_hold("field_cases.py");
}

#[test]
fn names_are_one_for_all_mounts_and_shards() {
    all_hold("name_cases.py");
}

#[test]
fn file_contents_are_one_for_all_mounts() {
    all_hold("data_cases.py");
}

#[test]
fn attributes_are_one_for_all_mounts() {
    all_hold("attribute_cases.py");
}

#[test]
fn a_file_whose_writes_a_fence_took_never_passes_for_whole() {
    let cluster = Cluster::up("--nodes 1 --set mount.fence_after=3s");
    all_hold_on(&cluster, "fence_cases.py");
}

#[test]
fn a_write_that_a_full_cluster_lost_stays_known_until_it_is_reported() {
    let cluster = Cluster::up("--nodes 1");
    cluster.kill("n1");
    let script =
        "mv data saved && mkdir data && mount -t tmpfs -o size=64m small data && cp -aT saved data";
    (cluster.shell(script).current_dir(cluster.file("n1"))).succeeds();
    cluster.start("n1");
    all_hold_on(&cluster, "full_cases.py");
}

#[test]
fn locks_hold_across_mounts() {
    all_hold("lock_cases.py");
}
