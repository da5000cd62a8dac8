//! The public test suites for file systems.

use std::time::Duration;
use std::{env, fs};

use crate::cases::CASES;
use crate::harness::{Cluster, Run};

pub fn pjdfstest(cluster: &Cluster) {
    let mount = cluster.mount();
    fs::create_dir(mount.join("suite")).unwrap();
    let report = (cluster.command("pjdfstest"))
        .args(["-c", &format!("{CASES}/pjdfstest.toml"), "-p"])
        .arg(mount.join("suite"))
        .succeeds();
    let summary = report.lines().last().unwrap();
    println!("{summary}");
    assert!(summary.contains(" 0 failed"), "{report}");
    assert!(!summary.contains(" 0 passed"), "{report}");
}

#[test]
fn pjdfstest_has_no_failures() {
    pjdfstest(&Cluster::up(""));
}

#[test]
fn pjdfstest_has_no_failures_where_names_and_inodes_are_in_different_shards() {
    let cluster = Cluster::up("");
    cluster.admin("shard scatter /suite").succeeds();
    pjdfstest(&cluster);
}

/// `RDFS_FSX_OPERATIONS` and `RDFS_FSX_SEED` choose a longer run or another one.
#[test]
fn fsx_reads_back_what_it_wrote() {
    let number = |name, usual| env::var(name).map_or(usual, |text| text.parse::<u64>().unwrap());
    let operations = number("RDFS_FSX_OPERATIONS", 3000);
    let cluster = Cluster::up("");
    cluster.allow(Duration::from_secs(600 + operations / 10));
    let mount = cluster.mount();
    (cluster.command("fsx"))
        .args(["-f", &format!("{CASES}/fsx.toml")])
        .args(["-N", &operations.to_string()])
        .args(["-S", &number("RDFS_FSX_SEED", 1).to_string()])
        .args(["-P".as_ref(), cluster.directory("fsx").as_os_str()])
        .arg(mount.join("file"))
        .succeeds();
}
