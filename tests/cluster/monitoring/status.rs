//! `rdfs status`, for people and for monitoring.

use serde_json::Value;

use super::{get, http, status_text};
use crate::harness::{Cluster, KIB, Run, blob, eventually, write_synced};

fn json_code(cluster: &Cluster) -> (Option<i32>, Value) {
    let output = cluster.admin("status --json").finishes();
    let status: Value = serde_json::from_slice(&output.stdout).unwrap();
    (output.status.code(), status["health"].clone())
}

#[test]
fn the_exit_code_follows_the_health_and_the_command_that_it_names_mends_it() {
    let cluster = Cluster::up("");
    let page = http(&cluster, "n1");
    let (code, text) = status_text(&cluster);
    assert_eq!(code, 0);
    assert!(
        text.starts_with("health: ok (3 of 3 nodes up)") && !text.contains("NEXT"),
        "{text}"
    );

    cluster.kill("n3");
    eventually("it is degraded", || {
        json_code(&cluster) == (Some(1), "degraded".into())
    });
    let (code, text) = status_text(&cluster);
    assert_eq!(code, 1, "{text}");
    let next = text
        .split_once("\nNEXT\n")
        .unwrap()
        .1
        .lines()
        .next()
        .unwrap();
    cluster.shell(next).succeeds();
    eventually("it is well", || {
        json_code(&cluster) == (Some(0), "ok".into())
    });

    cluster.kill("n2");
    cluster.kill("n3");
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(get(&page, "/health").code, 503));
        let (code, text) = status_text(&cluster);
        assert_eq!(code, 2);
        assert!(
            text.contains(" n2 ") && !text.contains("node remove"),
            "{text}"
        );
    });

    cluster.kill("n1");
    assert_eq!(json_code(&cluster), (Some(2), "unavailable".into()));
    for (file, words) in [
        ("absent.toml", "absent.toml"),
        ("cluster/client.toml", "admin.toml"),
    ] {
        let refused = cluster.rdfs(&format!("-c {file} status")).fails();
        assert_eq!(refused.saying(words).code, 3);
    }
}

#[test]
fn mounts_are_listed_once_each_for_as_long_as_they_live() {
    let cluster = Cluster::up("--nodes 2");
    let writer = cluster.mount();
    let reader = cluster.mount_from(cluster.file("client-ro.toml"), "");
    for directory in ["a", "b"] {
        std::fs::create_dir(writer.join(directory)).unwrap();
        assert!(reader.join(directory).is_dir());
    }
    let listed = || {
        let status = cluster.status();
        let describe = |mount: &Value| format!("{} {}", mount["credential"], mount["read_only"]);
        Vec::from_iter(status["mounts"].as_array().unwrap().iter().map(describe))
    };
    eventually("both are listed", || {
        listed() == [r#""client" false"#, r#""client-ro" true"#]
    });
    let text = status_text(&cluster).1;
    let row = text.lines().find(|line| line.starts_with("client-ro"));
    assert!(
        row.is_some_and(|row| row.contains("127.0.0.1:") && row.ends_with("read-only")),
        "{text}"
    );

    writer.unmount();
    reader.kill();
    eventually("neither is listed", || listed().is_empty());
}

#[test]
fn a_repair_shows_how_far_it_has_come() {
    let cluster = Cluster::up(
        "--nodes 4 --set repair.after=1s --set repair.streams=1 --set repair.rate=192KiB",
    );
    let mount = cluster.mount();
    // Progress comes a batch at a time, so each sender is given several, one after another.
    for number in 0..500 {
        write_synced(mount.join(number.to_string()), &blob(33 * KIB, number));
    }
    // A node that was measured as slow may have too few blocks for that.
    let nodes = ["n1", "n2", "n3", "n4"].into_iter();
    cluster.kill(
        nodes
            .max_by_key(|node| cluster.block_files(node).len())
            .unwrap(),
    );
    eventually("a repair is part done", || {
        let text = status_text(&cluster).1;
        let row = text.lines().find_map(|line| line.strip_prefix("repair "));
        let percent = row.and_then(|row| row.split_once('%')?.0.trim().parse().ok());
        matches!(percent, Some(1..100))
    });
}
