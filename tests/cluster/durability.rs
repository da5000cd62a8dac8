//! `fsync` means stored.

use std::fs::{self, File};
use std::io::Write;

use crate::harness::{Cluster, KIB, MIB, Mount, Run, assert_holds, blob, write_synced};

/// In the shard's log, in one block, and in several.
const SIZES: [usize; 3] = [100, 200 * KIB, 9 * MIB];

/// Every size in every shard.
fn files() -> impl Iterator<Item = (String, Vec<u8>)> {
    (0..3).flat_map(|shard| SIZES.map(|size| (format!("d{shard}/{size}"), blob(size, shard))))
}

fn fill(mount: &Mount) {
    for (name, bytes) in files() {
        let path = mount.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        write_synced(mount.join("draft"), &bytes);
        fs::rename(mount.join("draft"), &path).unwrap();
        write_synced(path.with_extension("direct"), &bytes);
    }
}

fn check(mount: &Mount) {
    for (name, bytes) in files() {
        assert_holds(mount.join(&name), &bytes);
        assert_holds(mount.join(name).with_extension("direct"), &bytes);
    }
}

fn survives_a_crash(nodes: usize) {
    let cluster = Cluster::up(&format!("--nodes {nodes}"));
    let names: Vec<_> = (1..=nodes).map(|number| format!("n{number}")).collect();
    let mount = cluster.mount();
    fill(&mount);
    names.iter().for_each(|node| cluster.kill(node));
    mount.kill();

    cluster.local("up").succeeds();
    let mount = cluster.mount();
    check(&mount);
    assert_eq!(cluster.holders(&format!("/d0/{}", SIZES[1])), [names]);
    write_synced(mount.join("d1/later"), &blob(MIB, 0));
}

#[test]
fn synced_data_survives_every_node_being_killed() {
    survives_a_crash(3);
}

#[test]
fn a_cluster_of_one_node_keeps_synced_data() {
    survives_a_crash(1);
}

#[test]
fn a_cluster_of_two_nodes_keeps_synced_data_on_both() {
    survives_a_crash(2);
}

#[test]
fn fsync_returns_with_three_copies_on_disk() {
    let cluster = Cluster::up("--nodes 4");
    let mount = cluster.mount();
    write_synced(mount.join("file"), &blob(9 * MIB, 0));
    let holders = cluster.holders("/file");
    assert!(holders.len() >= 3, "{holders:?}");
    assert!(holders.iter().all(|nodes| nodes.len() == 3), "{holders:?}");
    for node in ["n1", "n2", "n3", "n4"] {
        let listed = holders.iter().flatten().filter(|name| *name == node);
        assert_eq!(cluster.block_files(node).len(), listed.count(), "{node}");
    }
}

#[test]
fn synced_data_survives_the_loss_of_a_node() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    fill(&mount);
    cluster.kill("n1");
    check(&cluster.mount());
    write_synced(mount.join("later"), &blob(MIB, 0));
    assert_eq!(cluster.holders("/later"), [["n2", "n3"]]);
    assert_eq!(cluster.status()["health"], "degraded");
}

#[test]
fn an_open_file_carries_on_when_the_whole_cluster_restarts() {
    let cluster = Cluster::up("");
    let (mount, bytes) = (cluster.mount(), blob(2 * MIB, 0));
    let mut file = File::create(mount.join("file")).unwrap();
    file.write_all(&bytes[..MIB]).unwrap();
    cluster.local("down").succeeds();
    cluster.local("up").succeeds();
    file.write_all(&bytes[MIB..]).unwrap();
    file.sync_all().unwrap();
    assert_holds(cluster.mount().join("file"), &bytes);
}
