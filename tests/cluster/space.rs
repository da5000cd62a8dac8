//! Space comes back, but not while a file is open.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::harness::{Cluster, MIB, Run, assert_holds, blob, eventually, write_synced};

/// What each node says that it stores, and what its disk shows.
#[track_caller]
fn assert_stored(cluster: &Cluster, bytes: usize) {
    cluster.wait();
    for node in cluster.status()["nodes"].as_array().unwrap() {
        assert_eq!(node["block_bytes"], bytes, "{node}");
        let files = cluster.block_files(node["name"].as_str().unwrap());
        assert_eq!(node["blocks"], files.len(), "{node}");
    }
}

#[test]
fn space_comes_back_after_overwrite_truncate_and_unlink() {
    let cluster = Cluster::up("");
    let (mount, other) = (cluster.mount(), cluster.mount());
    let script = |script: &str| {
        cluster.shell(script).current_dir(&mount).succeeds();
    };
    for _ in 0..2 {
        script("dd if=/dev/urandom of=file bs=4M count=3 iflag=fullblock conv=notrunc,fsync");
        assert_stored(&cluster, 12 * MIB);
    }
    script("truncate -s 0 file");
    assert_stored(&cluster, 0);
    script("head -c 5M /dev/urandom >file; head -c 1M /dev/urandom >new");
    fs::metadata(other.join("file")).unwrap();
    script("mv new file");
    assert_stored(&cluster, MIB);
    script("mkdir a b; ln file a/link; mv file b; rm -r b");
    assert_stored(&cluster, MIB);
    script("rm -r a");
    assert_stored(&cluster, 0);
    for shard in cluster.status()["shards"].as_array().unwrap() {
        assert_eq!(shard["entries"], 0, "{shard}");
    }
}

#[test]
fn an_open_file_lives_on_after_another_mount_unlinks_or_replaces_it() {
    let cluster = Cluster::up("");
    let (a, b, bytes) = (cluster.mount(), cluster.mount(), blob(MIB, 0));
    let files = ["unlinked", "replaced"].map(|name| {
        write_synced(a.join(name), &bytes);
        File::open(b.join(name)).unwrap()
    });
    fs::remove_file(a.join("unlinked")).unwrap();
    fs::write(a.join("new"), "new").unwrap();
    fs::rename(a.join("new"), a.join("replaced")).unwrap();
    assert_stored(&cluster, 2 * MIB);
    // The next leader knows of open files only what the mounts tell it.
    cluster.kill("n1");
    cluster.start("n1");
    assert_stored(&cluster, 2 * MIB);

    assert_holds(b.join("replaced"), b"new");
    for file in files {
        let mut read = vec![0; MIB];
        file.read_exact_at(&mut read, 0).unwrap();
        assert!(read == bytes);
        assert_eq!(file.metadata().unwrap().nlink(), 0);
    }
    eventually("the closed files are collected", || {
        cluster.block_files("n2").is_empty()
    });
    assert_stored(&cluster, 0);
}

#[test]
fn a_dead_mount_gives_up_its_locks_and_unlinked_files() {
    let cluster = Cluster::up("--set mount.fence_after=10s");
    let (a, b) = (cluster.mount(), cluster.mount());
    write_synced(a.join("unlinked"), &blob(MIB, 0));
    let held = (File::open(a.join("unlinked")), File::create(a.join("lock")));
    let lock = |file: &File| {
        rustix::fs::flock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive).is_ok()
    };
    assert!(lock(held.1.as_ref().unwrap()));
    fs::remove_file(a.join("unlinked")).unwrap();
    let rival = File::open(b.join("lock")).unwrap();
    assert!(!lock(&rival));

    a.kill();
    eventually("the lock is free", || lock(&rival));
    eventually("the file is collected", || {
        cluster.block_files("n1").is_empty()
    });
}

#[test]
fn a_removed_working_directory_is_empty_and_can_be_left() {
    let script = r#"for remover in "$1" "$2"; do
            mkdir "$1/d"
            cd "$1/d"
            rmdir "$remover/d"
            rdfs -c "$3" wait
            test "$(stat -c %h .)" = 0
            listing=$(ls)
            test -z "$listing"
            [[ $(touch new 2>&1) = *'No such file'* ]]
            env -C .. true
        done"#;
    let cluster = Cluster::up("");
    (cluster
        .shell(script)
        .args([cluster.mount(), cluster.mount()]))
    .arg(cluster.file("admin.toml"))
    .succeeds();
}
