//! Snapshots, as users and admins meet them.

use super::run;
use crate::backup::{backup, lose_databases};
use crate::harness::{Cluster, Run, eventually};

#[test]
fn a_snapshot_shows_the_past_in_every_directory_and_cannot_be_changed() {
    let cluster = Cluster::up("");
    run(
        &cluster,
        &cluster.mount(),
        r#"
        plant $M/tree
        mkdir $M/wide
        rdfs shard spread /wide --fan-out 4
        touch $M/wide/{1..60}
        rdfs wait
        cp -a $M/tree $M/wide .
        refuses 'No such file' ls $M/.snapshots
        rdfs snapshot create one
        past=$M/.snapshots/one

        refuses 'exists' rdfs snapshot create one
        for name in '' . .. a/b "$(printf %0256d 0)"; do refuses 'a name has' rdfs snapshot create "$name"; done
        refuses 'no snapshot named' rdfs snapshot delete two --yes
        refuses 'no snapshot named' mount.rdfs cluster/client.toml "$(mktemp -dp .)" -o snapshot=two

        number=$(stat -c %i $past/tree/big)
        [[ $number != $(stat -c %i $M/tree/big) ]]
        echo changed >>$M/tree/deep/small
        dd if=/dev/zero of=$M/tree/big bs=1k seek=9 count=9 conv=notrunc status=none
        chmod 777 $M/tree/private
        rm -r $M/tree/{deep/er,sparse} $M/wide/{1..40}
        mkdir $M/later
        touch $M/wide/new{1..30}
        rdfs wait
        same tree $past/tree
        same wide $M/wide/.snapshots/one
        same tree/deep $M/tree/deep/.snapshots/one
        diff -r tree/deep $past/tree/deep
        [[ $(ls -A $M) != *.snapshots* && $(ls $M/tree/.snapshots) == one && -z $(ls $M/later/.snapshots) ]]
        [[ $(cd $M/tree/.snapshots/one/deep && ls $past/tree/deep >/dev/null && /bin/pwd) == $M/tree/.snapshots/one/deep ]]

        for change in 'touch new' 'touch big' 'rm big' 'mv big other' 'mkdir new' 'chmod 0 big' 'tee big' \
            'truncate -s 0 big' 'setfattr -n user.a big' 'ln -s a b' 'rmdir empty' 'mkdir ../../two'; do
            (cd $past/tree && refuses 'Read-only' $change)
        done
        (cd $M && refuses 'denied' as_user cat tree/.snapshots/one/private/secret)
        (cd $M && as_user cat tree/private/secret tree/.snapshots/one/deep/small)

        mkdir again alone
        mount.rdfs cluster/client.toml "$PWD/again"
        [[ $(stat -c %i again/.snapshots/one/tree/big) == "$number" ]]
        mount.rdfs cluster/client.toml:/tree "$PWD/alone" -o snapshot=one
        same tree alone
        refuses 'Read-only' touch alone/new
        refuses 'no such file' rdfs clone alone/big /copy

        ls $M/tree/.snapshots $M/wide/.snapshots
        mkdir $M/tree/.snapshots
        echo real >$M/wide/real
        ln $M/wide/real $M/wide/.snapshots
        [[ -z $(ls again/tree/.snapshots) && $(cat again/wide/.snapshots) == real ]]

        rdfs fsck
        refuses --yes rdfs snapshot delete one
        (cd again/.snapshots/one/tree/deep/er && rdfs snapshot delete one --yes && refuses 'Stale' ls)
        refuses 'No such file' ls $past
        rdfs snapshot create one
        cmp $M/tree/big $past/tree/big
    "#,
    );
}

