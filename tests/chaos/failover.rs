//! What programs keep when a node dies, and what they lose when their mount is fenced.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use crate::checker::assert_kept;
use crate::harness::{KIB, MIB, assert_holds, eventually, write_synced};
use crate::load::Journal;
use crate::rig::{Cluster, Host, Shape};

/// Longer than an election, a lease, and the grace of a file that has lost its name.
const A_WHILE: Duration = Duration::from_secs(4);

fn open(path: &Path) -> File {
    let mut options = File::options();
    options.read(true).write(true).open(path).unwrap()
}

fn try_lock(file: &File) -> Result<(), Errno> {
    flock(file, FlockOperation::NonBlockingLockExclusive)
}

fn errno<T>(result: io::Result<T>) -> Option<Errno> {
    Errno::from_io_error(&result.err()?)
}

#[test]
fn calls_wait_while_two_of_three_nodes_are_dead_and_then_resume() {
    let mut cluster = Cluster::start(Shape::default());
    let journal = Journal::new();
    let [writer, reader] = [0, 1].map(|mount| journal.client(&cluster, mount));
    assert!(writer.create("s0/old", 1, 5 * MIB));
    cluster.nodes[1].kill();
    cluster.nodes[2].kill();
    let files = [("s0/small", KIB), ("s1/large", 5 * MIB), ("s2/small", KIB)];
    let calls = files.map(|(name, length)| {
        let writer = writer.clone();
        thread::spawn(move || writer.create(name, 2, length))
    });
    thread::sleep(A_WHILE);
    assert!(!calls.iter().any(|call| call.is_finished()));

    cluster.nodes[2].run(&cluster.sandbox, &cluster.network);
    assert!(calls.into_iter().all(|call| call.join().unwrap()));
    reader.look("s0/old");
    files.iter().for_each(|(name, _)| reader.look(name));
    assert_kept(&journal.history());
}

#[test]
fn renames_span_shards_whose_leaders_cannot_reach_each_other() {
    let mut cluster = Cluster::start(Shape::default());
    let journal = Journal::new();
    let [mover, witness] = [0, 1].map(|mount| journal.client(&cluster, mount));
    assert!(mover.create("s1/first", 1, KIB));
    (cluster.network).lose_both_ways(Host::Node(1), &[Host::Node(2)], 100);
    for (from, to) in [("s1/first", "s2/second"), ("s2/second", "s1/third")] {
        mover.rename(from, to, 1);
        witness.look_at_rename(from, to);
    }
    assert_kept(&journal.history());
}

#[test]
fn locks_leases_and_open_unlinked_files_survive_their_leaders_death() {
    let mut cluster = Cluster::start(Shape::default());
    let journal = Journal::new();
    let [holder, other] = [0, 1].map(|mount| journal.client(&cluster, mount));
    let [here, there] = [0, 1].map(|mount| cluster.root(mount).path().join("s1"));
    write_synced(here.join("locked"), b"");
    write_synced(here.join("followed"), b"old");
    let (locked, followed) = (open(&here.join("locked")), open(&here.join("followed")));
    let follow = || {
        let mut bytes = [0; 3];
        followed.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    };
    assert_eq!(try_lock(&locked), Ok(()));
    assert_eq!(&follow(), b"old");
    let unlinked = holder.create_and_hold("s1/unlinked", MIB).unwrap();
    assert!(other.remove("s1/unlinked"));
    assert!(other.create("s1/cached", 9, KIB));
    holder.look_at_rename("s1/cached", "s1/renamed");

    cluster.nodes[1].kill();
    assert!(other.rename("s1/cached", "s1/renamed", 9));
    holder.look_at_rename("s1/cached", "s1/renamed");
    let mut writer = open(&there.join("followed"));
    writer.write_all(b"new").unwrap();
    writer.sync_all().unwrap();
    eventually("an open file shows new data", || &follow() == b"new");

    thread::sleep(A_WHILE);
    holder.reread(&unlinked);
    assert_kept(&journal.history());
    let rival = open(&there.join("locked"));
    assert_eq!(try_lock(&rival), Err(Errno::WOULDBLOCK));
    flock(&locked, FlockOperation::Unlock).unwrap();
    assert_eq!(try_lock(&rival), Ok(()));
}

#[test]
fn a_fenced_mount_recovers_and_fails_only_files_whose_writes_or_locks_it_lost() {
    let mut cluster = Cluster::start(Shape::default());
    let [here, there] = [0, 1].map(|mount| cluster.root(mount).path().join("s1"));
    let [mut dirty, mut locked, mut idle] = ["dirty", "locked", "idle"].map(|name| {
        write_synced(here.join(name), b"old");
        open(&here.join(name))
    });
    assert_eq!(try_lock(&locked), Ok(()));
    // The first write makes the kernel ask about privileges, which would wait for the cluster.
    dirty.write_all(b"old").unwrap();
    dirty.sync_all().unwrap();

    cluster.network.isolate(Host::Mount(0));
    let writing = thread::spawn(move || dirty.write_all(b"late").and_then(|()| dirty.sync_all()));
    cluster.await_fence();
    assert_eq!(try_lock(&open(&there.join("locked"))), Ok(()));
    cluster.network.heal();
    cluster.await_sessions(0);

    assert_eq!(errno(writing.join().unwrap()), Some(Errno::IO));
    assert_eq!(errno(locked.write_all(b"late")), Some(Errno::IO));
    idle.write_all(b"new").unwrap();
    idle.sync_all().unwrap();
    assert_holds(there.join("idle"), b"new");
    for name in ["dirty", "locked"] {
        assert_holds(there.join(name), b"old");
        assert_holds(here.join(name), b"old");
        fs::write(here.join(name), b"anew").unwrap();
        assert_holds(there.join(name), b"anew");
    }
}
