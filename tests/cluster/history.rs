//! Disks that come back from the past, or are not there at all.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use rocksdb::{DB, IteratorMode, Options};

use crate::backup::{backup, launch, lose_databases, spawn};
use crate::harness::{
    Cluster, KIB, Run, assert_holds, blob, eventually, files_under, write_synced,
};

const NODES: [&str; 3] = ["n1", "n2", "n3"];
const BLOCK_BYTES: usize = 100 * KIB;

fn log(cluster: &Cluster, node: &str) -> String {
    fs::read_to_string(cluster.file(node).join("log")).unwrap()
}

#[track_caller]
fn await_log(cluster: &Cluster, node: &str, words: &str) {
    eventually(&format!("{node} logs {words:?}"), || {
        log(cluster, node).contains(words)
    });
}

fn rename(cluster: &Cluster, node: &str, from: &str, to: &str) {
    let home = cluster.file(node);
    fs::rename(home.join(from), home.join(to)).unwrap();
}

fn take_image(cluster: &Cluster, node: &str) {
    let home = cluster.file(node);
    let mut copy = cluster.command("cp");
    (copy.arg("-a").args([home.join("data"), home.join("image")])).succeeds();
}

fn put_back(cluster: &Cluster, node: &str, name: &str) {
    fs::remove_dir_all(cluster.file(node).join("data")).unwrap();
    rename(cluster, node, name, "data");
}

fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

#[track_caller]
fn await_health(cluster: &Cluster) {
    eventually("the cluster is healthy", || {
        let status = cluster.status();
        status["health"] == "ok" && status["pending"] == 0
    });
}

#[track_caller]
fn assert_replicas_agree(cluster: &Cluster) {
    let report = cluster.report("scrub --wait");
    assert!(report["compared_replicas"].as_u64() > Some(0), "{report}");
    for list in [
        "differing_replicas",
        "undecided_groups",
        "uncompared_groups",
    ] {
        assert_eq!(report[list].as_array().unwrap().len(), 0, "{report}");
    }
}

#[test]
fn a_disk_from_before_a_recovery_is_rebuilt_and_keeps_its_blocks() {
    let cluster = Cluster::up("--nodes 4");
    cluster.admin("shard assign /a n1").succeeds();
    let mount = cluster.mount();
    fs::create_dir(mount.join("a")).unwrap();
    write_synced(mount.join("a/first"), &blob(BLOCK_BYTES, 0));
    cluster.wait();
    let blocks = cluster.block_files("n1");
    cluster.kill("n3");
    write_synced(mount.join("a/lost"), &blob(BLOCK_BYTES, 1));
    let all_blocks = cluster.block_files("n1").len();
    mount.unmount();

    cluster.kill("n1");
    cluster.kill("n2");
    rename(&cluster, "n1", "data", "real");
    cluster.start("n1");
    cluster.start("n3");
    cluster.admin("recover --yes --lost n2").succeeds();
    let mount = cluster.mount();
    write_synced(mount.join("a/after"), b"after");
    cluster.wait();

    cluster.kill("n1");
    put_back(&cluster, "n1", "real");
    // Together they would be a majority of the old history.
    spawn(&cluster, "n2");
    spawn(&cluster, "n1");
    await_log(&cluster, "n2", "has been removed");
    await_log(&cluster, "n1", "before a recovery");
    await_health(&cluster);
    assert_eq!(names(&cluster.mount().join("a")), ["after", "first"]);
    assert!(!blocks.is_empty() && blocks.iter().all(|file| file.exists()));
    assert!(cluster.file("n1/data/database.old").exists());
    cluster.admin("fsck").succeeds();
    eventually("the lost file's block is collected", || {
        cluster.block_files("n1") == blocks
    });
    let kept = files_under(&cluster.file("n1/data/blocks.old"));
    assert_eq!((kept.len(), all_blocks), (2, 2));
    assert!(
        cluster.status()["warnings"]
            .to_string()
            .contains("blocks.old")
    );
    assert_replicas_agree(&cluster);
}

