//! A mount that works alone in a directory does not wait for the cluster, and nobody can tell.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::harness::{Cluster, KIB, Run, assert_holds, blob, eventually, write_synced};

const NODES: [&str; 3] = ["n1", "n2", "n3"];

/// All that `stat` and `read` show of a tree.
fn describe(path: &Path) -> Vec<String> {
    let found = fs::symlink_metadata(path).unwrap();
    let numbers = (
        found.ino(),
        found.mode(),
        found.nlink(),
        found.size(),
        found.blocks(),
        found.modified().unwrap(),
        found.ctime(),
        found.ctime_nsec(),
    );
    let bytes = if found.is_file() {
        fs::read(path).unwrap()
    } else {
        Vec::new()
    };
    let sum = bytes.iter().fold(0u64, |sum, byte| {
        sum.wrapping_mul(31).wrapping_add((*byte).into())
    });
    let inside = found
        .is_dir()
        .then(|| fs::read_dir(path).unwrap())
        .into_iter()
        .flatten();
    let own = format!("{:?} {numbers:?} {sum}", path.file_name());
    [own]
        .into_iter()
        .chain(inside.flat_map(|entry| describe(&entry.unwrap().path())))
        .collect()
}

/// One call, which may rightly fail.
fn meddle(top: &Path, rng: &mut Rng) -> Option<i32> {
    let mut name = || {
        (0..rng.usize(1..=2)).fold(top.to_owned(), |path, _| {
            path.join(rng.char('a'..='d').to_string())
        })
    };
    let (one, other) = (name(), name());
    let length = if rng.u8(..8) == 0 {
        100 * KIB
    } else {
        rng.usize(..3000)
    };
    let result = match rng.u8(..12) {
        0..=2 => fs::write(one, blob(length, rng.u64(..))),
        3 => fs::create_dir(one),
        4 => fs::remove_dir(one),
        5 | 6 => fs::remove_file(one),
        7 | 8 => fs::rename(one, other),
        9 => fs::set_permissions(one, PermissionsExt::from_mode(rng.u32(..0o4000))),
        10 if rng.bool() => fs::hard_link(one, other),
        10 => symlink("/nowhere/at/all", one),
        _ => File::options()
            .write(true)
            .open(one)
            .and_then(|file| file.set_len(length as u64)),
    };
    result.err().and_then(|error| error.raw_os_error())
}

#[test]
fn what_a_mount_does_alone_is_what_a_local_disk_does_and_what_others_then_see() {
    let cluster = Cluster::up("");
    let (alone, other) = (cluster.mount(), cluster.mount());
    for seed in 0..12 {
        let name = seed.to_string();
        let (top, local) = (
            alone.join(&name),
            cluster.directory(&format!("local/{name}")),
        );
        fs::create_dir(&top).unwrap();
        let (mut ours, mut theirs) = (Rng::with_seed(seed), Rng::with_seed(seed));
        for step in 0..200 {
            assert_eq!(
                meddle(&top, &mut ours),
                meddle(&local, &mut theirs),
                "seed {seed}, step {step}"
            );
        }
        assert_eq!(describe(&top), describe(&other.join(&name)), "seed {seed}");
    }
    assert_eq!(cluster.report("fsck")["sound"], true);
}

#[test]
fn a_mount_that_dies_leaves_a_prefix_of_its_work() {
    let cluster = Cluster::up("--set mount.fence_after=3s");
    let doomed = cluster.mount();
    let top = doomed.join("d");
    fs::create_dir(&top).unwrap();
    let write = |number: u64| {
        fs::write(top.join("next"), blob(2000, number))?;
        fs::rename(top.join("next"), top.join(number.to_string()))
    };
    (0..100).for_each(|number| write(number).unwrap());
    File::open(&top).unwrap().sync_all().unwrap();
    (100..600).for_each(|number| write(number).unwrap());
    doomed.kill();

    let top = cluster.mount().join("d");
    let kept = fs::read_dir(&top)
        .unwrap()
        .filter(|entry| entry.as_ref().unwrap().file_name() != "next")
        .count() as u64;
    assert!(kept >= 100);
    (0..kept).for_each(|number| assert_holds(top.join(number.to_string()), &blob(2000, number)));
}

