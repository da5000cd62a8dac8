//! Data that an earlier build stored opens whole.

use crate::harness::{Run, Sandbox};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// In a network namespace of its own, where the ports in the stored map are free.
const OPEN: &str = r#"
    ip link set lo up
    tar --extract --file "$1/$2"
    export RDFS_CONFIG=cluster/admin.toml
    rdfs local up "$PWD/cluster" --mount "$PWD/mount"
    "$1/describe.sh" mount | diff description -
    rdfs locate /b/coded --json | grep '"code": "2+1"'
    rdfs locate /c/twice --json | grep '"copies": 2'
    rdfs scrub --wait
    rdfs fsck
    cp -a mount/a mount/copy
    diff -r mount/a mount/copy
    rdfs local down cluster
"#;

/// The nodes have only their block files.
const RESTORE: &str = r#"
    ip link set lo up
    tar --extract --file "$1/$2"
    export RDFS_CONFIG=cluster/admin.toml
    for node in "$PWD"/cluster/n[123]; do
        rdfs backup prepare "$node/node.toml" --yes
        rdfs node run "$node/node.toml" >"$node/log" 2>&1 &
    done
    until rdfs backup restore backup --yes; do
        ((SECONDS < 120))
        sleep 0.2
    done
    mkdir mount
    rdfs mount cluster/client.toml "$PWD/mount" -o "log=$PWD/mount.log"
    "$1/describe.sh" mount | diff description -
    rdfs fsck
"#;

#[test]
fn a_cluster_in_format_1_opens_whole() {
    run_on("format-1.tar.gz", OPEN);
}

#[test]
fn a_backup_of_release_1_is_restored_whole() {
    run_on("backup-1.tar.gz", RESTORE);
}

fn run_on(fixture: &str, script: &str) {
    let sandbox = Sandbox::new();
    let mut open = sandbox.command("unshare");
    open.args(["--net", "bash", "-euo", "pipefail", "-c", script])
        .arg(sandbox.path("script"));
    open.args([FIXTURES, fixture]).succeeds();
}
