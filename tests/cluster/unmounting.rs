//! `umount` and `sync` store everything first, or fail.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;

use crate::harness::{Cluster, KIB, Mount, Run, assert_holds, blob, eventually, write_synced};

/// Runs `script` with the mount as `$1` and its daemon as `$2`, in a mount namespace where
/// umount(8) finds its helper. No other test's files can make the mount busy there.
fn with_helper(cluster: &Cluster, mount: &Mount, script: &str) -> Command {
    let helper = cluster.path("bin/umount.fuse.rdfs");
    if !helper.exists() {
        symlink("rdfs", helper).unwrap();
    }
    let mut command = cluster.command("unshare");
    (command.args(["--mount", "--propagation=private", "bash", "-euc"]))
        .args([&format!("mount --bind bin /sbin\n{script}"), "script"])
        .arg(mount)
        .arg(mount.daemon.0.as_raw_pid().to_string());
    command
}

/// Not from the start, when a busy machine could get a live mount fenced.
fn fence_the_dead(cluster: &Cluster) {
    cluster.admin("config set mount.fence_after 3s").succeeds();
}

/// Leaves `new` waiting to be written over `file`, and n1 paused. It takes the mount's timeout.
fn stop_node_under_a_write(cluster: &Cluster, mount: &Mount) {
    // The write is taken only under a lease, which a busy machine can let lapse.
    const WRITE_AND_STOP: &str = "
import os, signal, sys
fd, node = os.open(sys.argv[1], os.O_WRONLY), int(sys.argv[2])
os.kill(node, signal.SIGSTOP)
while open(f'/proc/{node}/stat').read().split()[2] != 'T':
    pass
try:
    os.write(fd, b'new')
except OSError:
    os.kill(node, signal.SIGCONT)
    raise";
    let node = cluster.process("n1").0.as_raw_pid().to_string();
    eventually("a write is left waiting", || {
        let mut writer = cluster.command("python3");
        (writer.args(["-c", WRITE_AND_STOP]).arg(mount.join("file"))).arg(&node);
        writer.finishes().status.success()
    });
}

#[test]
fn the_machine_may_lose_power_once_umount_or_sync_has_returned() {
    const FILES: usize = 30;
    const BARRIERS: [&str; 7] = [
        r#"umount "$1""#,
        r#"umount -c "$1""#,
        r#"rdfs umount "$1/""#,
        r#"sync "$1""#,
        r#"sync -f "$1""#,
        r#"sync -f "$1/d/1""#,
        r#"kill -TERM "$2"; while grep -qF " $1 " "/proc/$PPID/mountinfo"; do :; done"#,
    ];
    let (cluster, bytes) = (Cluster::up(""), blob(100 * KIB, 0));
    fs::write(cluster.path("source"), &bytes).unwrap();
    let maker = cluster.mount();
    for (turn, barrier) in BARRIERS.iter().enumerate() {
        fs::create_dir(maker.join(turn.to_string())).unwrap();
        let source = format!("{}:/{turn}", cluster.file("client.toml").display());
        let script = format!(
            r#"mkdir "$1/d"
            for number in $(seq {FILES}); do cp source "$1/d/$number"; done
            echo last >"$1/d/last"
            {barrier}
            kill -KILL "$2" || true"#
        );
        with_helper(&cluster, &cluster.mount_from(source, ""), &script).succeeds();
    }
    fence_the_dead(&cluster);
    let reader = cluster.mount();
    for (turn, barrier) in BARRIERS.iter().enumerate() {
        println!("after {barrier}");
        assert_holds(reader.join(format!("{turn}/d/last")), b"last\n");
        for number in 1..=FILES {
            assert_holds(reader.join(format!("{turn}/d/{number}")), &bytes);
        }
    }
}

