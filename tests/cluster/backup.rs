//! Metadata is saved to a file, and shards that have lost every member come back from it.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;

use rdfs_common::config::{ClientConfig, NodeConfig};
use rdfs_common::identity::Identity;
use rdfs_common::router::{RouteError, Router};
use tokio::runtime::Runtime;

use crate::harness::{
    Cluster, KIB, Run, assert_holds, blob, eventually, files_under, write_synced,
};

const BLOCK_BYTES: usize = 100 * KIB;

pub fn backup(cluster: &Cluster, verb: &str, file: &str) -> Command {
    let mut command = cluster.admin(&format!("backup {verb}"));
    command.arg(cluster.path(file));
    command
}

/// They come back with their block files alone.
pub fn lose_databases(cluster: &Cluster, nodes: &[&str]) {
    nodes.iter().for_each(|node| cluster.kill(node));
    for node in nodes {
        fs::remove_dir_all(cluster.file(node).join("data/database")).unwrap();
        backup(
            cluster,
            "prepare --yes",
            &format!("cluster/{node}/node.toml"),
        )
        .succeeds();
    }
    nodes.iter().for_each(|node| launch(cluster, node));
}

/// Starts a node that may never answer.
pub fn spawn(cluster: &Cluster, node: &str) {
    let home = cluster.file(node).display().to_string();
    let script = format!("rdfs node run {home}/node.toml >>{home}/log 2>&1 & echo $! >{home}/pid");
    cluster.shell(&script).succeeds();
}

/// `local start` would wait some seconds for a map that may not come.
pub fn launch(cluster: &Cluster, node: &str) {
    spawn(cluster, node);
    let home = cluster.file(node).display().to_string();
    let config = ClientConfig::load(cluster.file("admin.toml")).unwrap();
    let identity = Identity::load(&config.credentials).unwrap();
    let address = [NodeConfig::load(format!("{home}/node.toml"))
        .unwrap()
        .listen];
    let runtime = Runtime::new().unwrap();
    eventually("the node answers", || {
        let answer = runtime.block_on(Router::connect(&identity, &address));
        matches!(answer, Ok(_) | Err(RouteError::Unfounded(_)))
    });
}

fn block_files(cluster: &Cluster, nodes: &[&str]) -> Vec<PathBuf> {
    nodes
        .iter()
        .flat_map(|node| cluster.block_files(node))
        .collect()
}

#[test]
fn a_cluster_that_loses_every_database_comes_back_twice_from_one_backup() {
    const NODES: &[&str] = &["n1", "n2", "n3"];
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    for seed in 0..3 {
        fs::create_dir(mount.join(format!("d{seed}"))).unwrap();
        write_synced(mount.join(format!("d{seed}/big")), &blob(BLOCK_BYTES, seed));
    }
    // More than one part of a table.
    for seed in 0..20 {
        write_synced(mount.join(format!("d1/small{seed}")), &blob(30 * KIB, seed));
    }
    cluster.wait();
    cluster.admin("config set repair.after 7m").succeeds();
    backup(&cluster, "save", "backup").succeeds();
    let saved = block_files(&cluster, NODES);

    let mut inodes = Vec::new();
    for round in 0..3 {
        let late = mount.join("d1/late");
        write_synced(&late, &blob(BLOCK_BYTES, 100 + round));
        inodes.push(fs::metadata(&late).unwrap().ino());
        if round == 2 {
            break;
        }
        let written = block_files(&cluster, NODES);
        assert_eq!(written.len(), saved.len() + 3 * (round as usize + 1));

        lose_databases(&cluster, NODES);
        backup(&cluster, "restore", "backup")
            .fails()
            .saying("--yes")
            .saying("s ago");
        backup(&cluster, "restore --yes", "backup").succeeds();
        cluster.wait();
        assert_eq!(block_files(&cluster, NODES), written);
        assert!(cluster.status()["warnings"].to_string().contains("fsck"));
        eventually("the mount, which has stayed, sees the old state", || {
            !late.exists()
        });
        for seed in 0..3 {
            assert_holds(mount.join(format!("d{seed}/big")), &blob(BLOCK_BYTES, seed));
        }
        assert_holds(mount.join("d1/small19"), &blob(30 * KIB, 19));
    }
    assert!(inodes.is_sorted_by(|a, b| a < b), "{inodes:?}");
    assert!(
        cluster
            .admin("config get repair.after")
            .succeeds()
            .contains("7m")
    );

    assert!(cluster.admin("fsck").succeeds().contains("deletes again"));
    eventually("the blocks of the lost writes are collected", || {
        cluster.wait();
        block_files(&cluster, NODES).len() == saved.len() + 3
    });
    assert_eq!(cluster.status()["health"], "ok");
    cluster.kill("n2");
    assert_holds(mount.join("d1/late"), &blob(BLOCK_BYTES, 102));
}