#[test]
fn a_snapshot_is_compared_and_restored_and_gives_its_space_back() {
    let cluster = Cluster::up("");
    run(
        &cluster,
        &cluster.mount(),
        r#"
        plant $M/tree
        mkdir $M/other
        cp -a $M/tree .
        before=$(block_bytes)
        rdfs snapshot create one
        (cd $M/tree
        rm big
        mv deep renamed
        echo more >>link
        echo new >renamed/small~ && mv renamed/small~ renamed/small
        mv fifo ../other/
        mkdir -p new/er && touch new/er/file
        chmod 711 private)
        rdfs snapshot create two
        [[ $(block_bytes) == "$before" ]]
        holds '[s["held_bytes"] // 10**6 for s in it["snapshots"]] == [5, 0]' snapshot list
        holds 'it["snapshots"]["held_bytes"] // 10**6 == 5' status
        grep -q 'snapshots: 2' < <(rdfs status)

        diff - <(rdfs snapshot diff one two) <<END
renamed   /tree/fifo -> /other/fifo
removed   /tree/big
removed   /tree/deep/small
modified  /tree/link
added     /tree/new
added     /tree/new/er
added     /tree/new/er/file
modified  /tree/private
renamed   /tree/deep -> /tree/renamed
modified  /tree/renamed/er/linked
added     /tree/renamed/small
END
        holds 'it["changes"] == [{"path": "/tree/fifo", "change": "renamed", "from": "/other/fifo"}]' \
            snapshot diff two one $M/other
        holds 'it["changes"] == []' snapshot diff one one
        refuses 'neither snapshot' rdfs snapshot diff one two /nothing

        rdfs snapshot restore one /tree/big
        cmp tree/big $M/tree/big
        refuses 'has no' rdfs snapshot restore one /tree/new
        refuses 'place of the directory' rdfs snapshot restore one /tree/big --to /other --yes
        refuses --yes rdfs snapshot restore one /tree
        [[ $(tail -1 $M/tree/link) == more && ! -e $M/tree/fifo ]]
        holds 'it["newer_kept"] == 2' snapshot restore one $M/tree --yes
        [[ -e $M/tree/new/er/file ]]
        rdfs snapshot restore one /tree --yes --delete
        same tree $M/tree
        rdfs snapshot restore one /tree --to /other/copy
        same tree $M/other/copy
        rm -r $M/tree
        rdfs snapshot restore one /tree/deep/er/linked
        [[ $(cat $M/tree/deep/er/linked) == linked && $(stat -c %a:%u $M/tree/deep) == 2750:1000 ]]
        [[ $(block_bytes) == "$before" ]]
        rdfs fsck

        rm -r $M/{tree,other}
        rdfs snapshot delete one --yes
        [[ $(block_bytes) == 0 ]]
        rdfs fsck
    "#,
    );
}

#[test]
fn a_snapshot_fails_cleanly_while_a_shard_is_down_and_the_schedule_outlives_its_leader() {
    let cluster = Cluster::up("--nodes 5");
    let mount = cluster.mount();
    let status = cluster.status();
    let voters = |shard: usize| -> Vec<String> {
        serde_json::from_value(status["shards"][shard]["voters"].clone()).unwrap()
    };
    let outsiders = |shard| {
        Vec::from_iter(
            voters(shard)
                .into_iter()
                .filter(|it| !voters(0).contains(it)),
        )
    };
    let down = (1..5)
        .map(outsiders)
        .find(|nodes| nodes.len() == 2)
        .unwrap();
    down.iter().for_each(|node| cluster.kill(node));
    run(
        &cluster,
        &mount,
        r#"
        refuses 'does not answer' rdfs snapshot create one
        echo works >$M/file
        sync $M/file
    "#,
    );
    down.iter().for_each(|node| cluster.start(node));
    let names = || {
        let list = cluster.report("snapshot list");
        let snapshots = list["snapshots"].as_array().unwrap().iter();
        Vec::from_iter(snapshots.map(|it| it["name"].as_str().unwrap().to_owned()))
    };
    assert_eq!(names(), [""; 0]);
    cluster.admin("snapshot schedule --weekly 2").succeeds();
    cluster.kill("n1");
    cluster.admin("snapshot schedule --daily 1").succeeds();
    eventually("the next leader has taken both", || {
        ["daily-", "weekly-"]
            .iter()
            .all(|period| names().iter().any(|it| it.starts_with(period)))
    });
    run(
        &cluster,
        &mount,
        "[[ $(cat $M/.snapshots/weekly-*/file | uniq) == works ]]",
    );
}

