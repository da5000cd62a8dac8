//! The package, the deployment guide and the Vagrant scripts, on hosts that boot systemd in
//! namespaces. The steps are in `tests/deployment` and `vagrant/test`.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Run, Sandbox, files_under};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs in the checkout, with none of the user's own choices for Vagrant.
fn in_checkout(sandbox: &Sandbox, program: &str) -> Command {
    let mut command = sandbox.command(match program.contains('/') {
        true => Path::new(CHECKOUT).join(program),
        false => program.into(),
    });
    for variable in ["RDFS_NODES", "RDFS_GEARS", "RDFS_RACKS", "MAKEFLAGS"] {
        command.env_remove(variable);
    }
    (command.current_dir(CHECKOUT)).env("VAGRANT_DOTFILE_PATH", sandbox.path("data/.vagrant"));
    command
}

/// The directory's name keeps the sandbox from searching the hosts for logs.
fn with_hosts(sandbox: &Sandbox) -> Command {
    let mut command = in_checkout(sandbox, "scripts/with-hosts");
    command.arg(sandbox.path("data"));
    command
}

fn package(sandbox: &Sandbox) -> PathBuf {
    (in_checkout(sandbox, "make").arg("deb"))
        .env("RDFS_BINARY", sandbox.binary())
        .env("CARGO_TARGET_DIR", sandbox.path("target"))
        .succeeds();
    let [package] = files_under(&sandbox.path("target")).try_into().unwrap();
    package
}

fn lines_after<'a>(prefix: &str, text: &'a str) -> Vec<&'a str> {
    let lines = text.lines().filter_map(|line| line.strip_prefix(prefix));
    let mut lines: Vec<_> = lines.collect();
    lines.sort();
    lines
}

#[test]
fn the_package_serves_and_mounts_and_a_purge_keeps_the_data() {
    let sandbox = Sandbox::new();
    let script = r#"scripts/host create only 192.0.2.1
        cp "$1" tests/deployment/package.sh "$HOSTS/only/root/root"
        scripts/host start only
        scripts/host run only timeout 500 bash /root/package.sh "/root/${1##*/}""#;
    let said = (with_hosts(&sandbox).args(["bash", "-euc", script, "script"]))
        .arg(package(&sandbox))
        .succeeds();
    assert!(said.contains("the data outlived a purge\n"), "{said}");
    assert!(
        said.ends_with("an upgrade ended on a full disk\n"),
        "{said}"
    );
}

#[test]
fn the_guide_ends_in_a_mount_that_survives_a_reboot() {
    let sandbox = Sandbox::new();
    let said = (with_hosts(&sandbox).arg("tests/deployment/guide.sh"))
        .arg(sandbox.binary())
        .succeeds();
    assert_eq!(lines_after("followed ", &said), ["6 steps"]);
}

#[test]
fn the_vagrant_test_passes_on_hosts_provisioned_as_the_vagrantfile_says() {
    let sandbox = Sandbox::new();
    let said = (with_hosts(&sandbox).args(["vagrant/test", "namespaces"]))
        .env("RDFS_PACKAGE", package(&sandbox))
        .env("RDFS_RACKS", "3")
        .succeeds();
    assert_eq!(
        lines_after("passed: ", &said),
        [
            "fsck", "gears", "halt", "reboot", "share", "tools", "unsynced"
        ]
    );

    let declared = in_checkout(&sandbox, "ruby")
        .arg("tests/deployment/provisioners.rb")
        .succeeds();
    let declared = lines_after("machine: ", &declared);
    assert_eq!(declared.len(), 5);
    assert_eq!(declared, lines_after("machine: ", &said));
}

#[test]
fn vagrant_machines_take_the_shape_asked_for_and_keep_it() {
    let sandbox = Sandbox::new();
    let machines = |variables: &[(&str, &str)]| {
        let mut command = in_checkout(&sandbox, "vagrant/machines");
        command.envs(variables.iter().copied());
        command
    };
    let listing = machines(&[("RDFS_GEARS", "1,3"), ("RDFS_RACKS", "2")]).succeeds();
    assert_eq!(
        listing,
        "n1 192.168.56.11 node r1 1\nn2 192.168.56.12 node r2 2\nn3 192.168.56.13 node r1 2\n\
         client 192.168.56.10 client\n"
    );
    for wrong in [
        ("RDFS_NODES", "0"),
        ("RDFS_NODES", "101"),
        ("RDFS_GEARS", "3,2"),
        ("RDFS_GEARS", "2,2"),
        ("RDFS_RACKS", "many"),
    ] {
        machines(&[wrong]).fails().saying(wrong.0);
    }

    let state = sandbox.directory("data/.vagrant/rdfs");
    std::fs::write(state.join("machines"), &listing).unwrap();
    assert_eq!(machines(&[]).succeeds(), listing);
    (machines(&[("RDFS_NODES", "5")]).fails()).saying("another shape");
}