#[test]
fn a_lost_shard_comes_back_beside_a_live_one_and_fsck_mends_what_lies_between() {
    // Shard 1 has its voters on n2, n3 and n4, and shard 4 on n5, n6 and n1.
    let cluster = Cluster::up("--nodes 6");
    cluster.admin("shard assign /lost n2").succeeds();
    cluster.admin("shard assign /live n5").succeeds();
    let mount = cluster.mount();
    let at = |path: &str| mount.join(path);
    for directory in ["lost", "live", "live/tree"] {
        fs::create_dir(at(directory)).unwrap();
    }
    write_synced(at("lost/old"), &blob(BLOCK_BYTES, 1));
    write_synced(at("live/tree/leaf"), b"leaf");
    write_synced(at("live/linked"), b"linked");
    write_synced(at("lost/moved"), b"moved");
    backup(&cluster, "save", "backup").succeeds();

    write_synced(at("live/new"), &blob(BLOCK_BYTES, 2));
    write_synced(at("lost/late"), b"late");
    fs::rename(at("lost/late"), at("live/dangling")).unwrap();
    fs::rename(at("lost/moved"), at("live/moved")).unwrap();
    fs::rename(at("live/tree"), at("lost/tree")).unwrap();
    fs::hard_link(at("live/linked"), at("lost/link")).unwrap();
    cluster.wait();
    cluster
        .admin("credential revoke client-ro --yes")
        .succeeds();
    mount.unmount();

    cluster.kill("n4");
    lose_databases(&cluster, &["n2", "n3"]);
    backup(&cluster, "restore --yes", "backup")
        .fails()
        .saying("n4 does not answer");
    backup(&cluster, "restore --yes --lost n4,n5", "backup")
        .fails()
        .saying("n5 answers");
    let plan = backup(&cluster, "restore --yes --lost n4", "backup").succeeds();
    let source = |shard: &str| {
        plan.lines()
            .find(|line| line.starts_with(shard))
            .unwrap_or_default()
    };
    assert!(source("shard 1").contains("the backup"), "{plan}");
    assert!(source("shard 0").contains("the replica on n1"), "{plan}");
    assert_eq!(source("shard 4"), "", "{plan}");
    assert!(
        cluster
            .admin("credential list")
            .succeeds()
            .contains("revoked")
    );

    let problems = cluster.report("fsck")["problems"].to_string();
    assert!(
        problems.contains("/live/dangling") && problems.contains("/live/linked"),
        "{problems}"
    );
    assert!(cluster.status()["warnings"].to_string().contains("fsck"));
    cluster.admin("fsck --repair").fails().saying("--yes");
    cluster.admin("fsck --repair --yes").succeeds();

    let mount = cluster.mount();
    assert_holds(mount.join("lost/old"), &blob(BLOCK_BYTES, 1));
    assert_holds(mount.join("live/new"), &blob(BLOCK_BYTES, 2));
    let names = |path| {
        Vec::from_iter(
            fs::read_dir(mount.join(path))
                .unwrap()
                .map(|it| it.unwrap().path()),
        )
    };
    assert!(!names("live").contains(&mount.join("live/dangling")));
    assert_holds(names("lost+found")[0].join("leaf"), b"leaf");
    assert_eq!(fs::metadata(mount.join("live/linked")).unwrap().nlink(), 1);
    // It has its old name back as well as its new one, and either can go.
    fs::remove_file(mount.join("lost/moved")).unwrap();
    cluster.wait();
    assert_holds(mount.join("live/moved"), b"moved");
    cluster.admin("fsck").succeeds();
}

#[test]
fn nodes_with_blocks_and_no_database_found_no_new_cluster() {
    let cluster = Cluster::up("--nodes 2");
    let mount = cluster.mount();
    write_synced(mount.join("file"), &blob(BLOCK_BYTES, 0));
    mount.unmount();
    backup(&cluster, "save", "backup").succeeds();
    cluster.kill("n1");
    cluster.kill("n2");
    // The founder is a new machine, and nobody has prepared it.
    fs::remove_dir_all(cluster.file("n1/data")).unwrap();
    fs::remove_dir_all(cluster.file("n2/data/database")).unwrap();
    backup(&cluster, "prepare --yes", "cluster/n2/node.toml").succeeds();
    launch(&cluster, "n1");
    launch(&cluster, "n2");
    eventually("n1 says what it waits for", || {
        fs::read_to_string(cluster.file("n1/log"))
            .unwrap()
            .contains("rdfs backup restore")
    });
    backup(&cluster, "restore --yes", "backup").succeeds();
    assert_holds(cluster.mount().join("file"), &blob(BLOCK_BYTES, 0));
}