#[test]
fn what_snapshots_hold_is_coded_repaired_and_found_again_after_a_restore() {
    const NODES: &[&str] = &["n1", "n2", "n3", "n4"];
    let cluster = Cluster::up("--nodes 4 --set tier.code=2+2 --set tier.cold_after=1");
    let mount = cluster.mount();
    run(
        &cluster,
        &mount,
        r#"
        mkdir files $M/d
        for name in kept deleted cloned; do head -c 1000000 /dev/urandom >files/$name; done
        cp files/* $M/d
        rdfs snapshot create one
        for name in plain cut twice; do head -c 1000000 /dev/urandom >files/$name; done
        cp files/{plain,cut,twice} $M/d
        rdfs clone /d/cloned /d/clone
        rm $M/d/deleted
        [[ $(block_bytes) == 18000000 ]]
        # It is compacted a second from now, and so most likely after the backup.
        truncate -s 1000 $M/d/cut files/cut
        rdfs backup save backup
        for _ in 1 2 3; do rdfs tier run && rdfs wait; done
        rdfs snapshot create two
        rdfs tier pin warm /d/twice
        [[ $(block_bytes) == $((4 * 2000000 + 3000000 + 3000)) ]]
        holds 'it["blocks"][0]["code"] == "2+2"' locate /d/clone
    "#,
    );
    // Repair must pass the labels on.
    for node in ["n1", "n2"] {
        cluster
            .block_files(node)
            .iter()
            .for_each(|file| std::fs::remove_file(file).unwrap());
        run(
            &cluster,
            &mount,
            "rdfs scrub --wait || true; rdfs wait --healthy",
        );
    }
    lose_databases(&cluster, NODES);
    for node in ["n3", "n4"] {
        let is_fragment = |file: &_| format!("{file:?}").contains("-f");
        let fragments = cluster.block_files(node).into_iter().filter(is_fragment);
        fragments.for_each(|file| std::fs::remove_file(file).unwrap());
    }
    backup(&cluster, "restore --yes", "backup").succeeds();
    run(
        &cluster,
        &cluster.mount(),
        r#"
        rdfs wait
        rdfs fsck
        for name in kept cloned plain cut twice; do cmp files/$name $M/d/$name; done
        cmp files/cloned $M/d/clone
        cmp files/deleted $M/d/.snapshots/one/deleted
        holds '[(s["name"], s["complete"]) for s in it["snapshots"]] == [("one", True)]' snapshot list
        rm -r $M/d
        rdfs snapshot delete one --yes
        until [[ $(block_bytes) == 0 ]]; do ((SECONDS < 120)); done
    "#,
    );
}

#[test]
fn restic_reads_from_a_snapshot_mount_only_the_files_that_changed() {
    let guide = include_str!("../../../docs/undo.md");
    let script = guide
        .split("```sh\n")
        .find(|it| it.contains("restic backup"));
    let nightly = script.unwrap().split("```").next().unwrap();
    let cluster = Cluster::up("");
    let nightly = (nightly.replace("/etc/rdfs/client.toml", "cluster/client.toml")).replace(
        "/mnt/rdfs-nightly",
        cluster.path("nightly").to_str().unwrap(),
    );
    std::fs::write(cluster.path("nightly.sh"), nightly).unwrap();
    run(
        &cluster,
        &cluster.mount(),
        r#"
        export RESTIC_REPOSITORY=$PWD/repository RESTIC_PASSWORD=secret RESTIC_CACHE_DIR=$PWD/cache
        restic init
        mkdir $M/d
        for name in {1..20}; do echo $name >$M/d/$name; done
        sh nightly.sh
        echo changed >$M/d/7
        sh nightly.sh | tr -s ' ' >said
        grep 'Files: 0 new, 1 changed, 19 unmodified' said
        [[ $(restic dump latest "$PWD/nightly/d/7") == changed ]]
        holds 'it["snapshots"] == []' snapshot list
    "#,
    );
}
