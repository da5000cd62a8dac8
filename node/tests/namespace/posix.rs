//! One operation at a time: the shards must be indistinguishable from one tree.

use fastrand::Rng;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Kind;
use rdfs_common::limits::MAX_PIECES_PER_WRITE;
use rdfs_common::wire::{FsError, Operation, Position};

use crate::audit::close_books;
use crate::cluster::{Cluster, MOUNTS, SHARDS, caller};
use crate::for_each_seed;
use crate::referee::Referee;
use crate::workload::{Workload, write};

fn compare_with_model(seeds: u64, cradle: Option<ShardId>) {
    let mut refusals = Vec::new();
    for_each_seed(seeds, |rng| {
        let (mut cluster, mut referee) = (Cluster::new(rng), Referee::new(true));
        cluster.cradle = cradle;
        // A batch that waits meets a tree that has changed since its mount looked.
        let mut waiting = Vec::new();
        for _ in 0..200 {
            let (caller, model) = (caller(rng.u64(..MOUNTS)), &referee.model);
            let count = rng.usize(1..4);
            let mut workload = Workload { rng, model, caller };
            let operations: Vec<Operation> = (0..count).map(|_| workload.any()).collect();
            waiting.push((caller, operations));
            while !waiting.is_empty() && rng.u8(..3) > 0 {
                let (caller, operations) = waiting.swap_remove(rng.usize(..waiting.len()));
                cluster.run(caller, &operations);
            }
            if rng.u8(..4) == 0 {
                cluster.reclaim(ShardId(rng.u16(..SHARDS)));
            }
            referee.review(&cluster);
        }
        refusals.extend(referee.refusals);
        close_books(cluster);
    });
    for error in [
        FsError::NotFound,
        FsError::Exists,
        FsError::NotDirectory,
        FsError::IsDirectory,
        FsError::NotEmpty,
        FsError::Invalid,
        FsError::NotPermitted,
        FsError::NoAttribute,
        FsError::Locked,
        FsError::Gone,
        FsError::Changed,
    ] {
        assert!(refusals.contains(&error), "no run met {error:?}");
    }
}

#[test]
fn shards_are_invisible() {
    compare_with_model(48, None);
}

#[test]
fn a_single_shard_is_a_posix_tree() {
    compare_with_model(16, Some(ShardId::ROOT));
}

#[test]
fn a_file_of_more_extents_than_one_command_handles_is_read_punched_and_reclaimed_whole() {
    let rng = &mut Rng::with_seed(0);
    let (mut cluster, mut referee) = (Cluster::new(rng), Referee::new(true));
    let ino = cluster.make(1, Ino::ROOT, "file", Kind::File).ino;
    let pieces = MAX_PIECES_PER_WRITE as u64;
    for block in 0..8 {
        let scattered = (0..pieces).map(|piece| (2 * (block * pieces + piece), 1));
        let position = Position::Pieces(scattered.collect());
        let write = write(rng, caller(0), ino, pieces as u32, position);
        cluster.must(Operation::Write(write));
    }
    referee.review(&cluster);
    cluster.must(Operation::Allocate {
        ino,
        offset: 101,
        length: 6000,
        punch: true,
        keep_size: true,
    });
    referee.review(&cluster);
    close_books(cluster);
}
