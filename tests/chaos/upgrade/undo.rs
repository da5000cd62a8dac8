//! Snapshots, clones, the trash and mirrors work on files that release 1 wrote.

use super::leftovers::{kill_and_upgrade, remount_new};
use super::*;
use crate::harness::Run;

const FUNCTIONS: &str = include_str!("../../cases/undo.sh");

/// Runs a script in the sandbox, with the mount in `$M`.
#[track_caller]
fn script(cluster: &Cluster, script: &str) {
    let mut shell = cluster.sandbox.shell(&format!("{FUNCTIONS}\n{script}"));
    shell.env("M", cluster.root(0).path()).succeeds();
}

#[test]
#[ignore = "needs release 1: run `make test-upgrade`"]
fn files_of_release_1_come_back_from_a_snapshot_a_clone_the_trash_and_a_mirror() {
    let mut cluster = release_1_cluster(4, 1);
    cluster.set("tier.code", "2+2");
    script(
        &cluster,
        "plant $M/s1/tree; mkdir $M/s1/tree/wide; touch $M/s1/tree/wide/{1..40}
        head -c 3000000 /dev/urandom >$M/s1/tree/deep/coded; sync $M",
    );
    order(&cluster, "shard spread /s1/tree/wide --fan-out 3");
    order(&cluster, "tier pin cold /s1/tree/deep/coded");
    cluster.until("a file is coded", |cluster| {
        order(cluster, "tier run");
        let located = report(cluster, "locate /s1/tree/deep/coded");
        let is_coded = located["blocks"][0]["code"] == "2+2";
        is_coded.then_some(()).ok_or(located.to_string())
    });
    order(&cluster, "wait --timeout 120");
    script(&cluster, "cp -a $M/s1/tree model");
    cluster.mounts[0].stop();
    kill_and_upgrade(&mut cluster);
    cluster.heal();
    remount_new(&mut cluster, 0);
    order(&cluster, "wait --healthy --timeout 120");
    finish_upgrade(&mut cluster);

    cluster.set("trash.keep", "1h");
    let mirror = format!("mirror /s1/tree {}", cluster.sandbox.path("usb").display());
    for words in ["snapshot create old", "clone /s1/tree /s2/clone", &mirror] {
        order(&cluster, words);
    }
    script(
        &cluster,
        "same model usb; same model $M/s2/clone; rm -r $M/s1/tree",
    );
    order(&cluster, "trash restore /s1/tree");
    // The trash has each directory with the time at which it was emptied.
    script(
        &cluster,
        "same model $M/s1/tree --omit-dir-times
        for file in big deep/{small,coded}; do echo changed 1<>$M/s1/tree/$file; done
        rm $M/s1/tree/wide/{1..20}",
    );
    order(&cluster, &mirror);
    script(
        &cluster,
        "same $M/s1/tree usb; same model $M/s2/clone; same model $M/s1/.snapshots/old/tree
        rm -r $M/s2/clone",
    );
    order(&cluster, "snapshot restore old /s1/tree --yes");
    for words in ["snapshot delete old --yes", "trash empty --yes"] {
        order(&cluster, words);
    }
    assert_sound(&cluster);
    cluster.remount(0);
    script(&cluster, "same model $M/s1/tree");
    assert_nothing_was_rebuilt(&cluster);
}