#[test]
fn a_disk_that_was_rolled_back_does_not_vote_and_is_rebuilt() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    cluster.kill("n2");
    take_image(&cluster, "n2");
    cluster.start("n2");
    await_health(&cluster);
    // n2 cannot have been compared before it had greeted the others.
    assert_replicas_agree(&cluster);
    cluster.kill("n3");
    write_synced(mount.join("file"), b"only n1 and n2 know");
    mount.unmount();
    cluster.kill("n1");
    cluster.kill("n2");

    // n2 and n3 are a majority, and neither has the file.
    put_back(&cluster, "n2", "image");
    cluster.start("n3");
    spawn(&cluster, "n2");
    await_log(&cluster, "n2", "older copy");
    assert!(!cluster.file("n2/data/database.old").exists());
    cluster.start("n1");
    await_health(&cluster);
    let mount = cluster.mount();
    assert_holds(mount.join("file"), b"only n1 and n2 know");

    // An image of a running node, with no restart to tell it by.
    cluster.pause("n3");
    take_image(&cluster, "n3");
    cluster.resume("n3");
    await_health(&cluster);
    write_synced(mount.join("late"), &blob(BLOCK_BYTES, 1));
    assert_replicas_agree(&cluster);
    cluster.kill("n3");
    put_back(&cluster, "n3", "image");
    spawn(&cluster, "n3");
    await_log(&cluster, "n3", "older copy");
    await_health(&cluster);
    assert_eq!(cluster.block_files("n3").len(), 1);
}

#[test]
fn an_image_from_when_its_node_was_the_only_one_is_rebuilt() {
    let cluster = Cluster::up("--nodes 1");
    cluster.kill("n1");
    take_image(&cluster, "n1");
    cluster.start("n1");
    cluster.admin("node add n2").succeeds();
    cluster.admin("node add n3").succeeds();
    await_health(&cluster);
    let mount = cluster.mount();
    write_synced(mount.join("file"), &blob(BLOCK_BYTES, 0));
    mount.unmount();

    cluster.kill("n1");
    put_back(&cluster, "n1", "image");
    spawn(&cluster, "n1");
    await_log(&cluster, "n1", "older copy");
    await_health(&cluster);
    assert_holds(cluster.mount().join("file"), &blob(BLOCK_BYTES, 0));
    assert_replicas_agree(&cluster);
}

#[test]
fn a_rolled_back_disk_that_the_others_need_waits_for_the_operator() {
    let cluster = Cluster::up("--nodes 2");
    let prepare = |flags| {
        backup(
            &cluster,
            &format!("prepare --yes {flags}"),
            "cluster/n2/node.toml",
        )
    };
    for choice in ["--keep", "--discard"] {
        cluster.kill("n2");
        prepare("--keep").fails().saying("is not");
        take_image(&cluster, "n2");
        cluster.start("n2");
        let mount = cluster.mount();
        write_synced(mount.join(choice), b"kept by n1");
        mount.unmount();
        cluster.kill("n2");
        put_back(&cluster, "n2", "image");
        fs::write(cluster.file("n2/log"), "").unwrap();
        spawn(&cluster, "n2");
        await_log(&cluster, "n2", "waiting for the other nodes");
        cluster.kill("n2");
        prepare("").fails().saying("older copy");
        prepare(choice).succeeds();
        launch(&cluster, "n2");
        if choice == "--discard" {
            cluster.admin("recover --yes").succeeds();
        }
        await_health(&cluster);
        assert_holds(cluster.mount().join(choice), b"kept by n1");
    }
}

