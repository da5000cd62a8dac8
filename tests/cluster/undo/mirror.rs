//! A mirror becomes like the tree, by copying no more than what changed.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use super::run;
use crate::backup::{backup, lose_databases};
use crate::harness::{Cluster, Run};

#[test]
fn a_mirror_copies_what_changed_resumes_and_harms_nothing_else() {
    let cluster = Cluster::up("");
    run(
        &cluster,
        &cluster.mount(),
        r#"
        plant $M/tree
        plant $M/outside
        mkdir -p other usb/lost+found && touch other/precious
        refuses 'precious' rdfs mirror /tree other --yes
        refuses 'one holds the other' rdfs mirror /tree $M/tree/empty
        refuses 'not a directory' rdfs mirror /tree/big copy
        holds 'it["snapshots"] == []' snapshot list
        rdfs mirror /tree usb
        rmdir usb/lost+found
        rdfs mirror /tree usb
        same $M/tree usb
        (($(stat -c %b usb/sparse) < 100))
        refuses 'no mirror of /outside' rdfs mirror /outside usb

        (cd $M/tree
        mv big deep/er/ && mv deep swap && mv private deep && mv swap private
        echo more >>link
        ln private/er/big deep/second
        setfattr -x user.colour private
        chown 7 sparse)
        holds 'it["copied_files"] == 1 and it["copied_bytes"] == 12' mirror /tree usb
        same $M/tree usb
        mv $M/outside/deep $M/tree/arrived && mv $M/tree/deep $M/outside/left
        rdfs mirror /tree usb
        same $M/tree usb

        # A user of the mirror must not be able to send root's writes elsewhere.
        rm -r usb/arrived/er && ln -s ../../other usb/arrived/er
        echo new >$M/tree/arrived/er/precious
        rdfs mirror /tree usb
        same $M/tree usb
        [[ ! -s other/precious ]]

        printf X | dd of=usb/private/er/big conv=notrunc status=none
        printf Y | dd of=usb/private/er/big bs=1 seek=1 conv=notrunc status=none
        touch -r $M/tree/private/er/big usb/private/er/big
        holds 'it["copied_bytes"] // 1000 == 5000' mirror /tree usb --verify
        same $M/tree usb

        # A disk that is full ends a run at a known point.
        mkdir small $M/many
        mount -t tmpfs -o size=90m small small
        for name in {10..49}; do head -c 3M /dev/zero >$M/many/$name; done
        refuses 'No space left' rdfs mirror /many small
        for file in small/*; do cmp $file $M/many/10; done
        mount -o remount,size=200m small
        refuses 'another file system' rdfs mirror /many . --adopt --yes
        rm $M/many/49
        holds '0 < it["copied_files"] < 30' mirror /many small
        same $M/many small

        refuses --yes rdfs mirror /tree other --adopt
        rdfs mirror /tree other --adopt --yes
        same $M/tree other
        rdfs mirror /tree $M/second-site
        rdfs mirror /tree $M/second-site
        same $M/tree $M/second-site
        holds 'len(it["snapshots"]) == 4' snapshot list
    "#,
    );
}

#[test]
fn a_mirror_keeps_what_the_cluster_has_damaged_or_lost() {
    let cluster = Cluster::up("");
    run(
        &cluster,
        &cluster.mount(),
        r#"
        mkdir $M/d
        echo old >$M/d/file
        rdfs mirror / usb
        head -c 100000 /dev/urandom >$M/d/new && mv $M/d/new $M/d/file
        sync $M
        find cluster/n*/data/blocks -type f -exec truncate -s 50000 {} +
        for _ in 1 2; do refuses 'damaged in the cluster' rdfs mirror / usb; done
        [[ $(cat usb/d/file) == old ]]
        rm $M/d/file
        rdfs mirror / usb
        rdfs backup save backup
        echo newer >$M/d/newer
        rdfs mirror / usb
    "#,
    );
    lose_databases(&cluster, &["n1", "n2", "n3"]);
    backup(&cluster, "restore --yes", "backup").succeeds();
    run(
        &cluster,
        &cluster.mount(),
        r#"
        refuses 'has been recovered' rdfs mirror / usb
        [[ $(cat usb/d/newer) == newer ]]
        rdfs mirror / usb --adopt --yes
        same $M usb
        holds 'len(it["snapshots"]) == 1' snapshot list
    "#,
    );
}

fn paths_under(directory: &Path) -> Vec<PathBuf> {
    let mut all = vec![directory.to_owned()];
    if !directory.is_symlink() && directory.is_dir() {
        let mut entries = Vec::from_iter(
            fs::read_dir(directory)
                .unwrap()
                .map(|it| it.unwrap().path()),
        );
        entries.sort();
        all.extend(entries.iter().flat_map(|it| paths_under(it)));
    }
    all
}

#[test]
fn a_mirror_follows_any_changes() {
    let cluster = Cluster::up("");
    let (mount, mut random) = (cluster.mount(), fastrand::Rng::with_seed(1));
    run(
        &cluster,
        &mount,
        "mkdir -p $M/{in/wide,out}; rdfs shard spread /in/wide --fan-out 4",
    );
    for round in 0..12 {
        for _ in 0..40 {
            let mut all = ["in", "out"]
                .map(|top| paths_under(&mount.join(top)))
                .concat();
            let directories = Vec::from_iter(
                all.iter()
                    .filter(|it| !it.is_symlink() && it.is_dir())
                    .cloned(),
            );
            let new = match random.u8(..5) {
                0 => mount.join("in/wide").join(random.u8(..).to_string()),
                _ => random
                    .choice(directories)
                    .unwrap()
                    .join(random.u8(..4).to_string()),
            };
            all.retain(|it| {
                !["in", "out", "wide"]
                    .iter()
                    .any(|fixed| it.ends_with(fixed))
            });
            let old = random.choice(all).unwrap_or(new.clone());
            // Many are refused, as a directory cannot move into itself.
            let _ = match random.u8(..10) {
                0 | 1 => fs::create_dir(new),
                2 | 3 => fs::write(new, random.u64(..).to_string()),
                4 => fs::hard_link(old, new),
                5 => symlink("/nowhere/at/all", new),
                6 => fs::remove_file(&old).or_else(|_| fs::remove_dir_all(old)),
                _ => fs::rename(old, new),
            };
        }
        let script = format!(
            "echo round {round}; rdfs mirror /in usb 2>said; same $M/in usb; ! grep warning said"
        );
        run(&cluster, &mount, &script);
    }
}
