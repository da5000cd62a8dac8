//! `-o replace` moves a mount point to a new daemon while programs use it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use rustix::process::Signal;

use crate::harness::{Cluster, KIB, Mount, Process, Run, assert_holds, blob, eventually};

fn replacing(cluster: &Cluster, source: &str, path: &Path, options: &str) -> Command {
    let mut command = cluster.rdfs("mount");
    let options = format!("replace,log={}.log,{options}", path.display());
    (command.arg(cluster.file(source)).arg(path)).args(["-o", &options]);
    command
}

/// Returns the old daemon, and the command's warnings.
fn replace(cluster: &Cluster, mount: &mut Mount, options: &str) -> (Process, String) {
    let output = replacing(cluster, "client.toml", mount, options).finishes();
    assert!(output.status.success(), "{output:?}");
    let warnings = String::from_utf8_lossy(&output.stderr).into();
    (mount.follow_replacement(), warnings)
}

/// Runs `script` in the mount, up to the first line that it prints.
fn started(cluster: &Cluster, mount: &Mount, script: &str) -> Child {
    let mut command = cluster.shell(script);
    (command.current_dir(mount).stdin(Stdio::piped())).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut printed = BufReader::new(child.stdout.take().unwrap());
    assert_ne!(printed.read_line(&mut String::new()).unwrap(), 0);
    child
}

fn finish(mut child: Child) {
    child.stdin.take().unwrap().write_all(b"\n").unwrap();
    assert!(child.wait().unwrap().success());
}

#[test]
fn open_files_and_locks_stay_with_the_old_daemon_until_their_programs_end() {
    let cluster = Cluster::up("--nodes 1");
    let mut mount = cluster.mount();
    let script = "exec 3>open 4>locked 5>unlinked; flock 4; rm unlinked; printf before >&3; echo
        read -r; printf ' after' >&3; printf x >&5; printf relative >made";
    let program = started(&cluster, &mount, script);
    let try_lock = |mount: &Mount| {
        let mut command = cluster.command("flock");
        command.arg("-n").arg(mount.join("locked")).arg("true");
        command.finishes().status.success()
    };

    let (old, warnings) = replace(&cluster, &mut mount, "");
    let holder = format!("bash (pid {})", program.id());
    assert!(warnings.contains(&holder), "{warnings}");
    eventually("the open file's write is seen", || {
        fs::read(mount.join("open")).unwrap() == b"before"
    });
    assert!(!try_lock(&mount));

    finish(program);
    eventually("the old daemon ends", || old.is_gone());
    assert_holds(mount.join("open"), b"before after");
    assert_holds(mount.join("made"), b"relative");
    assert!(try_lock(&mount));

    let path = mount.to_path_buf();
    mount.unmount();
    assert_eq!(fs::read_dir(path).unwrap().count(), 0);
}

#[test]
fn no_call_fails_or_misses_a_closed_file_while_a_mount_is_replaced() {
    const REPLACEMENTS: usize = 4;
    let cluster = Cluster::up("--nodes 1");
    let mut mount = cluster.mount();
    let path = mount.to_path_buf();
    fs::create_dir(path.join("work")).unwrap();
    let (stops, written) = (AtomicBool::new(false), AtomicUsize::new(0));
    let file = |number: usize| path.join(format!("work/{number}"));
    let content = |number: usize| blob(number % 50 * KIB, number as u64);
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stops);
        scope.spawn(|| {
            while !stops.load(Ordering::Relaxed) {
                assert!(path.join("work").metadata().unwrap().is_dir());
            }
        });
        let writer = scope.spawn(|| {
            for number in (0..).take_while(|_| !stops.load(Ordering::Relaxed)) {
                fs::write(file(number), content(number)).unwrap();
                assert_holds(file(number), &content(number));
                written.store(number + 1, Ordering::Relaxed);
            }
        });
        for _ in 0..REPLACEMENTS {
            let before = written.load(Ordering::Relaxed);
            eventually("the writer goes on", || {
                writer.is_finished() || written.load(Ordering::Relaxed) > before + 10
            });
            let device = path.metadata().unwrap().dev();
            let (old, _) = replace(&cluster, &mut mount, "");
            assert_ne!(path.metadata().unwrap().dev(), device);
            eventually("the old daemon ends", || old.is_gone());
        }
    });
    mount.unmount();
    assert_eq!(fs::read_dir(&path).unwrap().count(), 0);
    let mount = cluster.mount();
    for number in 0..written.into_inner() {
        assert_holds(mount.join(format!("work/{number}")), &content(number));
    }
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn stopping_or_losing_the_old_daemon_leaves_the_new_mount() {
    let cluster = Cluster::up("--nodes 1");
    let mut mount = cluster.mount();
    let program = started(&cluster, &mount, "printf hello >file; echo; read -r");
    let (old, _) = replace(&cluster, &mut mount, "");
    old.signal(Signal::TERM);
    finish(program);
    eventually("the old daemon ends", || old.is_gone());
    assert_holds(mount.join("file"), b"hello");

    mount.daemon.kill();
    let (_, warnings) = replace(&cluster, &mut mount, "");
    assert!(warnings.contains("the old daemon had died"), "{warnings}");
    assert_holds(mount.join("file"), b"hello");
}

