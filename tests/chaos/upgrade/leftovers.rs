//! This build takes over what release 1 left behind: unfinished work, and a backup.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::thread;

use rustix::fs::FlockOperation::NonBlockingLockExclusive;
use rustix::fs::{fcntl_lock, flock};
use rustix::io::Errno;

use super::*;
use crate::harness::{KIB, assert_holds, blob, eventually, write_synced};
use crate::rig::{Node, directory};

const NODES: usize = 3;
const FILE_BYTES: usize = 200 * KIB;

pub fn kill_and_upgrade(cluster: &mut Cluster) {
    cluster.nodes.iter_mut().for_each(Node::freeze);
    for node in &mut cluster.nodes {
        node.kill();
        (node.build, node.switch) = (Build::New, None);
    }
    cluster.admin_build = Build::New;
}

pub fn remount_new(cluster: &mut Cluster, mount: usize) {
    cluster.mounts[mount].build = Build::New;
    cluster.remount(mount);
}

#[test]
#[ignore = "needs release 1: run `make test-upgrade`"]
fn locks_and_an_undecided_transaction_survive_a_kill_and_an_upgrade() {
    kill_during_rename_at("crash-before-decide");
}

#[test]
#[ignore = "needs release 1: run `make test-upgrade`"]
fn locks_and_a_decided_transaction_survive_a_kill_and_an_upgrade() {
    kill_during_rename_at("crash-before-tell");
}

fn kill_during_rename_at(point: &'static str) {
    let mut cluster = release_1_cluster(NODES, 2);
    let old = cluster.root(0).path();
    let bytes = blob(FILE_BYTES, 1);
    for name in ["s0/flocked", "s2/fcntl-locked", "s1/from"] {
        write_synced(old.join(name), &bytes);
    }
    order(&cluster, "wait --timeout 120");
    (0..NODES).for_each(|node| cluster.restart(node, Some(point)));
    let open = |root: &std::path::Path| {
        let open = |name| File::options().write(true).open(root.join(name)).unwrap();
        (open("s0/flocked"), open("s2/fcntl-locked"))
    };
    let lock = |(whole, range): &(File, File)| {
        [
            flock(whole, NonBlockingLockExclusive),
            fcntl_lock(range, NonBlockingLockExclusive),
        ]
    };
    let held = open(&old);
    assert_eq!(lock(&held), [Ok(()); 2]);

    // Every node has the crash point, so none can end the transaction that one of them dies in.
    let renaming = thread::spawn(move || fs::rename(old.join("s1/from"), old.join("s2/to")));
    let crash = cluster.until("a node has crashed in the transaction", |cluster| {
        let exit = cluster.nodes.iter_mut().find_map(Node::exit);
        exit.ok_or(format!("nothing reached {point}"))
    });
    assert_eq!(crash.signal(), Some(libc::SIGKILL));
    kill_and_upgrade(&mut cluster);
    if point == "crash-before-decide" {
        assert!(!renaming.is_finished());
    }
    cluster.heal();
    eventually("the rename returns", || renaming.is_finished());
    renaming.join().unwrap().unwrap();

    remount_new(&mut cluster, 1);
    let new = cluster.root(1).path();
    assert!(!new.join("s1/from").try_exists().unwrap());
    assert_holds(new.join("s2/to"), &bytes);
    let wanted = open(&new);
    assert_eq!(lock(&wanted), [Err(Errno::AGAIN); 2]);
    drop(held);
    eventually("the locks are free", || lock(&wanted) == [Ok(()); 2]);
    drop(wanted);

    assert_sound(&cluster);
    assert_nothing_was_rebuilt(&cluster);
    remount_new(&mut cluster, 0);
    finish_upgrade(&mut cluster);
}

#[test]
#[ignore = "needs release 1: run `make test-upgrade`"]
fn a_backup_of_release_1_is_restored() {
    let mut cluster = release_1_cluster(NODES, 1);
    let files = Vec::from_iter((0..30).map(|number| {
        let length = if number % 2 == 0 { FILE_BYTES } else { KIB };
        let name = format!("{}/{number}", directory(number % NODES));
        (name, blob(length, number as u64))
    }));
    for (name, bytes) in &files {
        write_synced(cluster.root(0).path().join(name), bytes);
    }
    cluster.set("tier.code", "2+1");
    for words in [
        "shard spread /s2 --fan-out 4",
        "tier run",
        "tier pin cold /s1 --wait",
        "wait --timeout 120",
    ] {
        order(&cluster, words);
    }
    assert_eq!(report(&cluster, "locate /s1/4")["blocks"][0]["code"], "2+1");
    cluster.mounts[0].stop();
    order(&cluster, "backup save backup");

    kill_and_upgrade(&mut cluster);
    for node in &cluster.nodes {
        fs::remove_dir_all(node.disk.path.join("database")).unwrap();
        order(&cluster, &format!("backup prepare {} --yes", node.config()));
    }
    cluster.heal();
    cluster.until("the backup is restored", |cluster| {
        cluster.try_admin("backup restore backup --yes")
    });
    cluster.until("fsck finds no flaw", |cluster| cluster.try_admin("fsck"));
    remount_new(&mut cluster, 0);
    for (name, bytes) in &files {
        assert_holds(cluster.root(0).path().join(name), bytes);
    }
    cluster.await_sessions(0);
    finish_upgrade(&mut cluster);
    assert_sound(&cluster);
}
