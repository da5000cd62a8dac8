//! Getting back what was deleted: snapshots, clones, the trash and mirrors.

mod clones;
mod instant;
mod mirror;
mod snapshots;
mod trash;

use crate::harness::{Cluster, Mount, Run};

const FUNCTIONS: &str = include_str!("../../cases/undo.sh");

/// Runs a script in the sandbox, with the mount in `$M`.
#[track_caller]
pub fn run(cluster: &Cluster, mount: &Mount, script: &str) {
    let mut shell = cluster.shell(&format!(
        "{FUNCTIONS}\nset -E; trap 'echo \"failed: $BASH_COMMAND\" >&2' ERR\n{script}"
    ));
    shell
        .env("RDFS_CONFIG", cluster.file("admin.toml"))
        .env("M", mount)
        .succeeds();
}

#[test]
fn at_level_1_each_command_names_the_way_to_level_2_and_cp_still_copies() {
    let cluster = Cluster::up_at_level_1("");
    run(
        &cluster,
        &cluster.mount(),
        r#"
        head -c 200000 /dev/urandom >$M/a
        cp $M/a $M/b
        cmp $M/a $M/b
        for words in 'snapshot create s' 'snapshot list' 'snapshot schedule --daily 1' 'clone /a /c' \
            'trash list' 'mirror / usb' 'config set trash.keep 1d'; do
            refuses 'rdfs upgrade finish' rdfs $words
        done
        refuses 'rdfs upgrade finish' mount.rdfs cluster/client.toml "$(mktemp -dp .)" -o snapshot=s
        refuses 'No such file' ls $M/.snapshots
        rdfs fsck
    "#,
    );
}
