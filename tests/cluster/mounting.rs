//! The ways to mount and unmount.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;

use rdfs_common::config::ClientConfig;
use rustix::process::Signal;

use crate::harness::{Cluster, MIB, Run, assert_holds, blob, eventually};

const USER: u32 = 65534;

fn with_a_file() -> Cluster {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount();
    fs::create_dir_all(mount.join("sub/directory")).unwrap();
    fs::write(mount.join("sub/directory/file"), "hello").unwrap();
    mount.unmount();
    cluster
}

#[test]
fn mount_rdfs_takes_hosts_and_a_subdirectory() {
    let cluster = with_a_file();
    let file = cluster.file("client.toml");
    let port = ClientConfig::load(&file).unwrap().nodes[0].port;
    let part = cluster.mount_by(
        cluster.command("mount.rdfs"),
        format!("localhost:{port}:/sub/directory"),
        &format!("conf={}", file.display()),
    );
    assert_holds(part.join("file"), b"hello");
    let kind = cluster
        .command("findmnt")
        .args(["-no", "FSTYPE"])
        .arg(&part)
        .succeeds();
    assert_eq!(kind.trim(), "fuse.rdfs");

    let whole = cluster.mount();
    fs::rename(whole.join("sub/directory"), whole.join("moved")).unwrap();
    fs::set_permissions(whole.join("moved"), PermissionsExt::from_mode(0o711)).unwrap();
    assert_eq!(part.metadata().unwrap().mode() & 0o777, 0o711);
    fs::rename(part.join("file"), part.join("renamed")).unwrap();
    assert_holds(whole.join("moved/renamed"), b"hello");
}

#[test]
fn mount_8_mounts_by_type_and_from_fstab() {
    // mount(8) looks for helpers only in /sbin, which is replaced for this script alone.
    let script = r#"mount --bind bin /sbin
        mount -t rdfs "$1" "$2"
        test "$(cat "$2/sub/directory/file")" = hello
        umount "$2"
        echo "$1:/sub $2 rdfs defaults,_netdev,nofail,noatime,nosuid,timeout=60 0 0" >fstab
        mount -T fstab "$2"
        test "$(cat "$2/directory/file")" = hello
        findmnt -no OPTIONS "$2" | grep nosuid
        mount -T fstab -a
        umount "$2"
        test -z "$(ls "$2")""#;
    let cluster = with_a_file();
    (cluster.command("unshare"))
        .args([
            "--mount",
            "--propagation=private",
            "bash",
            "-euxc",
            script,
            "script",
        ])
        .args([cluster.file("client.toml"), cluster.mountpoint()])
        .succeeds();
}

#[test]
fn a_read_only_mount_reads_and_locks_but_changes_nothing() {
    let cluster = with_a_file();
    let by_credential = cluster.mount_from(cluster.file("client-ro.toml"), "rw");
    let mounts = [cluster.mount_with("ro"), by_credential];
    for mount in &mounts {
        let path = mount.join("sub/directory/file");
        assert_holds(&path, b"hello");
        let file = File::open(&path).unwrap();
        rustix::fs::flock(&file, rustix::fs::FlockOperation::LockShared).unwrap();
        for refused in [
            fs::write(&path, "x"),
            fs::remove_file(&path),
            fs::create_dir(mount.join("new")),
        ] {
            assert_eq!(refused.unwrap_err().raw_os_error(), Some(libc::EROFS));
        }
    }
    fs::write(cluster.mount().join("sub/directory/file"), "changed").unwrap();
    for mount in mounts {
        assert_holds(mount.join("sub/directory/file"), b"changed");
    }
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    let (cluster, owner) = (with_a_file(), format!("{USER}:{USER}"));
    let mountpoint = cluster.mountpoint();
    (cluster.command("chown").args(["-R", &owner]))
        .args([&cluster.file("credentials"), &mountpoint])
        .succeeds();
    // Without udev, /dev/fuse is root's alone. This script gets the usual one, in its own namespace.
    let stock_machine = r#"mkdir devices
        mount -t tmpfs -o dev,mode=755 devices devices
        mknod -m 666 devices/fuse c 10 229
        mount --bind devices/fuse /dev/fuse
        exec setpriv --reuid "$1" --regid "$1" --clear-groups bash -euxc "$2" script "${@:3}""#;
    let script = r#"mount.rdfs "localhost:$3,127.0.0.1:$3:/sub" "$2" -o "conf=$1"
        trap 'fusermount3 -uqz "$2" || true' EXIT
        test "$(cat "$2/directory/file")" = hello
        test "$(findmnt -no FSTYPE "$2")" = fuse.rdfs
        fusermount3 -u "$2"
        test -z "$(ls "$2")""#;
    let address = cluster.node_status("n1")["address"].clone();
    let (_, port) = address.as_str().unwrap().rsplit_once(':').unwrap();
    (cluster.command("unshare"))
        .args([
            "--mount",
            "--propagation=private",
            "bash",
            "-euxc",
            stock_machine,
        ])
        .args(["script", &USER.to_string(), script])
        .args([cluster.file("client.toml"), mountpoint])
        .arg(port)
        .succeeds();
}

#[test]
fn a_user_who_cannot_read_the_key_cannot_mount() {
    let cluster = Cluster::up("--nodes 1");
    let refused = (cluster.rdfs("mount").uid(USER).gid(USER))
        .args([cluster.file("client.toml"), cluster.mountpoint()])
        .fails();
    assert_eq!(refused.saying("Permission denied").code, 1);
}

#[test]
fn unmounting_stores_what_was_never_synced() {
    // A mapping is written back after the last close, so nothing has waited for these bytes.
    const WRITE: &str = "
import mmap, os, sys
data = open(sys.argv[1], 'rb').read()
fd = os.open(sys.argv[2], os.O_RDWR | os.O_CREAT)
os.ftruncate(fd, len(data))
view = mmap.mmap(fd, 0)
view[:] = data";
    let (cluster, bytes) = (Cluster::up(""), blob(20 * MIB, 0));
    fs::write(cluster.path("source"), &bytes).unwrap();
    let mount = cluster.mount();
    fs::write(mount.join("written"), &bytes).unwrap();
    (cluster.command("python3").args(["-c", WRITE, "source"]))
        .arg(mount.join("mapped"))
        .succeeds();
    mount.unmount();
    let mount = cluster.mount();
    assert_holds(mount.join("written"), &bytes);
    assert_holds(mount.join("mapped"), &bytes);
}

#[test]
fn a_daemon_that_is_told_to_stop_unmounts() {
    let cluster = with_a_file();
    let mount = cluster.mount();
    mount.daemon.signal(Signal::TERM);
    eventually("the daemon ends", || mount.daemon.is_gone());
    assert_eq!(fs::read_dir(&mount).unwrap().count(), 0);
}

#[test]
fn local_up_mounts_and_local_down_unmounts() {
    let cluster = with_a_file();
    let mountpoint = cluster.path("mnt");
    cluster
        .local("up")
        .arg("--mount")
        .arg(&mountpoint)
        .succeeds();
    assert_holds(mountpoint.join("sub/directory/file"), b"hello");
    let node = cluster.process("n1");
    cluster.local("down").succeeds();
    assert!(node.is_gone());
    assert_eq!(fs::read_dir(&mountpoint).unwrap().count(), 0);
}