#[test]
fn work_goes_on_while_the_cluster_is_frozen_and_sync_close_waits_for_it() {
    let cluster = Cluster::up("");
    let (quick, careful) = (cluster.mount(), cluster.mount_with("sync_close,timeout=3"));
    let (mut number, bytes) = (0, blob(KIB, 1));
    // A busy machine can let the leases lapse before the cluster is frozen.
    eventually("a file is written to a frozen cluster", || {
        number += 1;
        let top = quick.join(number.to_string());
        fs::create_dir(&top).unwrap();
        fs::write(top.join("first"), &bytes).unwrap();
        NODES.iter().for_each(|node| cluster.pause(node));
        thread::scope(|scope| {
            let writer = scope.spawn(|| fs::write(top.join("second"), &bytes).unwrap());
            thread::sleep(std::time::Duration::from_millis(300));
            let is_done = writer.is_finished();
            NODES.iter().for_each(|node| cluster.resume(node));
            is_done
        })
    });
    assert_holds(careful.join(format!("{number}/second")), &bytes);

    fs::create_dir(careful.join("careful")).unwrap();
    fs::write(careful.join("careful/f"), &bytes).unwrap();
    careful.kill();
    cluster
        .admin("config set mount.fence_after 3s")
        .output()
        .unwrap();
    assert_holds(quick.join("careful/f"), &bytes);
}

#[test]
fn a_row_of_the_partition_table_is_followed_under_a_claim() {
    let cluster = Cluster::up("");
    for rule in ["/a n1", "/a/b/c n3"] {
        cluster.admin(&format!("shard assign {rule}")).succeeds();
    }
    fs::create_dir_all(cluster.mount().join("a/b/c")).unwrap();
    assert_eq!(cluster.shard_of("/a/b/c"), 2);
}

#[test]
fn a_file_that_a_fence_cut_short_is_not_silently_renamed_into_place() {
    let cluster = Cluster::up("--set mount.fence_after=3s");
    let (writer, witness) = (cluster.mount(), cluster.mount());
    let (mut number, bytes) = (0, blob(KIB, 1));
    // The write is lost only if the mount is frozen before it has sent it.
    eventually("a fence has taken a closed file's data", || {
        number += 1;
        let top = writer.join(number.to_string());
        fs::create_dir(&top).unwrap();
        let mut file = File::create(top.join("draft")).unwrap();
        file.sync_all().unwrap();
        file.write_all(&bytes).unwrap();
        drop(file);
        writer.daemon.pause();
        let is_lost = fs::read(witness.join(format!("{number}/draft"))).unwrap() != bytes;
        writer.daemon.resume();
        // A write that was sent and never acknowledged is stored, yet rightly reported as lost.
        let is_refused = fs::rename(top.join("draft"), top.join("final")).is_err();
        assert!(is_refused || !is_lost);
        is_lost
    });
}

#[test]
fn a_file_whose_removal_a_fence_took_refuses_its_first_rename() {
    let cluster = Cluster::up("--set mount.fence_after=3s");
    let (writer, witness) = (cluster.mount(), cluster.mount());
    let mut number = 0;
    // The removal is lost only if the mount is frozen before it has sent it.
    eventually("a fence has brought a file back", || {
        number += 1;
        let top = writer.join(number.to_string());
        fs::create_dir(&top).unwrap();
        write_synced(top.join("draft"), b"old");
        fs::remove_file(top.join("draft")).unwrap();
        writer.daemon.pause();
        let is_back = witness.join(format!("{number}/draft")).exists();
        writer.daemon.resume();
        if is_back {
            eventually("the mount sees it", || top.join("draft").exists());
            let rename = || fs::rename(top.join("draft"), top.join("final"));
            assert_eq!(rename().unwrap_err().raw_os_error(), Some(libc::EIO));
            rename().unwrap();
            assert_holds(witness.join(format!("{number}/final")), b"old");
        }
        is_back
    });
}

