//! A mistake gets one clear line, and changes nothing.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use rdfs_common::config::ClientConfig;

use crate::harness::{Cluster, Run, eventually, files_under};

const MOUNT_FAILURE: i32 = 32;

/// A hint may follow the line. Returns the exit code.
#[track_caller]
fn refuses(command: &mut Command, words: &str) -> i32 {
    let refused = command.fails().saying(words);
    let lines = refused.message.lines();
    let unindented = lines.filter(|line| !line.starts_with("  "));
    assert_eq!(unindented.count(), 1, "{refused:?}");
    refused.code
}

fn mount(cluster: &Cluster, source: &str) -> Command {
    let mut command = cluster.rdfs(&format!("mount {source}"));
    command.arg(cluster.mountpoint());
    command
}

fn run_node(cluster: &Cluster, file: &str) -> Command {
    let mut command = cluster.rdfs("node run");
    command.arg(cluster.file(file));
    command
}

/// Copies one of the cluster's files, with a change.
fn edit(cluster: &Cluster, from: &str, to: &str, old: &str, new: &str) {
    let text = fs::read_to_string(cluster.file(from)).unwrap();
    assert!(text.contains(old), "no {old:?} in {text}");
    fs::write(cluster.file(to), text.replace(old, new)).unwrap();
}

fn address(cluster: &Cluster) -> String {
    let config = ClientConfig::load(cluster.file("client.toml")).unwrap();
    config.nodes[0].to_string()
}

#[test]
fn a_wrong_address_is_named() {
    let cluster = Cluster::up("--nodes 1");
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let wrong = silent.local_addr().unwrap().to_string();
    edit(
        &cluster,
        "admin.toml",
        "admin.toml",
        &address(&cluster),
        &wrong,
    );
    let source = format!("-o conf=cluster/client.toml {wrong}:/");
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(refuses(&mut cluster.admin("status"), &wrong), 2));
        assert_eq!(
            refuses(&mut mount(&cluster, &source), &wrong),
            MOUNT_FAILURE
        );
    });
}

#[test]
fn a_certificate_from_another_cluster_is_refused() {
    let (ours, theirs) = (Cluster::up("--nodes 1"), Cluster::up("--nodes 1"));
    let source = format!("-o conf=cluster/client.toml {}:/", address(&theirs));
    refuses(&mut mount(&ours, &source), "another cluster");
    edit(
        &ours,
        "admin.toml",
        "admin.toml",
        &address(&ours),
        &address(&theirs),
    );
    refuses(&mut ours.admin("config set copies 1"), "another cluster");
    assert_eq!(refuses(&mut ours.admin("status"), "another cluster"), 3);
}

#[test]
fn a_busy_port_is_named_and_no_data_directory_is_made() {
    let cluster = Cluster::up("--nodes 1");
    edit(
        &cluster,
        "n1/node.toml",
        "n1/twin.toml",
        "\"data\"",
        "\"twin\"",
    );
    let words = format!("{}: the UDP port is in use", address(&cluster));
    refuses(&mut run_node(&cluster, "n1/twin.toml"), &words);
    assert!(!cluster.file("n1/twin").exists());

    cluster.local("down").succeeds();
    let mut squatter = None;
    eventually("the port is free", || {
        squatter = UdpSocket::bind(address(&cluster)).ok();
        squatter.is_some()
    });
    refuses(&mut cluster.local("up"), &words);
}

#[test]
fn a_missing_mount_point_or_subdirectory_is_named() {
    let cluster = Cluster::up("--nodes 1");
    let mut missing = cluster.rdfs("mount cluster/client.toml nowhere");
    assert_eq!(
        refuses(&mut missing, "nowhere does not exist"),
        MOUNT_FAILURE
    );
    refuses(
        &mut mount(&cluster, "cluster/client.toml:/absent"),
        "/absent",
    );
    refuses(&mut mount(&cluster, "cluster/absent.toml"), "absent.toml");
    let mut misspelt = mount(&cluster, "-o timeot=3 cluster/client.toml");
    assert_eq!(refuses(&mut misspelt, "`timeout`"), 1);
}

#[test]
fn a_data_directory_in_use_is_refused() {
    let cluster = Cluster::up("--nodes 1");
    let free = UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    edit(
        &cluster,
        "n1/node.toml",
        "n1/twin.toml",
        &address(&cluster),
        &free.to_string(),
    );
    refuses(
        &mut run_node(&cluster, "n1/twin.toml"),
        "in use by another process",
    );
    assert_eq!(cluster.node_status("n1")["state"], "up");
}

#[test]
fn a_data_directory_of_another_node_or_a_newer_format_is_left_alone() {
    let cluster = Cluster::up("--nodes 2");
    cluster.local("down").succeeds();
    edit(
        &cluster,
        "n2/node.toml",
        "n2/node.toml",
        "\"data\"",
        "\"../n1/data\"",
    );
    let contents = || {
        let files = files_under(&cluster.file("n1/data")).into_iter();
        Vec::from_iter(files.map(|path| (fs::read(&path).unwrap(), path)))
    };
    let before = contents();
    refuses(
        &mut run_node(&cluster, "n2/node.toml"),
        "belongs to node n1",
    );
    assert!(contents() == before);

    let identity = "n1/data/rdfs-identity";
    edit(&cluster, identity, identity, "format = ", "format = 9");
    let before = contents();
    refuses(&mut run_node(&cluster, "n1/node.toml"), "upgrade rdfs");
    refuses(cluster.local("start").arg("n1"), "upgrade rdfs");
    assert!(contents() == before);
}

#[test]
fn a_config_mistake_names_the_file_the_line_and_the_right_key() {
    let cluster = Cluster::up("--nodes 1");
    edit(
        &cluster,
        "n1/node.toml",
        "n1/typo.toml",
        "listen =",
        "lisen =",
    );
    let words = "typo.toml, line 4: unknown key `lisen`; did you mean `listen`?";
    refuses(&mut run_node(&cluster, "n1/typo.toml"), words);
    edit(&cluster, "client.toml", "typo.toml", "nodes =", "node =");
    refuses(
        &mut mount(&cluster, "cluster/typo.toml"),
        "line 2: unknown key `node`",
    );
    refuses(&mut cluster.admin("config set copys 2"), "`copies`");
    refuses(&mut cluster.admin("config set copies 0"), "copies");
    assert_eq!(cluster.admin("config get copies").succeeds().trim(), "3");
}

#[test]
fn a_config_saved_on_windows_loads() {
    let cluster = Cluster::up("--nodes 1");
    let text = fs::read_to_string(cluster.file("admin.toml")).unwrap();
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    fs::write(cluster.file("admin.toml"), &text).unwrap();
    cluster.admin("status").succeeds();

    let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(cluster.file("admin.toml"), wide).unwrap();
    let output = cluster.admin("status").finishes();
    let is_named = String::from_utf8_lossy(&output.stderr).contains("UTF-16");
    assert!(output.status.success() || is_named, "{output:?}");
}

#[test]
fn private_keys_are_for_their_owner_alone_whatever_the_umask() {
    let cluster = Cluster::up("--nodes 1");
    (cluster.shell("umask 0; rdfs init cluster/cluster.toml bundles")).succeeds();
    for directory in ["cluster", "bundles"] {
        let mut keys = files_under(&cluster.path(directory));
        keys.retain(|path| path.extension() == Some("key".as_ref()));
        assert!(keys.len() >= 5, "{keys:?}");
        for key in keys {
            assert_eq!(key.metadata().unwrap().mode() & 0o777, 0o600, "{key:?}");
        }
    }
}
