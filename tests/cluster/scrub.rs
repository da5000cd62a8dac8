//! Damage is found, repaired where it can be, and named where it cannot.

use std::fs;

use crate::harness::{Cluster, MIB, Run, blob, eventually, files_under, write_synced};
use crate::repair::{assert_filled, assert_whole_on, fill, flip_a_byte};

const NODES: [&str; 3] = ["n1", "n2", "n3"];

/// Each block file's bytes, without the header in which copies may differ.
fn stored_bytes(cluster: &Cluster, node: &str) -> Vec<Vec<u8>> {
    let tail = |bytes: Vec<u8>| bytes[bytes.len().min(4096)..].to_vec();
    cluster
        .block_files(node)
        .iter()
        .map(|path| tail(fs::read(path).unwrap_or_default()))
        .collect()
}

#[test]
fn with_every_block_of_one_node_corrupt_reads_are_right_and_a_scrub_restores_it() {
    let cluster = Cluster::up("");
    fill(&cluster.mount());
    let corrupt = || {
        cluster
            .block_files("n2")
            .iter()
            .for_each(|path| flip_a_byte(path))
    };
    corrupt();
    assert_eq!(
        cluster.report("scrub --wait")["damaged_copies"],
        cluster.block_files("n2").len()
    );
    assert!(stored_bytes(&cluster, "n2") == stored_bytes(&cluster, "n1"));

    corrupt();
    assert_filled(&cluster.mount());
    cluster.admin("scrub --wait").succeeds();
    assert!(stored_bytes(&cluster, "n2") == stored_bytes(&cluster, "n1"));
    assert_eq!(cluster.status()["health"], "ok");
}

#[test]
fn the_background_scrub_restores_flipped_and_missing_copies_unasked() {
    let cluster = Cluster::up("--set scrub.interval=2s");
    fill(&cluster.mount());
    let files = cluster.block_files("n3");
    flip_a_byte(&files[0]);
    fs::remove_file(&files[1]).unwrap();
    eventually("the copies are back", || {
        stored_bytes(&cluster, "n3") == stored_bytes(&cluster, "n1")
    });
}

#[test]
fn a_read_that_meets_a_bad_copy_has_it_repaired() {
    let cluster = Cluster::up("");
    fill(&cluster.mount());
    cluster
        .block_files("n1")
        .iter()
        .for_each(|path| flip_a_byte(path));
    assert_filled(&cluster.mount());
    eventually("some copy is sound again", || {
        stored_bytes(&cluster, "n1")
            .iter()
            .zip(stored_bytes(&cluster, "n2"))
            .any(|(ours, sound)| *ours == sound)
    });
}

#[test]
fn fsck_names_the_files_that_have_lost_data() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    fs::create_dir(mount.join("d")).unwrap();
    write_synced(mount.join("d/flipped"), &blob(MIB, 0));
    NODES
        .iter()
        .for_each(|node| flip_a_byte(&cluster.block_files(node)[0]));
    write_synced(mount.join("sound"), &blob(MIB, 1));
    cluster
        .admin("scrub --wait")
        .fails()
        .saying("no sound copy");

    cluster.admin("fsck").fails();
    let report = cluster.report("fsck");
    let paths: Vec<_> = report["problems"]
        .as_array()
        .unwrap()
        .iter()
        .map(|problem| &problem["path"])
        .collect();
    assert_eq!(paths, ["/d/flipped"]);
    assert_eq!(cluster.status()["blocks"]["lost"], 1);

    fs::remove_file(mount.join("d/flipped")).unwrap();
    cluster.wait();
    cluster.admin("fsck").succeeds();
    NODES
        .iter()
        .for_each(|node| fs::remove_file(&cluster.block_files(node)[0]).unwrap());
    assert_eq!(cluster.report("fsck")["problems"][0]["path"], "/sound");
}

#[test]
fn a_node_whose_database_is_corrupt_is_rebuilt_and_keeps_its_blocks() {
    let cluster = Cluster::up("");
    fill(&cluster.mount());
    // A restart turns the write-ahead log into table files.
    cluster.kill("n2");
    cluster.start("n2");
    let files = files_under(&cluster.file("n2/data"));
    let tables: Vec<_> = files
        .iter()
        .filter(|path| path.extension().is_some_and(|ending| ending == "sst"))
        .collect();
    assert!(!tables.is_empty());
    tables.into_iter().for_each(|path| flip_a_byte(path));
    cluster.admin("scrub --wait").succeeds();
    eventually("n2 has set its database aside", || {
        fs::read_to_string(cluster.file("n2/log"))
            .unwrap()
            .contains("setting it aside")
    });
    eventually("the cluster is healthy", || {
        cluster.status()["health"] == "ok"
    });
    assert_whole_on(&cluster, &NODES, 3);
}

#[test]
fn the_only_node_never_sets_its_damaged_database_aside() {
    let cluster = Cluster::up("--nodes 1");
    write_synced(cluster.mount().join("file"), b"precious");
    cluster.kill("n1");
    let files = files_under(&cluster.file("n1/data"));
    let current = files.iter().find(|path| path.ends_with("CURRENT")).unwrap();
    let sound = fs::read(current).unwrap();
    fs::write(current, "garbage").unwrap();
    cluster.local("start").arg("n1").fails().saying("damaged");
    fs::write(current, sound).unwrap();
    cluster.start("n1");
    assert_eq!(fs::read(cluster.mount().join("file")).unwrap(), b"precious");
}