#[test]
fn a_scrub_finds_and_replaces_a_replica_that_differs() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    write_synced(mount.join("victim"), b"precious");
    mount.unmount();
    let lose_the_name = |node: &str, name: &[u8]| {
        cluster.kill(node);
        let path = cluster.file(node).join("data/database");
        let database = DB::open_cf(&Options::default(), path, ["log"]).unwrap();
        let keys = database
            .iterator(IteratorMode::Start)
            .map(|row| row.unwrap().0);
        let keys = Vec::from_iter(keys.filter(|key| key.ends_with(name)));
        assert!(!keys.is_empty());
        keys.iter().for_each(|key| database.delete(key).unwrap());
        drop(database);
        cluster.start(node);
        await_health(&cluster);
    };
    // A follower, and then the leader.
    for node in ["n2", "n1"] {
        assert_replicas_agree(&cluster);
        lose_the_name(node, b"victim");
        let report = cluster.report("scrub --wait");
        assert_eq!(report["differing_replicas"][0]["node"], node, "{report}");
        let kept = cluster.file(node).join("data/database.diverged");
        let warnings = || cluster.status()["warnings"].to_string();
        eventually("status tells of it", || warnings().contains("differed"));
        await_health(&cluster);
        assert_holds(cluster.mount().join("victim"), b"precious");
        fs::remove_dir_all(kept).unwrap();
        eventually("the warning goes", || !warnings().contains("differed"));
    }

    assert_replicas_agree(&cluster);
    lose_the_name("n2", b"victim");
    cluster.kill("n3");
    (cluster.admin("scrub --wait").fails()).saying("no majority agrees");
    assert!(cluster.status()["warnings"].to_string().contains("differ"));
    assert!(!cluster.file("n2/data/database.diverged").exists());

    // A restart hides nothing, and the third replica settles it.
    let is_undecided = || {
        cluster.status()["warnings"]
            .to_string()
            .contains("no majority")
    };
    cluster.local("down").succeeds();
    cluster.local("up").succeeds();
    assert!(is_undecided());
    eventually("a scrub decides", || {
        cluster.admin("scrub --wait").finishes();
        !is_undecided()
    });
}

#[test]
fn a_shard_made_after_a_restore_reuses_no_number() {
    let cluster = Cluster::up("--set mount.fence_after=4s");
    let mount = cluster.mount();
    let make_on_a_new_node = |directory: &str| {
        cluster.admin("node add n4").succeeds();
        cluster
            .admin(&format!("shard assign /{directory} n4"))
            .succeeds();
        let mount = cluster.mount();
        fs::create_dir(mount.join(directory)).unwrap();
        write_synced(mount.join(directory).join("f"), &blob(BLOCK_BYTES, 1));
        let number = fs::metadata(mount.join(directory).join("f")).unwrap().ino();
        mount.unmount();
        let files = cluster.block_files("n4");
        (number, files[0].file_name().unwrap().to_owned())
    };
    backup(&cluster, "save", "backup").succeeds();
    let old = make_on_a_new_node("old");
    let mut descriptor = File::options()
        .write(true)
        .open(mount.join("old/f"))
        .unwrap();
    cluster.kill("n4");
    fs::remove_dir_all(cluster.file("n4")).unwrap();
    lose_databases(&cluster, &NODES);
    backup(&cluster, "restore --yes", "backup").succeeds();
    cluster.admin("fsck").succeeds();

    let new = make_on_a_new_node("new");
    assert!(old.0 != new.0 && old.1 != new.1, "{old:?} and {new:?}");
    let late = descriptor
        .write_all(b"late")
        .and_then(|()| descriptor.sync_all());
    assert!(late.is_err());
    drop(descriptor);
    assert_holds(mount.join("new/f"), &blob(BLOCK_BYTES, 1));
    assert!(!cluster.status()["warnings"].to_string().contains("fsck"));
}