#[test]
fn a_bad_backup_or_a_live_shard_is_refused() {
    let (cluster, other) = (Cluster::up("--nodes 1"), Cluster::up("--nodes 1"));
    backup(&cluster, "save", "good").succeeds();
    backup(&cluster, "save", "good").succeeds();
    let mode = fs::metadata(cluster.path("good"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
    assert!(
        backup(&cluster, "inspect", "good")
            .succeeds()
            .contains("sound")
    );
    backup(&cluster, "restore --yes", "good")
        .fails()
        .saying("every shard is alive");
    backup(&other, "save", "foreign").succeeds();
    fs::copy(other.path("foreign"), cluster.path("foreign")).unwrap();
    backup(&cluster, "restore --yes", "foreign")
        .fails()
        .saying("another cluster");
    backup(&cluster, "save", "foreign")
        .fails()
        .saying("another file system");
    assert_holds(
        cluster.path("foreign"),
        &fs::read(other.path("foreign")).unwrap(),
    );

    let good = fs::read(cluster.path("good")).unwrap();
    let flipped = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    for (bytes, complaint) in [
        (good[..good.len() - 1].to_vec(), "cut short"),
        (flipped(good.len() - 6), "damaged"),
        (flipped(12), "version 3"),
        (Vec::new(), "not an rdfs backup"),
        (b"my thesis".to_vec(), "not an rdfs backup"),
    ] {
        fs::write(cluster.path("bad"), bytes).unwrap();
        backup(&cluster, "inspect", "bad").fails().saying(complaint);
        backup(&cluster, "restore --yes", "bad")
            .fails()
            .saying(complaint);
    }
    backup(&cluster, "save", "bad")
        .fails()
        .saying("not a backup");
    assert_holds(cluster.path("bad"), b"my thesis");
    backup(&cluster, "save", "nowhere/backup")
        .fails()
        .saying("cannot write");

    let prepare = || backup(&cluster, "prepare --yes", "cluster/n1/node.toml").fails();
    prepare().saying("in use");
    cluster.kill("n1");
    prepare().saying("is sound");
    backup(&cluster, "save", "good").fails();
    assert_holds(cluster.path("good"), &good);
    cluster.start("n1");
    cluster.admin("fsck").succeeds();
}

#[test]
fn fsck_gathers_a_spread_directory_of_which_one_shard_went_back_in_time() {
    let cluster = Cluster::up("--nodes 6");
    cluster.admin("shard assign /d n5").succeeds();
    let mount = cluster.mount();
    fs::create_dir(mount.join("d")).unwrap();
    cluster.admin("shard spread /d --fan-out 4").succeeds();
    let write = |number: u64| {
        write_synced(mount.join(format!("d/{number:03}")), &blob(100, number));
        fs::metadata(mount.join(format!("d/{number:03}")))
            .unwrap()
            .ino()
            >> 52
    };
    let mut kept = Vec::from_iter((0..120).step_by(3).inspect(|number| _ = write(*number)));
    cluster.wait();
    backup(&cluster, "save", "backup").succeeds();
    let late = Vec::from_iter((1..120).step_by(3).filter(|number| write(*number) != 1));
    cluster.wait();
    mount.unmount();
    lose_databases(&cluster, &["n2", "n3", "n4"]);
    backup(&cluster, "restore --yes", "backup").succeeds();

    assert!(
        cluster.report("fsck")["problems"]
            .to_string()
            .contains("disagree on its tree")
    );
    cluster.admin("fsck --repair --yes").succeeds();
    cluster.wait();
    cluster.admin("fsck").succeeds();
    let mount = cluster.mount();
    let files = [
        files_under(&mount.join("d")),
        files_under(&mount.join("lost+found")),
    ]
    .concat();
    let contents = Vec::from_iter(files.iter().map(|file| fs::read(file).unwrap()));
    // An entry that had moved into the lost history leaves its file in /lost+found.
    kept.extend(late);
    assert!(
        kept.iter()
            .all(|number| contents.contains(&blob(100, *number)))
    );
    assert!(files_under(&mount.join("d")).len() > 40);
    cluster.admin("shard spread /d").succeeds();
}
