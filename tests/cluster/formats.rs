//! Data that an earlier build stored opens whole, and what a later one stored is left alone.

use std::fs;

use rdfs_common::config::NodeConfig;
use rdfs_common::identity::Identity;
use rdfs_common::ids::{DiskId, GroupId, ShardId};
use rdfs_node::consensus::force_recover;
use rdfs_node::storage::{DataDir, Database, Owner};

use crate::harness::{Cluster, Run, Sandbox, write_synced};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// In a network namespace of its own, where the ports in the stored map are free.
const OPEN: &str = r#"
    ip link set lo up
    tar --extract --file "$1/$2"
    export RDFS_CONFIG=cluster/admin.toml
    rdfs local up "$PWD/cluster" --mount "$PWD/mount"
    "$1/describe.sh" mount | diff description -
    rdfs locate /b/coded --json | grep '"code": "2+1"'
    rdfs locate /c/twice --json | grep '"copies": 2'
    rdfs scrub --wait
    rdfs fsck
    cp -a mount/a mount/copy
    diff -r mount/a mount/copy
    rdfs local down cluster
"#;

/// The nodes have only their block files.
const RESTORE: &str = r#"
    ip link set lo up
    tar --extract --file "$1/$2"
    export RDFS_CONFIG=cluster/admin.toml
    for node in "$PWD"/cluster/n[123]; do
        rdfs backup prepare "$node/node.toml" --yes
        rdfs node run "$node/node.toml" >"$node/log" 2>&1 &
    done
    until rdfs backup restore backup --yes; do
        ((SECONDS < 120))
        sleep 0.2
    done
    mkdir mount
    rdfs mount cluster/client.toml "$PWD/mount" -o "log=$PWD/mount.log"
    "$1/describe.sh" mount | diff description -
    rdfs fsck
"#;

#[test]
fn a_cluster_in_format_1_opens_whole() {
    run_on("format-1.tar.gz", OPEN);
}

#[test]
fn a_backup_of_release_1_is_restored_whole() {
    run_on("backup-1.tar.gz", RESTORE);
}

fn run_on(fixture: &str, script: &str) {
    let sandbox = Sandbox::new();
    let mut open = sandbox.command("unshare");
    open.args(["--net", "bash", "-euo", "pipefail", "-c", script])
        .arg(sandbox.path("script"));
    open.args([FIXTURES, fixture]).succeeds();
}

/// Changes the database of n1, which is stopped, through RocksDB, so that every checksum holds.
fn edit_database(cluster: &Cluster, edit: impl FnOnce(&Database, DiskId)) {
    let config = NodeConfig::load(cluster.file("n1/node.toml")).unwrap();
    let owner = Owner {
        cluster_id: Identity::load(&config.credentials).unwrap().cluster_id(),
        node: config.id,
        name: config.name,
    };
    let directory = DataDir::open(&config.data, &owner).unwrap();
    edit(&Database::open(&directory).unwrap(), directory.disk());
}

#[track_caller]
fn assert_stops_for_an_upgrade(cluster: &Cluster) {
    let mut run = cluster.rdfs("node run");
    let refused = run
        .arg(cluster.file("n1/node.toml"))
        .fails()
        .saying("upgrade this node");
    assert!(!refused.message.contains("damaged"), "{refused:?}");
    assert!(!refused.message.contains("starting again"), "{refused:?}");
    let unit = include_str!("../../configs/rdfs-node.service");
    assert!(unit.contains(&format!("\nRestartPreventExitStatus={}\n", refused.code)));
    for entry in fs::read_dir(cluster.file("n1/data")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(!name.starts_with("database."), "{name} was set aside");
    }
}

#[test]
fn a_command_of_a_newer_build_stops_the_node_for_an_upgrade() {
    let cluster = Cluster::up("--nodes 1");
    write_synced(cluster.mount().join("file"), b"kept");
    cluster.kill("n1");
    // A time, and then a variant that no build has yet.
    let command = (0u8, 0u8, 1000u32);
    edit_database(&cluster, |database, disk| {
        force_recover(database, GroupId::Shard(ShardId::ROOT), disk, &command).unwrap();
    });
    assert_stops_for_an_upgrade(&cluster);
    assert_stops_for_an_upgrade(&cluster);
}

#[test]
fn a_record_of_a_newer_build_is_not_rebuilt_from_the_other_nodes() {
    let cluster = Cluster::up("");
    let put = |key: &str, value: &[u8]| {
        edit_database(&cluster, |database, _| {
            database.put_local(key, value).unwrap()
        })
    };
    cluster.kill("n1");
    let mut map = Vec::new();
    edit_database(&cluster, |database, _| {
        map = database.get_local("map").unwrap().unwrap()
    });

    // `Some`, of a variant that no build has yet.
    put("outdated", &[1, 100]);
    assert_stops_for_an_upgrade(&cluster);
    put("outdated", &[0]);
    put("map", &[&map[..], &[7]].concat());
    assert_stops_for_an_upgrade(&cluster);
    put("map", &map);
    cluster.start("n1");
}
