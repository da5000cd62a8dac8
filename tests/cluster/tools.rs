//! Ordinary Unix tools, run on one mount and checked through another.

use std::fs;

use serde_json::Value;

use crate::harness::{Cluster, Run, Sandbox};

/// The script starts in the directory `$1`, which is `$2` through another mount.
fn on_two_mounts(script: &str) {
    let cluster = Cluster::up("");
    let (a, b) = (cluster.mount(), cluster.mount());
    (cluster.shell(&format!("set -x; cd \"$1\"\n{script}")))
        .args([a, b])
        .env("PROJECT", env!("CARGO_MANIFEST_DIR"))
        .succeeds();
}

#[test]
fn cp_makes_an_exact_copy_of_a_tree() {
    on_two_mounts(
        r#"cp -a /usr/include/linux copy
        diff -r /usr/include/linux "$2/copy"
        list() { find "$1" -printf '%P %y %m %U %G %T@\n' | sort; }
        diff <(list /usr/include/linux) <(list "$2/copy")
        rm -r "$2/copy"
        test -z "$(ls -A)""#,
    );
}

#[test]
fn a_git_clone_is_sound() {
    on_two_mounts(
        r#"export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
        git() { command git -c user.name=t -c user.email=t@example.invalid "$@"; }
        mkdir origin
        cp -r "$PROJECT/common" origin
        git -C origin init -q
        git -C origin add .
        git -C origin commit -qm first
        git clone -q origin linked
        git clone -q --no-local origin packed
        git -C linked gc -q
        for clone in "$2/linked" "$2/packed"; do
            git -C "$clone" fsck --full
            changes=$(git -C "$clone" status --porcelain)
            test -z "$changes"
        done"#,
    );
}

#[test]
fn a_c_program_is_built_run_and_rebuilt() {
    on_two_mounts(
        r#"echo 'int answer(void); int main(void) { return answer(); }' >main.c
        for answer in 7 9; do
            echo "int answer(void) { return $answer; }" >answer.c
            cc -shared -fPIC answer.c -o libanswer.so
            cc main.c -L. -lanswer -Wl,-rpath,'$ORIGIN' -o program
            for side in "$1" "$2"; do
                code=0
                "$side/program" || code=$?
                test $code = $answer
            done
        done"#,
    );
}

#[test]
fn a_second_rsync_copies_nothing() {
    on_two_mounts(
        r#"rsync -a "$PROJECT/configs" /usr/include/linux/netfilter copy
        for side in "$1" "$2"; do
            changes=$(rsync -ai "$PROJECT/configs" /usr/include/linux/netfilter "$side/copy")
            test -z "$changes"
        done"#,
    );
}

#[test]
fn mv_between_shards_keeps_inode_numbers() {
    on_two_mounts(
        r#"mkdir from to
        test $(($(stat -c %i from) >> 52)) != $(($(stat -c %i to) >> 52))
        cp -r "$PROJECT/configs" from/tree
        before=$(find "$2/from/tree" -printf '%i %P\n' | sort)
        mv from/tree to
        rmdir from
        test "$before" = "$(find "$2/to/tree" -printf '%i %P\n' | sort)"
        rm -r "$2/to""#,
    );
}

#[test]
fn bench_gives_every_figure_and_leaves_nothing_behind() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    let directory = mount.join("mine");
    fs::create_dir(&directory).unwrap();
    let report = cluster.rdfs("bench --json").arg(&directory).succeeds();
    let report: Value = serde_json::from_str(&report).unwrap();
    for row in "create_small delete_small write_big read_big write_synced".split(' ') {
        assert!(report[row]["per_second"].as_f64().unwrap() > 0.0, "{row}");
    }
    assert_eq!(fs::read_dir(directory).unwrap().count(), 0);
}

#[test]
fn bench_cleans_up_when_interrupted() {
    on_two_mounts(
        r#"for signal in INT TERM HUP; do
            rdfs bench . 2>"$0.errors" &
            until compgen -G 'rdfs-bench-*/0'; do kill -0 $!; sleep 0.05; done
            kill -$signal $!
            code=0
            wait $! || code=$?
            test $code = 1
            grep interrupted "$0.errors"
            test -z "$(ls -A "$2")"
        done"#,
    );
}

#[test]
fn bench_cleans_up_when_out_of_space() {
    let sandbox = Sandbox::new();
    let script = r#"mount -t tmpfs -o size=256k small "$1"
        trap 'umount "$1"' EXIT
        rdfs bench "$1" || echo "left: [$(ls -A "$1")]" >&2
        exit 1"#;
    (sandbox.shell(script).arg(sandbox.directory("small")))
        .fails()
        .saying("cannot write a big file: No space left")
        .saying("make room")
        .saying("left: []");
}

#[test]
fn bench_names_a_path_that_it_cannot_use() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("file"), "").unwrap();
    (sandbox.rdfs("bench absent").fails()).saying("cannot work in absent");
    (sandbox.rdfs("bench file").fails()).saying("cannot work in file: not a directory");
}