#[test]
fn while_the_cluster_is_down_umount_fails_only_if_something_is_unwritten() {
    let cluster = Cluster::up("--nodes 1");
    let (idle, also_idle) = (cluster.mount(), cluster.mount());
    write_synced(idle.join("file"), b"old");
    let busy = cluster.mount_with("timeout=1");
    stop_node_under_a_write(&cluster, &busy);

    let refused = with_helper(&cluster, &busy, r#"umount "$1""#).fails();
    assert_eq!(refused.saying("stays mounted").code, 32);
    with_helper(&cluster, &busy, r#"sync "$1""#).fails();
    // By now every lease has lapsed.
    cluster.command("umount").arg(&idle).succeeds();
    cluster.rdfs("umount").arg(&also_idle).succeeds();
    eventually("the idle daemons end", || {
        idle.daemon.is_gone() && also_idle.daemon.is_gone()
    });

    cluster.resume("n1");
    eventually("the write is stored", || {
        let unmounted = with_helper(&cluster, &busy, r#"umount "$1""#).finishes();
        unmounted.status.success()
    });
    assert_holds(cluster.mount().join("file"), b"new");
}

#[test]
fn umount_fails_if_the_daemon_dies_with_writes_waiting() {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount_with("timeout=5");
    write_synced(mount.join("file"), b"old");
    stop_node_under_a_write(&cluster, &mount);
    let script = r#"rdfs umount "$1" 2>said &
        until grep -qs waiting said; do kill -0 "$!"; sleep 0.1; done
        kill -KILL "$2"
        wait "$!""#;
    assert_eq!(with_helper(&cluster, &mount, script).fails().code, 32);
    let said = fs::read_to_string(cluster.path("said")).unwrap();
    // On a busy machine, the mount's timeout may come first.
    assert!(
        said.contains("were lost") || said.contains("stays mounted"),
        "{said}"
    );
}

#[test]
fn umount_stores_what_is_written_while_it_runs() {
    let cluster = Cluster::up("--nodes 1");
    let bytes = blob(100 * KIB, 0);
    fs::write(cluster.path("source"), &bytes).unwrap();
    let script = r#"mkdir "$1/d"
        for ((n = 1; ; n++)); do cp source "$1/d/$n" && echo "$n" >>closed || break; done &
        trap 'kill "$!" || true' EXIT
        until grep -qsx 5 closed; do kill -0 "$!"; sleep 0.1; done
        until rdfs umount "$1" 2>said; do grep busy said || { cat said; exit 1; }; done
        kill -KILL "$2" || true
        wait"#;
    with_helper(&cluster, &cluster.mount(), script).succeeds();
    fence_the_dead(&cluster);
    let reader = cluster.mount();
    for number in fs::read_to_string(cluster.path("closed")).unwrap().lines() {
        assert_holds(reader.join("d").join(number), &bytes);
    }
}

#[test]
fn a_daemon_that_was_unmounted_lazily_leaves_the_next_mount_alone() {
    let cluster = Cluster::up("--nodes 1");
    let old = cluster.mount();
    write_synced(old.join("file"), b"kept");
    let open = File::open(old.join("file")).unwrap();
    unmount(&*old, UnmountFlags::DETACH).unwrap();
    let client = cluster.file("client.toml");
    cluster.rdfs("mount").arg(client).arg(&old).succeeds();

    old.daemon.signal(Signal::TERM);
    // Only then does it end, long after it has acted on the signal.
    (0..100).for_each(|_| assert!(open.sync_all().is_ok()));
    drop(open);
    eventually("the old daemon ends", || old.daemon.is_gone());
    assert_holds(old.join("file"), b"kept");
}

#[test]
fn mounting_replaces_a_dead_mount_but_not_a_live_one() {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount();
    write_synced(mount.join("file"), b"kept");
    let again = || {
        let mut command = cluster.rdfs("mount");
        command.arg(cluster.file("client.toml")).arg(&mount);
        command
    };
    again().fails().saying("already mounted");
    mount.daemon.kill();
    again().succeeds();
    assert_holds(mount.join("file"), b"kept");

    Mount::at(mount.to_path_buf()).unmount();
    assert_eq!(fs::read_dir(&mount).unwrap().count(), 0);
    let refused = cluster.rdfs("umount").arg(&mount).fails();
    assert_eq!(refused.saying("no rdfs mount").code, 32);
}

#[test]
fn local_down_stores_the_writes_of_a_mount_that_it_did_not_make() {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount();
    let script = r#"mkdir "$1/d"
        for number in {1..50}; do echo "$number" >"$1/d/$number"; done
        rdfs local down cluster
        kill -KILL "$2""#;
    with_helper(&cluster, &mount, script).succeeds();
    cluster.local("up").succeeds();
    fence_the_dead(&cluster);
    assert_holds(cluster.mount().join("d/50"), b"50\n");
}