#[test]
fn two_mounts_that_fill_one_directory_in_turns_never_make_a_name_twice() {
    let cluster = Cluster::up("");
    let mounts = [cluster.mount(), cluster.mount()];
    fs::create_dir(mounts[0].join("d")).unwrap();
    let fill = |mount: &Path, own: usize| {
        // Mostly names of its own, so that its turns are long, and some that both try.
        let names = (0..1500).map(|number| {
            if number % 5 == 0 {
                format!("{number}")
            } else {
                format!("{own}-{number}")
            }
        });
        names
            .filter(|name| match File::create_new(mount.join("d").join(name)) {
                Err(error) => {
                    assert_eq!(error.kind(), std::io::ErrorKind::AlreadyExists);
                    false
                }
                Ok(_) => true,
            })
            .count()
    };
    let made = thread::scope(|scope| {
        let other = scope.spawn(|| fill(&mounts[1], 1));
        fill(&mounts[0], 0) + other.join().unwrap()
    });
    assert_eq!(made, 2700);
    mounts
        .iter()
        .for_each(|mount| assert_eq!(fs::read_dir(mount.join("d")).unwrap().count(), made));
}

#[test]
fn a_mount_that_fills_a_large_directory_which_it_has_not_listed_misses_no_name() {
    // Several replies of hashes, so that most arrive while the mount goes on.
    const OLD: usize = 13_000;
    let cluster = Cluster::up("");
    let (first, second) = (cluster.mount().join("d"), cluster.mount().join("d"));
    fs::create_dir(&first).unwrap();
    for number in 0..OLD {
        File::create_new(first.join(format!("old{number}"))).unwrap();
    }
    let mut rng = Rng::with_seed(1);
    for number in 0..3000 {
        File::create_new(second.join(format!("new{number}"))).unwrap();
        for name in [
            format!("old{}", rng.usize(..OLD)),
            format!("new{}", rng.usize(..=number)),
        ] {
            assert!(second.join(&name).exists(), "{name} after {number}");
        }
    }
    assert_eq!(fs::read_dir(&first).unwrap().count(), OLD + 3000);
}

#[test]
fn a_write_drops_the_capabilities_that_another_mount_gave_the_open_file() {
    let cluster = Cluster::up("");
    let script = r#"exec 3>"$1/f"; echo one >&3; echo two >&3
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 "$2/f"
        getfattr -n security.capability "$2/f" >/dev/null
        echo three >&3
        getfattr -n security.capability "$2/f""#;
    cluster
        .shell(script)
        .args([cluster.mount(), cluster.mount()])
        .fails()
        .saying("No such attribute");
}

#[test]
fn a_write_whose_block_is_slow_to_store_holds_nobody_up_and_gets_its_copies_later() {
    let cluster = Cluster::up("");
    cluster.admin("shard assign /d n1").succeeds();
    let (writer, reader, bytes) = (cluster.mount(), cluster.mount(), blob(100 * KIB, 1));
    fs::create_dir(writer.join("d")).unwrap();
    fs::write(writer.join("d/first"), "").unwrap();
    cluster.pause("n3");
    fs::write(writer.join("d/f"), &bytes).unwrap();
    assert_holds(reader.join("d/f"), &bytes);
    cluster.resume("n3");
    eventually("each node has the block", || {
        NODES
            .iter()
            .all(|node| !cluster.block_files(node).is_empty())
            && cluster.locate("/d/f")["blocks"][0]["inline"] == false
    });
    assert_holds(cluster.mount().join("d/f"), &bytes);
}

#[test]
fn space_comes_back_while_a_mount_never_pauses() {
    let cluster = Cluster::up("");
    let directory = cluster.mount().join("d");
    fs::create_dir(&directory).unwrap();
    write_synced(directory.join("f"), &blob(300 * KIB, 1));
    let is_stored = || (NODES.iter()).any(|node| !cluster.block_files(node).is_empty());
    assert!(is_stored());
    fs::remove_file(directory.join("f")).unwrap();
    let mut busy = File::create_new(directory.join("busy")).unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while is_stored() {
        assert!(Instant::now() < deadline, "the block was never dropped");
        busy.write_all(b"x").unwrap();
        busy.sync_all().unwrap();
    }
}