#[test]
fn a_real_disk_outlives_a_cluster_that_was_founded_while_it_was_away() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    write_synced(mount.join("file"), &blob(BLOCK_BYTES, 0));
    mount.unmount();
    for node in NODES {
        cluster.kill(node);
        rename(&cluster, node, "data", "real");
    }
    cluster.local("up").succeeds();
    cluster.admin("config set repair.after 7m").succeeds();

    // The new cluster serves without n2, but has nothing to rebuild a damaged database from.
    cluster.kill("n2");
    put_back(&cluster, "n2", "real");
    cluster.admin("config set repair.after 8m").succeeds();
    cluster.wait();
    let current = cluster.file("n2/data/database/CURRENT");
    let sound = fs::read(&current).unwrap();
    fs::write(&current, "damage").unwrap();
    spawn(&cluster, "n2");
    eventually("n2 judges its database", || {
        let log = log(&cluster, "n2");
        assert!(!log.contains("setting it aside"), "{log}");
        log.contains("waiting for the other nodes")
    });
    cluster.kill("n2");
    fs::write(current, sound).unwrap();

    spawn(&cluster, "n2");
    await_log(&cluster, "n2", "Keep every data directory");
    assert!(!log(&cluster, "n2").contains("empty"));
    for node in ["n1", "n3"] {
        cluster.kill(node);
        put_back(&cluster, node, "real");
    }
    cluster.local("up").succeeds();
    assert_holds(cluster.mount().join("file"), &blob(BLOCK_BYTES, 0));
}

#[test]
fn a_node_whose_disk_is_not_mounted_refuses_and_says_how_to_go_on() {
    let cluster = Cluster::up("");
    let data = cluster.file("n3/data");
    let on_data = |command: &str| {
        cluster
            .shell(&format!("{command} {}", data.display()))
            .succeeds()
    };
    let start = || {
        let mut command = cluster.local("start");
        command.arg("n3");
        command
    };
    cluster.kill("n3");
    // The second time it is a replacement.
    for _ in 0..2 {
        on_data("mount -t tmpfs -o size=256m disk");
        start().succeeds();
        cluster.kill("n3");
        on_data("umount --lazy");
        on_data("rm -r");
        fs::create_dir(&data).unwrap();
        start()
            .fails()
            .saying("mount that disk")
            .saying("n3.mount-point");
        backup(&cluster, "prepare --yes", "cluster/n3/node.toml")
            .fails()
            .saying("mount that disk");
        assert!(names(&data).is_empty());
    }
    fs::remove_file(cluster.file("n3/n3.mount-point")).unwrap();
    start().succeeds();
    await_health(&cluster);
}

#[test]
fn a_database_with_an_unreadable_sector_is_rebuilt_even_if_its_seeds_are_gone() {
    let (cluster, disk) = (Cluster::up(""), Cluster::up("--nodes 1"));
    let mount = cluster.mount();
    for seed in 0..20 {
        write_synced(mount.join(format!("small{seed}")), &blob(30 * KIB, seed));
    }
    assert_replicas_agree(&cluster);
    cluster.kill("n2");

    // A damaged file of another cluster gives EIO for one part, just as a bad sector does.
    let files = files_under(&cluster.file("n2/data/database"));
    let tables = files
        .iter()
        .filter(|it| it.extension().is_some_and(|it| it == "sst"));
    let table = tables
        .max_by_key(|it| fs::metadata(it).unwrap().len())
        .unwrap();
    write_synced(disk.mount().join("table"), &fs::read(table).unwrap());
    let block = &disk.block_files("n1")[0];
    let mut bytes = fs::read(block).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(block, bytes).unwrap();
    let bad_disk = disk.mount();
    fs::remove_file(table).unwrap();
    symlink(bad_disk.join("table"), table).unwrap();
    let config = fs::read_to_string(cluster.file("n2/node.toml")).unwrap();
    let own = &cluster.node_status("n2")["address"];
    fs::write(
        cluster.file("n2/node.toml"),
        format!("seeds = [{own}]\n{config}"),
    )
    .unwrap();

    spawn(&cluster, "n2");
    eventually("n2 sets its database aside", || {
        cluster.admin("scrub").finishes();
        log(&cluster, "n2").contains("setting it aside")
    });
    assert!(log(&cluster, "n2").contains("Input/output error"));
    await_health(&cluster);
    assert_replicas_agree(&cluster);
}
