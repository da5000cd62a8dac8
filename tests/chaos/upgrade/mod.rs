//! Clusters that release 1 made and ran are upgraded to this build. `make test-upgrade` runs these.

mod leftovers;
mod rolling;
mod undo;

use std::fs;

use serde_json::Value;

use crate::rig::{Build, Cluster, Shape};

fn release_1_cluster(nodes: usize, mounts: usize) -> Cluster {
    let shape = Shape {
        nodes,
        mounts,
        own_disks: false,
        ..Shape::default()
    };
    Cluster::start_of(Build::Release1, shape)
}

#[track_caller]
fn report(cluster: &Cluster, words: &str) -> Value {
    let text = cluster.try_admin(&format!("{words} --json"));
    serde_json::from_str(&text.unwrap_or_else(|failure| panic!("{failure}"))).unwrap()
}

#[track_caller]
fn order(cluster: &Cluster, words: &str) {
    if let Err(failure) = cluster.try_admin(words) {
        panic!("{failure}");
    }
}

fn log_of(cluster: &Cluster, node: usize) -> String {
    let name = &cluster.nodes[node].name;
    fs::read_to_string(cluster.sandbox.path(format!("{name}.log"))).unwrap()
}

#[track_caller]
fn assert_level(cluster: &Cluster, level: u64) {
    let status = cluster.require_all("nodes", |_| true).unwrap();
    assert_eq!(status["level"], level);
    assert_eq!(report(cluster, "upgrade status")["level"], level);
}

/// A mount that has just ended may be listed for a moment longer.
fn finish_upgrade(cluster: &mut Cluster) {
    assert_level(cluster, 1);
    cluster.until("the upgrade is finished", |cluster| {
        cluster.try_admin("upgrade finish --yes")
    });
    assert_level(cluster, 2);
}

/// A node that cannot read its database rebuilds it from the others, which would hide that.
#[track_caller]
fn assert_nothing_was_rebuilt(cluster: &Cluster) {
    for (index, node) in cluster.nodes.iter().enumerate() {
        let (name, log) = (&node.name, log_of(cluster, index));
        let mut entries = fs::read_dir(&node.disk.path).unwrap().flatten();
        let aside = entries.find(|it| it.file_name().to_string_lossy().starts_with("database."));
        assert!(aside.is_none(), "{aside:?}: {log}");
        assert!(!log.contains("starting again"), "{name}: {log}");
    }
}

#[track_caller]
fn assert_sound(cluster: &Cluster) {
    order(cluster, "wait --healthy --timeout 120");
    cluster.scrub().unwrap();
    order(cluster, "fsck");
}
