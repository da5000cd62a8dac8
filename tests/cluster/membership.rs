//! Nodes that come and go.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::{
    Cluster, KIB, Run, assert_holds, blob, eventually, files_under, write_synced,
};
use crate::repair::{assert_filled, assert_whole_on, fill};

#[test]
fn an_added_node_gets_a_shard_and_its_share_of_the_blocks() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    fill(&mount);
    cluster.admin("node add n4").succeeds();
    assert_whole_on(&cluster, &["n1", "n2", "n3", "n4"], 3);
    let (newcomer, founder) = (
        cluster.block_files("n4").len(),
        cluster.block_files("n1").len(),
    );
    assert!(newcomer * 3 >= founder * 2, "{newcomer} against {founder}");

    cluster.admin("shard assign /new n4").succeeds();
    fs::create_dir(mount.join("new")).unwrap();
    write_synced(mount.join("new/file"), b"new");
    assert_eq!(cluster.shard_of("/new/file"), 3);
    mount.unmount();
    cluster.local("down").succeeds();
    cluster.local("up").succeeds();
    eventually("the newcomer leads its shard again", || {
        cluster.status()["shards"][3]["leader"] == "n4"
    });
    assert_holds(cluster.mount().join("new/file"), b"new");
}

#[test]
fn a_cluster_of_one_grows_to_three_copies_and_three_voters() {
    let cluster = Cluster::up("--nodes 1");
    fill(&cluster.mount());
    cluster.admin("node add n2").succeeds();
    cluster.admin("node add n3").succeeds();
    assert_whole_on(&cluster, &["n1", "n2", "n3"], 3);
    cluster.kill("n1");
    assert_filled(&cluster.mount());

    // Its cluster file names nobody else, yet it must not found a cluster of its own.
    fs::remove_dir_all(cluster.file("n1/data")).unwrap();
    cluster.start("n1");
    assert_whole_on(&cluster, &["n1", "n2", "n3"], 3);
}

#[test]
fn a_drain_resumes_after_every_node_is_killed_and_hands_over_the_only_copies() {
    let cluster = Cluster::up("--nodes 4 --set copies=1 --set repair.rate=100KiB");
    let mount = cluster.mount();
    fill(&mount);
    cluster.admin("node drain n1 --no-wait").succeeds();
    assert_eq!(cluster.node_status("n1")["state"], "draining");
    ["n1", "n2", "n3", "n4"]
        .iter()
        .for_each(|node| cluster.kill(node));
    cluster
        .local("up")
        .args(["--set", "repair.rate=0"])
        .succeeds();
    cluster.admin("node drain n1").succeeds();

    assert_whole_on(&cluster, &["n2", "n3", "n4"], 1);
    assert_filled(&mount);
    assert!(cluster.block_files("n1").is_empty());
    eventually("n1 has left", || cluster.process("n1").is_gone());
    cluster.local("start").arg("n1").finishes();
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 3);
}

#[test]
fn a_node_that_has_just_lost_its_database_hands_over_its_only_copies_when_drained() {
    let cluster = Cluster::up("--nodes 4 --set copies=1");
    fill(&cluster.mount());
    cluster.kill("n4");
    assert!(!cluster.block_files("n4").is_empty());
    let files = files_under(&cluster.file("n4/data"));
    let current = files.iter().find(|path| path.ends_with("CURRENT"));
    fs::write(current.unwrap(), "garbage").unwrap();
    cluster.start("n4");
    cluster.admin("node drain n4").succeeds();
    assert_whole_on(&cluster, &["n1", "n2", "n3"], 1);
}

#[test]
fn a_removed_node_is_rebuilt_at_once() {
    let cluster = Cluster::up("--nodes 4");
    fill(&cluster.mount());
    cluster
        .admin("node remove n1 --yes")
        .fails()
        .saying("node drain n1");
    cluster.kill("n1");
    cluster.admin("node remove n1").fails().saying("--yes");
    cluster.admin("node remove n1 --yes").succeeds();
    assert_whole_on(&cluster, &["n2", "n3", "n4"], 3);
    assert_eq!(cluster.status()["health"], "ok");
}

#[test]
fn a_step_that_would_lose_data_is_refused() {
    let cluster = Cluster::up("--set copies=1");
    fill(&cluster.mount());
    cluster.admin("node drain n2").fails().saying("--yes");
    cluster
        .admin("node drain n9 --yes")
        .fails()
        .saying("no node n9");
    cluster
        .admin("node add n2 127.0.0.1:9")
        .fails()
        .saying("already has n2");
    cluster.kill("n2");
    cluster
        .admin("node drain n2 --yes")
        .fails()
        .saying("is down");
    cluster
        .admin("node remove n2 --yes")
        .fails()
        .saying("only copy");
    cluster.start("n2");
    assert_whole_on(&cluster, &["n1", "n2", "n3"], 1);

    let alone = Cluster::up("--nodes 1");
    alone
        .admin("node drain n1 --yes")
        .fails()
        .saying("last member");
}

#[test]
fn a_cluster_can_be_drained_down_to_one_node_while_it_is_written_to() {
    let cluster = Cluster::up("");
    let (mount, done) = (cluster.mount(), AtomicBool::new(false));
    fill(&mount);
    let path = mount.join("d1/busy");
    let last = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let rounds = (0..).take_while(|_| !done.load(Ordering::Relaxed));
            rounds
                .inspect(|round| write_synced(&path, &blob(100 * KIB, *round)))
                .last()
        });
        let drains = scope.spawn(|| {
            for (node, left) in [("n1", 2), ("n3", 1)] {
                cluster
                    .admin(&format!("node drain {node} --yes --no-wait"))
                    .succeeds();
                eventually("it has left", || {
                    cluster.status()["nodes"].as_array().unwrap().len() == left
                });
            }
        });
        let drained = drains.join();
        done.store(true, Ordering::Relaxed);
        drained.unwrap();
        writer.join().unwrap().unwrap()
    });
    assert_holds(cluster.mount().join("d1/busy"), &blob(100 * KIB, last));
    fs::remove_file(path).unwrap();
    assert_whole_on(&cluster, &["n2"], 1);
}
