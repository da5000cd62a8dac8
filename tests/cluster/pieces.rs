//! Files of very many pieces, which no one command may take apart.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rdfs_common::wire::{AttrChange, Batch, Operation};
use rustix::fs::{FallocateFlags, fallocate};

use crate::harness::{Cluster, Mount, Run, assert_holds, blob, eventually};
use crate::requests::Client;

const PIECES: usize = 7000;
const STRIDE: usize = 64;
/// A command removes at most 2,048 pieces.
const LEAST_COMMANDS: u64 = 4;

/// Returns the file, still open, and its bytes.
fn scatter(path: &Path) -> (File, Vec<u8>) {
    let mut options = OpenOptions::new();
    let file = options.write(true).create(true).open(path).unwrap();
    let mut bytes = Vec::new();
    for piece in 0..PIECES {
        bytes.resize(piece * STRIDE, 0);
        bytes.extend(blob(16, piece as u64));
        let offset = piece * STRIDE;
        file.write_all_at(&bytes[offset..], offset as u64).unwrap();
    }
    file.sync_all().unwrap();
    (file, bytes)
}

#[test]
fn many_pieces_are_truncated_punched_and_overwritten_in_steps_and_only_once() {
    change_many_pieces(&Cluster::up("--nodes 1"));
}

#[test]
fn many_pieces_are_changed_in_steps_at_level_1_too() {
    change_many_pieces(&Cluster::up_at_level_1("--nodes 1"));
}

#[test]
fn a_large_truncation_is_finished_by_the_next_leader_and_never_seen_half_done() {
    let cluster = Cluster::up_with_fault("--nodes 1", "crash-during-edit");
    let mount = cluster.mount();
    let (file, bytes) = scatter(&mount.join("file"));
    std::thread::scope(|scope| {
        let cut = scope.spawn(|| file.set_len(1000).unwrap());
        eventually("the node dies after one step", || {
            cluster.process("n1").is_gone()
        });
        cluster.start("n1");
        assert_holds(cluster.mount().join("file"), &bytes[..1000]);
        cut.join().unwrap();
    });
    cluster.admin("fsck").succeeds();
}

fn change_many_pieces(cluster: &Cluster) {
    let (mount, other) = (cluster.mount(), cluster.mount());
    let client = Client::new(cluster, "client.toml");
    let attr_of = |path: &str| {
        let resolving = client.router.resolve(path.as_bytes());
        client.runtime.block_on(resolving).unwrap()
    };
    // Only here does the mount claim the files that it makes.
    std::fs::create_dir(mount.join("d")).unwrap();
    let check = |path: &str, change: &dyn Fn(&File, &mut Vec<u8>)| {
        let (file, mut bytes) = scatter(&mount.join(path));
        let before = attr_of(path).version;
        change(&file, &mut bytes);
        file.sync_all().unwrap();
        let commands = attr_of(path).version - before;
        assert!(commands >= LEAST_COMMANDS, "{path} took {commands}");
        assert_holds(other.join(path), &bytes);
        assert_holds(mount.join(path), &bytes);
    };
    check("d/truncated", &|file, bytes| {
        file.set_len(1000).unwrap();
        bytes.truncate(1000);
    });
    check("d/reopened", &|_, bytes| {
        File::create(mount.join("d/reopened")).unwrap();
        bytes.clear();
    });
    let middle = 1000..(PIECES - 10) * STRIDE + 8;
    let (offset, length) = (middle.start as u64, middle.len());
    check("d/punched", &|file, bytes| {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(file, punch, offset, length as u64).unwrap();
        bytes[middle.clone()].fill(0);
    });
    check("d/overwritten", &|file, bytes| {
        file.write_all_at(&blob(length, 1), offset).unwrap();
        bytes[middle.clone()].copy_from_slice(&blob(length, 1));
    });

    let truncate = Operation::SetAttr {
        ino: attr_of("d/reopened").ino,
        change: AttrChange {
            size: Some(0),
            ..AttrChange::default()
        },
    };
    let batch = Batch {
        caller: client.caller(),
        number: 1,
        operations: vec![truncate.into()],
    };
    assert!(client.ask(batch.clone()).unwrap()[0].is_ok());
    let (_, written_since) = scatter(&mount.join("d/reopened"));
    assert!(client.ask(batch).unwrap()[0].is_ok());
    assert_holds(other.join("d/reopened"), &written_since);
    cluster.admin("fsck").succeeds();
}

#[test]
fn a_file_that_two_mounts_truncate_at_once_never_grows() {
    // Only at level 1 can the steps of two truncations meet.
    let cluster = Cluster::up_at_level_1("--nodes 1");
    let mounts = [cluster.mount(), cluster.mount()];
    let client = Client::new(&cluster, "client.toml");
    let size = || {
        let resolving = client.router.resolve(b"file");
        client.runtime.block_on(resolving).unwrap().size
    };
    for _ in 0..3 {
        scatter(&mounts[0].join("file"));
        let open = |mount: &Mount| File::options().write(true).open(mount.join("file"));
        let files = mounts.each_ref().map(|mount| open(mount).unwrap());
        let mut sizes = vec![size()];
        std::thread::scope(|scope| {
            let cuts = (files.each_ref()).map(|file| scope.spawn(|| file.set_len(0).unwrap()));
            while !cuts.iter().all(|cut| cut.is_finished()) {
                sizes.push(size());
            }
        });
        sizes.dedup();
        assert!(
            sizes.is_sorted_by(|before, after| before > after),
            "{sizes:?}"
        );
        assert_eq!(size(), 0);
    }
}