#[test]
fn a_replacement_that_fails_leaves_the_mount_as_it_was() {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount();
    fs::create_dir(mount.join("inner")).unwrap();
    let device = mount.metadata().unwrap().dev();
    let refused = |source, path: &Path| replacing(&cluster, source, path, "").fails();

    refused("client.toml:/missing", &mount).saying("cannot mount /missing");
    let inner = mount.join("inner");
    let tmpfs = ["-t", "tmpfs", "tmpfs"];
    cluster.command("mount").args(tmpfs).arg(&inner).succeeds();
    refused("client.toml", &mount).saying("would also unmount");
    let foreign = refused("client.toml", &inner).saying("it is tmpfs, not rdfs");
    assert_eq!(foreign.code, 32);
    cluster.command("umount").arg(&inner).succeeds();

    let unprivileged = r#"setpriv --bounding-set -sys_admin rdfs mount "$1" "$2" -o replace"#;
    let denied = (cluster.shell(unprivileged).arg(cluster.file("client.toml")))
        .arg(&mount)
        .fails();
    assert_eq!(denied.saying("only root can replace").code, 1);

    assert_eq!(mount.metadata().unwrap().dev(), device);
    fs::write(mount.join("file"), "still served").unwrap();
}

#[test]
fn mount_8_replaces_a_mount_from_fstab_in_every_namespace_that_follows_it() {
    // The inner namespace is that of a systemd service with a private /tmp.
    let script = r#"mount --bind bin /sbin
        mount --make-rshared /
        shown() { findmnt -no SOURCE,FSTYPE,OPTIONS "$2"; }
        for options in defaults ro,nosuid,nodev,noexec,sync,noallow_other; do
            echo "$1 $2 rdfs _netdev,replace,$options 0 0" >fstab
            mount -T fstab "$2"
            before=$(shown "$@") device=$(stat -c %d "$2")
            coproc unshare --mount --propagation=slave \
                bash -c 'echo; read -r; findmnt -no MAJ:MIN "$0" | xargs; read -r' "$2"
            read -r <&"${COPROC[0]}"
            mount -T fstab "$2"
            test "$(shown "$@")" = "$before"
            test "$(stat -c %d "$2")" != "$device"
            echo >&"${COPROC[1]}"
            read -r inner <&"${COPROC[0]}"
            test "$inner" = "$(findmnt -no MAJ:MIN "$2" | xargs)"
            echo >&"${COPROC[1]}"
            wait
            umount "$2"
            test -z "$(shown "$@")"
        done"#;
    let cluster = Cluster::up("--nodes 1");
    let mountpoint = cluster.mountpoint();
    (cluster.command("unshare"))
        .args(["--mount", "--propagation=private", "bash", "-euxc", script])
        .arg("script")
        .args([&cluster.file("client.toml"), &mountpoint])
        .succeeds();
    eventually("every daemon ends", || {
        Process::naming(&mountpoint).is_empty()
    });
}
