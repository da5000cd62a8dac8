//! A node dies at each step of a rename from one shard to another.

use std::os::unix::process::ExitStatusExt;
use std::thread;

use crate::checker::assert_kept;
use crate::harness::{KIB, eventually};
use crate::load::Journal;
use crate::rig::{Cluster, Shape};

/// A file's rename is coordinated by the shard that it leaves.
const COORDINATOR: usize = 1;
const PARTICIPANT: usize = 2;
/// A rename misses the crash point if the lead has just passed to another node.
const MAX_TRIES: usize = 10;

#[test]
fn a_rename_leaves_exactly_one_name_wherever_its_coordinator_crashes() {
    let points = [
        "crash-before-poll",
        "crash-before-decide",
        "crash-before-tell",
        "crash-before-forget",
    ];
    crash_at_each(COORDINATOR, points);
}

#[test]
fn a_rename_leaves_exactly_one_name_wherever_its_participant_crashes() {
    let points = [
        "crash-before-prepare",
        "crash-after-prepare",
        "crash-before-finish",
        "crash-after-finish",
    ];
    crash_at_each(PARTICIPANT, points);
}

fn crash_at_each(victim: usize, points: [&'static str; 4]) {
    let mut cluster = Cluster::start(Shape::default());
    for point in points {
        eprintln!("{point}");
        cluster.nodes[victim].switch = Some(point);
        let crashed = (0..MAX_TRIES).any(|number| {
            cluster.until("no transaction is left", |it| {
                it.try_admin("wait --timeout 10")
            });
            cluster.nodes[victim].kill();
            cluster.heal();
            cluster.await_homes();
            rename_through_crash(&mut cluster, victim, &format!("{point}-{number}"))
        });
        assert!(crashed, "no rename reached {point}");
    }
    cluster.nodes[victim].switch = None;
    cluster.nodes[victim].kill();
    cluster.heal();
    cluster.await_homes();
    cluster.try_admin("wait --timeout 120").unwrap();
    cluster.try_admin("fsck").unwrap();
}

/// False if the node did not crash.
fn rename_through_crash(cluster: &mut Cluster, victim: usize, name: &str) -> bool {
    let journal = Journal::new();
    let [mover, witness] = [0, 1].map(|mount| journal.client(cluster, mount));
    let [from, to] = [COORDINATOR, PARTICIPANT].map(|shard| format!("s{shard}/{name}"));
    assert!(mover.create(&from, 1, KIB));
    witness.look_at_rename(&from, &to);
    let renaming = thread::spawn({
        let (mover, from, to) = (mover.clone(), from.clone(), to.clone());
        move || mover.rename(&from, &to, 1)
    });
    // The last steps come after the call has returned.
    eventually("the node has crashed, or the rename is over", || {
        cluster.nodes[victim].exit().is_some()
            || renaming.is_finished() && cluster.try_admin("wait --timeout 0.2").is_ok()
    });

    // The mover is frozen, so that its retry cannot cover up what the shards leave by themselves.
    cluster.mounts[0].freeze();
    witness.look_at_rename(&from, &to);
    cluster.mounts[0].thaw();
    renaming.join().unwrap();
    witness.look_at_rename(&from, &to);
    mover.look_at_rename(&from, &to);
    assert_kept(&journal.history());

    let exit = cluster.nodes[victim].exit();
    exit.inspect(|exit| assert_eq!(exit.signal(), Some(libc::SIGKILL)))
        .is_some()
}
