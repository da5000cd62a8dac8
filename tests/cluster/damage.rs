//! Never wrong bytes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::{Cluster, MIB, assert_holds, blob, write_synced};

const NODES: [&str; 3] = ["n1", "n2", "n3"];

fn with_one_block() -> (Cluster, Vec<u8>) {
    let (cluster, bytes) = (Cluster::up(""), blob(MIB, 0));
    write_synced(cluster.mount().join("file"), &bytes);
    (cluster, bytes)
}

fn flip_a_byte(cluster: &Cluster, node: &str) {
    for path in cluster.block_files(node) {
        let mut bytes = fs::read(&path).unwrap();
        bytes[MIB / 2] ^= 1;
        fs::write(path, bytes).unwrap();
    }
}

#[test]
fn a_copy_with_a_flipped_byte_is_skipped() {
    // Whichever copy a reader prefers, it is a bad one in some round.
    for good in NODES {
        let (cluster, bytes) = with_one_block();
        (NODES.iter().filter(|node| **node != good)).for_each(|node| flip_a_byte(&cluster, node));
        assert_holds(cluster.mount().join("file"), &bytes);
    }
}

#[test]
fn a_copy_that_is_missing_or_cut_short_is_skipped() {
    let (cluster, bytes) = with_one_block();
    fs::remove_file(&cluster.block_files("n1")[0]).unwrap();
    let cut = File::options()
        .write(true)
        .open(&cluster.block_files("n2")[0]);
    cut.unwrap().set_len(5000).unwrap();
    assert_holds(cluster.mount().join("file"), &bytes);
}

#[test]
fn with_no_good_copy_a_read_gets_eio() {
    let (cluster, bytes) = with_one_block();
    NODES.iter().for_each(|node| flip_a_byte(&cluster, node));
    let path = cluster.mount().join("file");
    assert_eq!(fs::read(&path).unwrap_err().raw_os_error(), Some(libc::EIO));

    let mut start = [0; 4096];
    (File::open(&path).unwrap().read_exact_at(&mut start, 0)).unwrap();
    assert_eq!(start, bytes[..start.len()]);
    write_synced(&path, &bytes);
    assert_holds(cluster.mount().join("file"), &bytes);
}
