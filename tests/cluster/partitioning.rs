//! Which shard a new file or directory goes to.

use std::fs;

use serde_json::json;

use crate::harness::{Cluster, Mount, Run};

/// Makes the directories, and returns their shards.
fn make(cluster: &Cluster, mount: &Mount, paths: &str) -> Vec<u64> {
    let make = |path| {
        fs::create_dir_all(mount.join(path)).unwrap();
        cluster.shard_of(&format!("/{path}"))
    };
    paths.split(' ').map(make).collect()
}

#[track_caller]
fn assert_in_turn(shards: &[u64]) {
    let follows = |pair: &[u64]| pair[1] == (pair[0] + 1) % 3;
    assert!(shards.windows(2).all(follows), "{shards:?}");
}

#[test]
fn the_root_deals_its_directories_in_turn_and_they_keep_their_contents() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    let shards = make(&cluster, &mount, "a b c d e f");
    assert_in_turn(&shards);
    assert_eq!(make(&cluster, &mount, "b/x b/y b/y/z"), [shards[1]; 3]);
    fs::write(mount.join("c/file"), "").unwrap();
    assert_eq!(cluster.shard_of("/c/file"), shards[2]);
}

#[test]
fn an_assigned_path_goes_to_its_node_when_it_is_made() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    for rule in ["/p n1", "/p/deep/er n3", "/q n2"] {
        cluster.admin(&format!("shard assign {rule}")).succeeds();
    }
    let paths = "p p/deep p/deep/er p/deep/er/still q";
    assert_eq!(make(&cluster, &mount, paths), [0, 0, 2, 2, 1]);
    fs::remove_dir(mount.join("q")).unwrap();
    assert_eq!(make(&cluster, &mount, "q"), [1]);
}

#[test]
fn assigning_a_directory_that_exists_places_only_what_is_new() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    let old = make(&cluster, &mount, "d/old")[0];
    let new = (old + 1) % 3;
    (cluster.admin("shard assign").arg(mount.join("d")))
        .arg(format!("n{}", new + 1))
        .succeeds();
    assert_eq!(make(&cluster, &mount, "d d/old d/new"), [old, old, new]);
    fs::write(mount.join("d/file"), "x").unwrap();
    assert_eq!(cluster.shard_of("/d/file"), new);
    fs::remove_dir_all(mount.join("d")).unwrap();
    cluster.admin("shard assign /d n9").fails().saying("n9");
}

#[test]
fn a_scattered_directory_deals_its_subdirectories_in_turn() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    make(&cluster, &mount, "early");
    cluster.admin("shard scatter /early").succeeds();
    cluster.admin("shard scatter /late").succeeds();
    assert_in_turn(&make(&cluster, &mount, "early/a early/b early/c early/d"));
    assert_in_turn(&make(&cluster, &mount, "late/a late/b late/c late/d"));
}

#[test]
fn the_table_in_the_cluster_file_is_followed_and_listed() {
    let cluster = Cluster::up("");
    cluster.local("down").succeeds();
    // With their data gone, the nodes found the cluster again from their files.
    for node in ["n1", "n2", "n3"] {
        fs::remove_dir_all(cluster.file(node).join("data")).unwrap();
        let file = cluster.file(node).join("cluster.toml");
        let table = "[partitions]\n\"/a/b\" = \"n3\"\n\"/home\" = \"scatter\"";
        let text = fs::read_to_string(&file).unwrap();
        fs::write(file, text.replace("[partitions]", table)).unwrap();
    }
    cluster.local("up").succeeds();
    let mount = cluster.mount();
    assert_eq!(make(&cluster, &mount, "a/b"), [2]);
    assert_in_turn(&make(&cluster, &mount, "home/a home/b home/c"));

    let list = cluster.report("shard list");
    let rows = list["partitions"].as_array().unwrap();
    assert!(rows.contains(&json!({"path": "/a/b", "rule": "assign", "shard": 2})));
    assert!(rows.contains(&json!({"path": "/home", "rule": "scatter", "shard": null})));
    assert_eq!(list["shards"][2]["home"], "n3");
    assert!(cluster.admin("shard list").succeeds().contains("/a/b"));
}
