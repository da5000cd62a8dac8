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

#[test]
fn a_cluster_in_format_1_opens_whole() {
    let sandbox = Sandbox::new();
    let mut open = sandbox.command("unshare");
    open.args(["--net", "bash", "-euo", "pipefail", "-c", OPEN])
        .arg(sandbox.path("script"));
    open.args([FIXTURES, "format-1.tar.gz"]).succeeds();
}
