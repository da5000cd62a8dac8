//! Disks that take seconds to sync slow changes down, and stop nothing.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::{Cluster, KIB, Run, assert_holds, blob, write_synced};

const DELAYING_LIBRARY: &str = "
#include <sys/syscall.h>
#include <unistd.h>
static int slowly(long call, int file) {
    if (access(SWITCH, F_OK) == 0) usleep(MICROSECONDS);
    return syscall(call, file);
}
int fsync(int file) { return slowly(SYS_fsync, file); }
int fdatasync(int file) { return slowly(SYS_fdatasync, file); }";

/// Three nodes, and a file whose creation delays each of their syncs by `delay`. `/dN` is in the
/// shard of node `nN`.
fn cluster_with_switch(delay: Duration) -> (Cluster, PathBuf) {
    let cluster = Cluster::unstarted();
    let [source, library, switch] =
        ["c", "so", "on"].map(|ending| cluster.path(format!("delay.{ending}")));
    fs::write(&source, DELAYING_LIBRARY).unwrap();
    (cluster.command("cc").args(["-shared", "-fPIC", "-o"]))
        .args([&library, &source])
        .arg(format!("-DMICROSECONDS={}", delay.as_micros()))
        .arg(format!("-DSWITCH=\"{}\"", switch.display()))
        .succeeds();
    cluster.local("up").env("LD_PRELOAD", &library).succeeds();
    for node in 1..=3 {
        (cluster.admin(&format!("shard assign /d{node} n{node}"))).succeeds();
    }
    (cluster, switch)
}

fn names(directory: &Path) -> Vec<String> {
    let name =
        |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    let mut names: Vec<_> = fs::read_dir(directory).unwrap().map(name).collect();
    names.sort();
    names
}

#[test]
fn with_every_sync_delayed_changes_succeed_and_reads_go_on() {
    const DELAY: Duration = Duration::from_millis(2500);
    let (cluster, switch) = cluster_with_switch(DELAY);
    // A rename between shards is several commits, and each can wait for two syncs.
    let [writer, reader] = ["timeout=60", "timeout=20"].map(|it| cluster.mount_with(it));
    let (small, large) = (blob(100, 1), blob(600 * KIB, 2));
    for directory in ["d1", "d2", "d3"] {
        fs::create_dir_all(writer.join(directory).join("old")).unwrap();
        write_synced(writer.join(directory).join("old/file"), &large);
        assert_holds(reader.join(directory).join("old/file"), &large);
    }
    fs::create_dir(writer.join("d1/from")).unwrap();
    fs::create_dir(writer.join("d2/to")).unwrap();
    write_synced(writer.join("d1/from/moved"), &small);
    cluster.wait();

    File::create(switch).unwrap();
    thread::scope(|scope| {
        let changes = [
            scope.spawn(|| {
                let start = Instant::now();
                write_synced(writer.join("d3/small"), &small);
                assert!(start.elapsed() >= DELAY, "the syncs are not delayed");
            }),
            scope.spawn(|| write_synced(writer.join("d3/large"), &large)),
            scope.spawn(|| {
                let start = Instant::now();
                fs::rename(writer.join("d1/from/moved"), writer.join("d2/to/moved")).unwrap();
                eprintln!("the rename took {:.1?}", start.elapsed());
            }),
        ];
        // It goes on for longer than a lease, so the mount's cache alone cannot serve it.
        while !changes.iter().all(|change| change.is_finished()) {
            for directory in ["d1/old", "d2/old", "d3/old"] {
                assert_eq!(names(&reader.join(directory)), ["file"]);
                assert_holds(reader.join(directory).join("file"), &large);
            }
            thread::sleep(Duration::from_millis(100));
        }
    });
    assert_eq!(names(&reader.join("d3")), ["large", "old", "small"]);
    assert_holds(reader.join("d3/small"), &small);
    assert_holds(reader.join("d3/large"), &large);
    assert_holds(reader.join("d2/to/moved"), &small);
    assert_eq!(cluster.holders("/d3/large"), [["n1", "n2", "n3"]]);
}

#[test]
fn a_leader_is_elected_though_each_sync_outlasts_the_election_timeout() {
    let (cluster, switch) = cluster_with_switch(Duration::from_millis(1000));
    let mount = cluster.mount_with("timeout=60");
    fs::create_dir(mount.join("d2")).unwrap();
    File::create(switch).unwrap();
    write_synced(mount.join("d2/before"), b"before");
    cluster.kill("n2");
    write_synced(mount.join("d2/after"), b"after");
    assert_holds(mount.join("d2/before"), b"before");
}
