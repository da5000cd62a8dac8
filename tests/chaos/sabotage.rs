//! The checker can fail. Each story is told twice: with sound nodes, and with broken ones.

use crate::checker::{Breach, assert_kept, breaches};
use crate::harness::{KIB, MIB};
use crate::history::{Fate, History};
use crate::load::Journal;
use crate::rig::{Cluster, Disk, Host, Node, Shape};

fn cluster_with(switch: Option<&'static str>) -> Cluster {
    Cluster::start(Shape {
        switch,
        ..Shape::default()
    })
}

fn power_fails_after_fsync(switch: Option<&'static str>) -> History {
    let mut cluster = cluster_with(None);
    // Ext4 has one journal, so on a shared disk the database's sync would store a block's name too.
    let move_blocks_out = |node: &mut Node| {
        node.kill();
        node.switch = switch;
        node.disk.move_blocks_out()
    };
    let block_disks: Vec<Disk> = cluster.nodes.iter_mut().map(move_blocks_out).collect();
    cluster.heal();
    cluster.await_homes();
    // Even nodes that never sync must come back as a cluster.
    cluster.nodes.iter().for_each(|node| node.disk.sync());
    let journal = Journal::new();
    let client = journal.client(&cluster, 0);
    // Likewise each block's sync stores the names before it, so only the last one's is at stake.
    let files = [
        ("s0/small", KIB),
        ("s1/large", 5 * MIB),
        ("s2/one-block", MIB),
        ("s2/last", KIB),
    ];
    for (name, length) in files {
        assert!(client.create(name, journal.fresh_number(), length));
    }
    cluster.cut_power(&[0, 1, 2]);
    block_disks.iter().for_each(Disk::lose_power);
    cluster.mounts.iter_mut().for_each(|mount| mount.kill());
    cluster.heal();
    cluster.await_homes();
    // The dead mount may have had the files to itself.
    cluster.set("mount.fence_after", "3s");
    cluster.start_mount(0);
    files.iter().for_each(|(name, _)| client.look(name));
    journal.history()
}

#[test]
fn fsynced_data_survives_a_power_loss_of_all_nodes() {
    assert_kept(&power_fails_after_fsync(None));
}

#[test]
fn the_checker_catches_nodes_that_do_not_sync() {
    let history = power_fails_after_fsync(Some("no-sync"));
    // Which kind depends on what the kernel happened to write back: a file may be gone, or empty.
    assert_ne!(breaches(&history), []);
}

#[test]
fn the_checker_catches_nodes_that_skip_only_the_sync_of_a_blocks_file() {
    let history = power_fails_after_fsync(Some("no-block-sync"));
    assert_eq!(breaches(&history), [Breach::NeedlessError]);
}

#[test]
fn the_checker_catches_nodes_that_skip_only_the_sync_of_a_blocks_directory() {
    let history = power_fails_after_fsync(Some("no-directory-sync"));
    assert_eq!(breaches(&history), [Breach::NeedlessError]);
}

fn a_lock_holder_is_cut_off(switch: Option<&'static str>) -> History {
    let mut cluster = cluster_with(switch);
    let journal = Journal::new();
    let [holder, rival] = [0, 1].map(|mount| journal.client(&cluster, mount));
    holder.create_counter();
    let start = journal.now();
    holder.increment(|| {
        cluster.network.isolate(Host::Mount(0));
        cluster.set("mount.fence_after", "3s");
        assert!(rival.increment(|| ()));
        cluster.set("mount.fence_after", "10m");
        assert!(rival.increment(|| ()));
        cluster.network.heal();
    });
    cluster.await_sessions(0);
    journal.note_outage(0, start, Fate::Fenced);
    assert!(holder.increment(|| ()));
    journal.history()
}

#[test]
fn the_late_write_of_a_fenced_lock_holder_is_refused() {
    assert_kept(&a_lock_holder_is_cut_off(None));
}

#[test]
fn the_checker_catches_nodes_that_do_not_fence() {
    let history = a_lock_holder_is_cut_off(Some("no-fencing"));
    assert_eq!(breaches(&history), [Breach::BrokenLock]);
}
