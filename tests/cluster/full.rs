//! Disks that fill up.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

use crate::harness::{Cluster, MIB, assert_holds, blob, eventually, write_synced};

const NODES: [&str; 3] = ["n1", "n2", "n3"];

/// A small file system in place of a node's data directory.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn under(cluster: &Cluster, node: &str) -> Self {
        let (data, saved) = (
            cluster.file(node).join("data"),
            cluster.file(node).join("saved"),
        );
        cluster.kill(node);
        fs::rename(&data, &saved).unwrap();
        fs::create_dir(&data).unwrap();
        mount("small", &data, "tmpfs", MountFlags::empty(), c"size=200m").unwrap();
        assert!(
            cluster
                .command("cp")
                .arg("-aT")
                .args([&saved, &data])
                .status()
                .unwrap()
                .success()
        );
        cluster.start(node);
        Self(data)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = unmount(&self.0, UnmountFlags::DETACH);
    }
}

/// Writes until that fails.
fn fill(path: &Path) -> io::Error {
    let (mut file, bytes) = (File::create(path).unwrap(), blob(MIB, 0));
    let written = (0..400).try_for_each(|_| file.write_all(&bytes));
    written.and_then(|()| file.sync_all()).unwrap_err()
}

#[test]
fn a_full_cluster_gives_enospc_and_recovers_when_files_are_deleted() {
    let cluster = Cluster::up("");
    let _disks = NODES.map(|node| SmallDisk::under(&cluster, node));
    cluster.wait();
    let (mount, kept) = (cluster.mount(), blob(5 * MIB, 1));
    write_synced(mount.join("kept"), &kept);
    assert_eq!(fill(&mount.join("hog")).raw_os_error(), Some(libc::ENOSPC));

    // What the file did get is a true beginning of it, with no gap.
    let (stored, pattern) = (fs::read(cluster.mount().join("hog")).unwrap(), blob(MIB, 0));
    assert!(stored.len() > 50 * MIB && stored.chunks(MIB).all(|chunk| pattern.starts_with(chunk)));
    fs::create_dir(mount.join("directory")).unwrap();
    fs::rename(mount.join("hog"), mount.join("directory/hog")).unwrap();
    fs::remove_file(mount.join("directory/hog")).unwrap();
    cluster.wait();

    eventually("there is room again", || {
        File::create(mount.join("new"))
            .and_then(|mut file| file.write_all(&kept).and_then(|()| file.sync_all()))
            .is_ok()
    });
    let other = cluster.mount();
    assert_holds(other.join("new"), &kept);
    assert_holds(other.join("kept"), &kept);
}

#[test]
fn a_node_whose_disk_something_else_fills_comes_back_when_space_is_freed() {
    let cluster = Cluster::up("");
    let disk = SmallDisk::under(&cluster, "n1");
    let (mount, bytes) = (cluster.mount(), blob(5 * MIB, 1));
    assert_eq!(fill(&disk.0.join("hog")).raw_os_error(), Some(libc::ENOSPC));
    for file in 0..20 {
        write_synced(mount.join(format!("small{file}")), &bytes[..20_000]);
    }
    write_synced(mount.join("file"), &bytes);
    assert_eq!(cluster.status()["health"], "degraded");

    fs::remove_file(disk.0.join("hog")).unwrap();
    eventually("the cluster is whole", || {
        cluster.status()["health"] == "ok"
    });
    assert!(
        cluster
            .holders("/file")
            .iter()
            .all(|holders| *holders == NODES)
    );
    assert_holds(cluster.mount().join("file"), &bytes);
}
