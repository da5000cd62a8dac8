//! Disks that fill up.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

use crate::harness::{Cluster, KIB, MIB, assert_holds, blob, eventually, write_synced};

const NODES: [&str; 3] = ["n1", "n2", "n3"];

/// A small file system in place of a node's data directory.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn under(cluster: &Cluster, node: &str) -> Self {
        Self::sized(cluster, node, c"size=200m")
    }

    fn sized(cluster: &Cluster, node: &str, size: &CStr) -> Self {
        let (data, saved) = (
            cluster.file(node).join("data"),
            cluster.file(node).join("saved"),
        );
        cluster.kill(node);
        fs::rename(&data, &saved).unwrap();
        fs::create_dir(&data).unwrap();
        mount("small", &data, "tmpfs", MountFlags::empty(), size).unwrap();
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
fn a_cluster_that_small_files_have_filled_has_room_again_once_they_are_deleted() {
    let cluster = Cluster::up("");
    let _disks = NODES.map(|node| SmallDisk::sized(&cluster, node, c"size=80m"));
    cluster.wait();
    let mount = cluster.mount();
    let directories = [0, 1, 2, 3, 4, 5].map(|number| mount.join(format!("d{number}")));
    let fill_with_small_files = |directory: &Path| {
        fs::create_dir(directory).unwrap();
        let write = |number: u64| {
            let mut file = File::create(directory.join(number.to_string()))?;
            file.write_all(&blob(30 * KIB, fastrand::u64(..)))?;
            file.sync_all()
        };
        let refused = (0..10_000).try_for_each(write).unwrap_err();
        assert_eq!(refused.raw_os_error(), Some(libc::ENOSPC));
    };
    std::thread::scope(|scope| {
        for directory in &directories {
            scope.spawn(|| fill_with_small_files(directory));
        }
    });
    cluster.kill("n1");
    cluster.start("n1");
    directories
        .iter()
        .for_each(|directory| fs::remove_dir_all(directory).unwrap());

    // With the margin, two thirds of what the empty disks had beyond their reserve.
    let large = blob(36 * MIB, 1);
    eventually("the space is free again", || {
        let free = rustix::fs::statvfs(&*mount).unwrap();
        free.f_bavail * free.f_frsize > (large.len() + 4 * MIB) as u64
    });
    write_synced(mount.join("large"), &large);
    assert_holds(cluster.mount().join("large"), &large);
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

#[test]
fn on_a_full_cluster_the_oldest_trash_goes_first_and_a_snapshot_can_be_deleted() {
    let cluster = Cluster::up("--set trash.keep=1h");
    let _disks = NODES.map(|node| SmallDisk::under(&cluster, node));
    cluster.wait();
    let mount = cluster.mount();
    let run = |script| crate::undo::run(&cluster, &mount, script);
    run(r#"
        mkdir $M/a $M/b
        head -c 50M /dev/zero >$M/b/old && rm $M/b/old
        grow() { head -c 4M /dev/zero >>$M/a/filler || true; sleep 0.2; }
        # Names of about one age go together.
        for _ in {1..15}; do grow; done
        head -c 1M /dev/zero >$M/a/young && rm $M/a/young
        while [[ $(rdfs trash list) == *old* ]]; do grow; done
        rdfs wait
        rdfs trash list | grep young
    "#);
    eventually("the cluster is full", || {
        fill(&mount.join(format!("hog{}", fastrand::u64(..))));
        cluster.status()["full"] == true
    });
    run(r#"
        rdfs snapshot create all
        rm -r $M/*
        until rdfs status >said || true; grep -q 'snapshots hold' said; do ((SECONDS < 120)); sleep 0.2; done
        rdfs snapshot delete all --yes
        until head -c 30M /dev/zero >$M/room; do ((SECONDS < 240)); sleep 1; done
    "#);
}
