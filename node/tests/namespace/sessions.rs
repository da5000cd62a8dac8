//! Retries and fences.

use fastrand::Rng;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Kind, LockMode, LockRange};
use rdfs_common::wire::{Caller, FsError, Operation, Position};
use rdfs_node::namespace::{Answer, Applied, Command};

use crate::audit::close_books;
use crate::cluster::{Cluster, caller};
use crate::workload::write;

const SHARD: ShardId = ShardId(1);

fn cluster_with_a_file() -> (Cluster, Ino) {
    let mut cluster = Cluster::new(&mut Rng::with_seed(0));
    let file = cluster.make(SHARD.0, Ino::ROOT, "file", Kind::File);
    (cluster, file.ino)
}

fn append(seed: u64, caller: Caller, ino: Ino) -> Operation {
    let rng = &mut Rng::with_seed(seed);
    Operation::Write(write(rng, caller, ino, 10, Position::Append))
}

#[test]
fn a_retried_batch_gets_its_first_answer_and_changes_nothing() {
    let (mut cluster, ino) = cluster_with_a_file();
    let number = cluster.next_batch();
    let batch = cluster.plan(SHARD, caller(1), number, &[append(1, caller(1), ino)]);
    let first = cluster.apply(SHARD, batch.clone());
    cluster.must(append(2, caller(0), ino));

    let before = cluster.table(SHARD).clone();
    assert_eq!(cluster.apply(SHARD, batch.clone()), first);
    assert!(before == *cluster.table(SHARD));

    cluster.run(caller(1), &[append(3, caller(1), ino)]);
    let outdated = Applied::Answer(Answer::Outdated);
    assert_eq!(cluster.apply(SHARD, batch), outdated);
    assert_eq!(cluster.inodes(SHARD)[0].attr.size, 30);
}

#[test]
fn a_fenced_session_loses_its_locks_and_its_late_writes() {
    let (mut cluster, ino) = cluster_with_a_file();
    let (fenced, rival) = (caller(1), caller(2));
    let lock = [Operation::SetLock {
        ino,
        range: LockRange {
            owner: 1,
            pid: 1,
            start: 0,
            end: u64::MAX,
        },
        mode: Some(LockMode::Exclusive),
    }];
    assert_eq!(cluster.run(fenced, &lock), [Ok(vec![])]);
    assert_eq!(cluster.run(rival, &lock), [Err(FsError::Locked)]);

    let Caller { mount, session } = fenced;
    cluster.apply(SHARD, Command::EndSession { session });
    assert_eq!(cluster.run(rival, &lock), [Ok(vec![])]);
    let late = [append(1, fenced, ino)];
    assert_eq!(cluster.send(SHARD, fenced, &late), Answer::Fenced);

    // The block may have been collected, so not even the mount's next session can commit it.
    let Applied::Session(Some(next)) = cluster.apply(SHARD, Command::OpenSession { mount }) else {
        panic!("the mount got no new session");
    };
    let session = next.id;
    assert_eq!(cluster.send(SHARD, fenced, &late), Answer::Fenced);
    let outcomes = cluster.run(Caller { mount, session }, &late);
    assert_eq!(outcomes, [Err(FsError::Invalid)]);
    assert_eq!(cluster.inodes(SHARD)[0].attr.size, 0);

    cluster.apply(SHARD, Command::EndSession { session });
    close_books(cluster);
}

#[test]
fn a_session_answers_only_to_its_own_mount() {
    let (mut cluster, ino) = cluster_with_a_file();
    let other = Caller {
        mount: caller(2).mount,
        ..caller(1)
    };
    let answer = cluster.send(SHARD, other, &[append(1, other, ino)]);
    assert_eq!(answer, Answer::Fenced);
}
