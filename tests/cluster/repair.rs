//! Copies and votes come back after a node or a disk is lost.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rdfs_common::block::{self, Sealed};
use rdfs_common::ids::{BlockId, MountId, ShardId};
use rdfs_common::wire::OpenSession;

use crate::harness::{Cluster, KIB, MIB, Mount, Run, assert_holds, blob, eventually, write_synced};
use crate::requests::Client;

const DIRECTORIES: u64 = 4;
const FILES: u64 = 24;
const FILE_BYTES: usize = 256 * KIB;

fn path_of(file: u64) -> String {
    format!("d{}/f{file}", file % DIRECTORIES)
}

/// Files of one block each in several shards, and one that is kept with its inode.
pub fn fill(mount: &Mount) {
    (0..DIRECTORIES)
        .for_each(|directory| fs::create_dir(mount.join(format!("d{directory}"))).unwrap());
    (0..FILES).for_each(|file| write_synced(mount.join(path_of(file)), &blob(FILE_BYTES, file)));
    write_synced(mount.join("d0/small"), b"small");
}

#[track_caller]
pub fn assert_filled(mount: &Mount) {
    (0..FILES).for_each(|file| assert_holds(mount.join(path_of(file)), &blob(FILE_BYTES, file)));
    assert_holds(mount.join("d0/small"), b"small");
}

/// Each block has just `copies` files on these nodes, and every shard has all its voters there.
#[track_caller]
pub fn assert_whole_on(cluster: &Cluster, nodes: &[&str], copies: usize) {
    cluster.wait();
    let status = cluster.status();
    for shard in status["shards"].as_array().unwrap() {
        let voters = shard["voters"].as_array().unwrap();
        assert_eq!(voters.len(), nodes.len().min(3), "{shard}");
        assert!(
            voters
                .iter()
                .all(|voter| nodes.iter().any(|node| voter == node)),
            "{shard}"
        );
    }
    let files: usize = nodes
        .iter()
        .map(|node| cluster.block_files(node).len())
        .sum();
    assert_eq!(files, FILES as usize * copies, "{status}");
    assert_eq!(
        (&status["blocks"]["degraded"], &status["blocks"]["lost"]),
        (&0.into(), &0.into())
    );
    cluster.admin("fsck").succeeds();
    assert_filled(&cluster.mount());
}

pub fn flip_a_byte(path: &Path) {
    let (file, mut byte) = (
        File::options().read(true).write(true).open(path).unwrap(),
        [0],
    );
    let middle = file.metadata().unwrap().len() / 2;
    file.read_exact_at(&mut byte, middle).unwrap();
    file.write_all_at(&[!byte[0]], middle).unwrap();
}

#[test]
fn a_dead_nodes_blocks_and_votes_are_rebuilt_and_the_surplus_goes_when_it_returns() {
    let cluster = Cluster::up("--nodes 4");
    fill(&cluster.mount());
    cluster.kill("n2");
    cluster.admin("config set repair.after 1s").succeeds();
    assert_whole_on(&cluster, &["n1", "n3", "n4"], 3);
    cluster.admin("config set repair.after 10m").succeeds();
    cluster.start("n2");
    assert_whole_on(&cluster, &["n1", "n2", "n3", "n4"], 3);
    eventually("n2 leads its shard again", || {
        cluster.status()["shards"][1]["leader"] == "n2"
    });
}

#[test]
fn what_was_written_while_a_node_was_away_reaches_it_when_it_returns() {
    let cluster = Cluster::up("");
    cluster.kill("n3");
    fill(&cluster.mount());
    assert_eq!(cluster.status()["blocks"]["degraded"], FILES);
    cluster.start("n3");
    assert_whole_on(&cluster, &["n1", "n2", "n3"], 3);
}

#[test]
fn every_node_in_turn_can_return_with_an_empty_disk() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    fill(&mount);
    for (node, policy) in [("n1", "ring"), ("n2", "optimal"), ("n3", "random")] {
        cluster
            .admin(&format!("config set repair.policy {policy}"))
            .succeeds();
        cluster.kill(node);
        fs::remove_dir_all(cluster.file(node).join("data")).unwrap();
        cluster.start(node);
        assert_whole_on(&cluster, &["n1", "n2", "n3"], 3);
    }
    assert_filled(&mount);
}

