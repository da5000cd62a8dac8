//! A directory that is spread over the shards is an ordinary directory to programs.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::thread;
use std::time::{Duration, SystemTime};

use crate::cases::all_hold_on;
use crate::conformance::pjdfstest;
use crate::harness::{Cluster, Run, assert_holds};

fn all_spread() -> Cluster {
    let cluster = Cluster::up("");
    cluster
        .admin("shard spread / --fan-out 3 --inherit")
        .succeeds();
    cluster
}

fn names(directory: &Path) -> Vec<String> {
    fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}

fn fill(directory: &Path, numbers: impl Iterator<Item = usize>) {
    numbers
        .for_each(|number| drop(File::create_new(directory.join(format!("{number:04}"))).unwrap()));
}

fn numbered(numbers: impl Iterator<Item = usize>) -> Vec<String> {
    numbers.map(|number| format!("{number:04}")).collect()
}

/// Of the first spread directory, by shard.
fn shares(cluster: &Cluster) -> Vec<u64> {
    let list = cluster.report("shard list");
    list["spread"][0]["shards"]
        .as_array()
        .unwrap()
        .iter()
        .map(|share| share["entries"].as_u64().unwrap())
        .collect()
}

#[test]
fn pjdfstest_has_no_failures_in_spread_directories() {
    let cluster = all_spread();
    pjdfstest(&cluster);
    cluster.admin("fsck").succeeds();
}

#[test]
fn the_field_cases_hold_in_spread_directories() {
    let cluster = all_spread();
    all_hold_on(&cluster, "field_cases.py");
    cluster.admin("fsck").succeeds();
}

#[test]
fn a_listing_gives_each_entry_once_while_its_directory_is_spread_and_grows() {
    let cluster = Cluster::up("");
    let (writer, reader) = (cluster.mount(), cluster.mount());
    let (top, seen) = (writer.join("d"), reader.join("d"));
    fs::create_dir(&top).unwrap();
    let early = (0..1400).step_by(2).rev();
    fill(&top, early.clone());
    let is_whole = |listed: Vec<String>| {
        let unique = BTreeSet::from_iter(listed.clone());
        assert!(
            unique.len() == listed.len()
                && numbered(early.clone())
                    .iter()
                    .all(|name| unique.contains(name)),
            "{listed:?}"
        );
    };
    let mut begun = fs::read_dir(&seen)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let first = begun.next();
    cluster.admin("shard spread /d --fan-out 16").succeeds();
    thread::scope(|scope| {
        let growing = scope.spawn(|| fill(&top, (1..400).step_by(2)));
        while !growing.is_finished() {
            is_whole(names(&seen));
        }
    });
    cluster.wait();
    is_whole(first.into_iter().chain(begun).collect());
    assert_eq!(
        names(&seen),
        numbered((0..1400).filter(|number| *number < 400 || number % 2 == 0))
    );
    let shares = shares(&cluster);
    assert!(
        shares.len() == 3
            && shares.iter().sum::<u64>() == 900
            && shares.iter().all(|share| *share <= 390),
        "{shares:?}"
    );
    assert!(cluster.admin("shard list").succeeds().contains("/d "));
    cluster.admin("fsck").succeeds();
}

#[test]
fn times_links_groups_policies_and_removal_cover_all_the_parts() {
    let cluster = Cluster::up("");
    let (one, other) = (cluster.mount(), cluster.mount());
    let (top, seen) = (one.join("d"), other.join("d"));
    fs::create_dir(&top).unwrap();
    cluster.admin("shard spread /d --fan-out 4").succeeds();
    fill(&top, 0..60);
    cluster.wait();
    chown(&top, None, Some(77)).unwrap();
    fs::set_permissions(&top, PermissionsExt::from_mode(0o2755)).unwrap();
    cluster.admin("setrep 2 /d").succeeds();
    let (future, mut shards) = (
        SystemTime::now() + Duration::from_secs(9999),
        BTreeSet::new(),
    );
    let made = Vec::from_iter((0..60).step_by(4).map(|number| format!("{number:04}d")));
    for (count, name) in made.iter().enumerate() {
        File::open(&top).unwrap().set_modified(future).unwrap();
        assert_eq!(fs::metadata(&seen).unwrap().modified().unwrap(), future);
        fs::create_dir(top.join(name)).unwrap();
        let (parent, child) = (
            fs::metadata(&seen).unwrap(),
            fs::metadata(seen.join(name)).unwrap(),
        );
        assert_eq!(
            (parent.modified().unwrap(), parent.nlink(), child.gid()),
            (child.modified().unwrap(), count as u64 + 3, 77)
        );
        let located = cluster.locate(&format!("/d/{name}"));
        assert_eq!(located["copies"], 2);
        shards.insert(located["shard"].as_u64());
    }
    assert_eq!(shards.len(), 3);
    assert_eq!(
        fs::rename(&top, top.join("0056d/x")).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    // A program that renames each entry that it meets comes to an end.
    for entry in fs::read_dir(&seen).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(!name.starts_with('z'));
        fs::rename(seen.join(&name), seen.join(format!("z{name}"))).unwrap();
    }
    cluster.admin("fsck").succeeds();
    for name in names(&top) {
        assert_eq!(
            fs::remove_dir(&seen).unwrap_err().kind(),
            ErrorKind::DirectoryNotEmpty
        );
        fs::remove_file(top.join(&name))
            .or_else(|_| fs::remove_dir(top.join(&name)))
            .unwrap();
    }
    fs::remove_dir(&seen).unwrap();
    cluster.wait();
    assert_eq!(
        cluster.report("shard list")["spread"],
        serde_json::json!([])
    );
    assert_eq!(cluster.report("fsck")["inodes"], 1);
}

#[test]
fn a_spread_directory_works_through_a_failover_and_in_low_gear() {
    let cluster = Cluster::up("--nodes 4 --gears 3,4");
    let mount = cluster.mount();
    let top = mount.join("d");
    fs::create_dir(&top).unwrap();
    cluster.admin("shard spread /d --fan-out 4").succeeds();
    fill(&top, 0..40);
    cluster.kill("n2");
    fill(&top, 40..80);
    cluster.start("n2");
    cluster.wait();
    cluster.admin("gear set 1 --wait").succeeds();
    fill(&top, 80..120);
    fs::write(top.join("0000"), "low").unwrap();
    cluster.admin("gear set 2 --wait").succeeds();
    let top = cluster.mount().join("d");
    assert_eq!(names(&top), numbered(0..120));
    assert_holds(top.join("0000"), b"low");
    assert_eq!(shares(&cluster).len(), 4);
    cluster.admin("fsck").succeeds();
}

#[test]
fn what_cannot_be_spread_is_refused_and_stays_as_it_is() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    fs::create_dir(mount.join("d")).unwrap();
    fs::write(mount.join("d/f"), "x").unwrap();
    cluster
        .admin("shard spread /d --fan-out 2")
        .fails()
        .saying("3..=256");
    cluster
        .admin("shard spread")
        .arg(mount.join("d"))
        .succeeds();
    let before = cluster.report("shard list");
    for (words, reason) in [
        ("spread /d/f", "not a directory"),
        ("spread /d", "already spread"),
        ("spread /e", "no such file"),
        ("scatter /d", "it is spread"),
    ] {
        cluster
            .admin(&format!("shard {words}"))
            .fails()
            .saying(reason);
    }
    let after = cluster.report("shard list");
    assert_eq!(
        (&after["spread"], &after["partitions"]),
        (&before["spread"], &before["partitions"])
    );
    assert_holds(mount.join("d/f"), b"x");
}