#[test]
fn a_node_with_an_empty_disk_does_not_vote_as_if_it_remembered() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    cluster.kill("n3");
    write_synced(mount.join("file"), b"only on n1 and n2");
    mount.unmount();
    cluster.kill("n1");
    cluster.kill("n2");
    fs::remove_dir_all(cluster.file("n2/data")).unwrap();
    cluster.start("n3");
    cluster.start("n2");
    // Together they would be a majority that has never heard of the file.
    cluster
        .admin("wait --timeout 5")
        .fails()
        .saying("no leader");
    cluster.start("n1");
    assert_holds(cluster.mount().join("file"), b"only on n1 and n2");
}

#[test]
fn copies_follow_the_setting_up_and_down_and_keep_to_two_racks() {
    let cluster = Cluster::up("--nodes 4 --racks 2");
    fill(&cluster.mount());
    for copies in [4, 2] {
        cluster
            .admin(&format!("config set copies {copies}"))
            .succeeds();
        assert_whole_on(&cluster, &["n1", "n2", "n3", "n4"], copies);
    }
    for holders in (0..FILES).flat_map(|file| cluster.holders(&format!("/{}", path_of(file)))) {
        assert!(
            holders != ["n1", "n3"] && holders != ["n2", "n4"],
            "{holders:?}"
        );
    }
}

#[test]
fn the_last_sound_copy_is_kept_when_copies_are_reduced() {
    let cluster = Cluster::up("");
    fill(&cluster.mount());
    for (index, node) in ["n1", "n2", "n3"].into_iter().enumerate() {
        let files = cluster.block_files(node);
        files
            .iter()
            .enumerate()
            .filter(|(file, _)| file % 3 != index)
            .for_each(|(_, path)| flip_a_byte(path));
    }
    cluster.admin("config set copies 1").succeeds();
    assert_whole_on(&cluster, &["n1", "n2", "n3"], 1);
}

#[test]
fn blocks_that_a_dead_mount_never_committed_are_collected() {
    let cluster = Cluster::up("");
    let client = Client::new(&cluster, "client.toml");
    let session = client.ask(OpenSession { mount: MountId(7) }).unwrap();
    let id = BlockId {
        shard: ShardId::ROOT,
        incarnation: session.incarnation,
        session: session.id,
        sequence: 0,
    };
    let (sealed, map) = (Sealed::new(id, blob(MIB, 0).into()), client.router.map());
    let chain = Vec::from_iter(map.present_nodes().map(|it| (it.disk, it.address.clone())));
    let storing = block::put(client.router.transport(), &sealed, 0, &chain);
    client.runtime.block_on(storing);
    let copies = || ["n1", "n2", "n3"].map(|node| cluster.block_files(node).len());
    assert_eq!(copies(), [1; 3]);

    cluster.admin("config set mount.fence_after 3s").succeeds();
    eventually("the block is collected", || copies() == [0; 3]);
}

#[test]
fn compaction_frees_mostly_dead_blocks_and_folds_fragments_under_an_open_reader() {
    let cluster = Cluster::up("");
    let (a, b, mut bytes) = (cluster.mount(), cluster.mount(), blob(4 * MIB, 0));
    write_synced(a.join("file"), &bytes);
    let writer = File::options().write(true).open(a.join("file")).unwrap();
    writer.set_len(MIB as u64).unwrap();
    bytes.truncate(MIB);
    let reader = File::open(b.join("file")).unwrap();
    reader.read_exact_at(&mut [0], 0).unwrap();
    cluster.wait();
    assert_eq!(cluster.node_status("n1")["block_bytes"], MIB);
    let mut read = vec![0; MIB];
    reader.read_exact_at(&mut read, 0).unwrap();
    assert!(read == bytes);

    for index in 0..64 {
        let (offset, patch) = (index * 16 * KIB + 5, blob(100, index as u64));
        writer.write_all_at(&patch, offset as u64).unwrap();
        writer.sync_all().unwrap();
        bytes[offset..offset + patch.len()].copy_from_slice(&patch);
    }
    cluster.wait();
    assert_eq!(cluster.holders("/file").len(), 1);
    assert_holds(b.join("file"), &bytes);
    cluster.admin("fsck").succeeds();
}
