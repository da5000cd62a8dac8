//! `status`, `wait`, `df` and the metrics say neither that all is well, nor 0, when it is not so.

use std::fs;
use std::os::fd::AsFd;

use rdfs_common::config::ClientConfig;
use rdfs_common::identity::Identity;
use rdfs_common::router::Router;
use rdfs_common::wire::GetNodeReport;
use rustix::net::sockopt;
use rustix::process::{PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use serde_json::json;

use super::{checked_metrics, get, http, metric, status_text};
use crate::harness::{Cluster, KIB, MIB, Run, Sandbox, blob, eventually, write_synced};

#[test]
fn a_file_with_one_copy_is_not_said_to_survive_and_wait_fails_without_it() {
    let cluster = Cluster::up("");
    write_synced(cluster.mount().join("file"), &blob(MIB, 0));
    let safety = || {
        let status = cluster.status();
        json!([
            status["blocks"]["least_copies"],
            status["survives_failures"]
        ])
    };
    cluster.wait();
    assert_eq!(safety(), json!([3, 1]));
    cluster.admin("setrep 1 /file --wait --yes").succeeds();
    assert_eq!(safety(), json!([1, 0]));
    assert!(status_text(&cluster).1.contains("only one copy"));

    cluster.kill(&cluster.holders("/file")[0][0]);
    cluster.admin("wait").fails().saying("unavailable");
}

#[test]
fn wait_warns_while_a_node_is_down_and_with_healthy_it_fails() {
    let cluster = Cluster::up("");
    cluster.kill("n2");
    let waited = cluster.admin("wait --timeout 120").finishes();
    let said = String::from_utf8_lossy(&waited.stderr);
    assert!(waited.status.success(), "{said}");
    assert!(
        said.contains("warning: the cluster is degraded: n2 is down"),
        "{said}"
    );
    (cluster.admin("wait --healthy --timeout 0.1").fails()).saying("n2 is down");

    let mut gate = cluster
        .admin("wait --healthy --timeout 120")
        .spawn()
        .unwrap();
    cluster.start("n2");
    assert!(gate.wait().unwrap().success());
    assert_eq!(cluster.status()["health"], "ok");
}

#[test]
fn small_files_count_until_they_are_deleted_and_are_unknown_in_an_outage() {
    const BYTES: usize = 60 * 24 * KIB;
    let cluster = Cluster::up("--nodes 2");
    let (mount, page) = (cluster.mount(), http(&cluster, "n1"));
    for directory in ["a", "b", "deleted"] {
        fs::create_dir(mount.join(directory)).unwrap();
        for file in 0..30 {
            fs::write(
                mount.join(format!("{directory}/{file}")),
                blob(24 * KIB, file),
            )
            .unwrap();
        }
    }
    let df_shows = |bytes: usize| {
        eventually("df counts the small files", || {
            let usage = rustix::fs::statvfs(mount.join("")).unwrap();
            (usage.f_blocks - usage.f_bfree) == (bytes as u64).div_ceil(usage.f_frsize)
        });
    };
    df_shows(BYTES * 3 / 2);
    fs::remove_dir_all(mount.join("deleted")).unwrap();
    df_shows(BYTES);
    mount.unmount();

    let status = cluster.status();
    assert_eq!(status["space"]["used_bytes"], BYTES);
    let warm = json!({ "file_bytes": BYTES, "stored_bytes": 2 * BYTES });
    assert_eq!(status["tiers"]["warm"], warm);
    assert!(status_text(&cluster).1.contains("1.4 MiB used"));
    let metrics = checked_metrics(&cluster, &page);
    let figures = [
        "rdfs_cluster_used_bytes",
        "rdfs_cluster_file_bytes{tier=\"warm\"}",
        "rdfs_node_small_file_bytes",
    ];
    for series in figures {
        assert_eq!(metric(&metrics, series), BYTES as f64, "{series}");
    }

    cluster.kill("n2");
    let mut metrics = String::new();
    eventually("the metrics show the outage", || {
        metrics = get(&page, "/metrics").body;
        metric(&metrics, "rdfs_cluster_leaderless_shards") == 2.0
    });
    let others = ["rdfs_cluster_entries", "rdfs_cluster_lost_blocks"];
    for series in figures.iter().chain(&others) {
        assert!(!metrics.contains(series), "{series} in {metrics}");
    }
}

#[test]
fn a_cluster_with_no_room_says_that_writes_fail() {
    let cluster = Cluster::up("--nodes 1");
    cluster.local("down").succeeds();
    let script = "mv cluster/n1/data saved; mkdir cluster/n1/data
        mount -t tmpfs -o size=200m small cluster/n1/data; cp -aT saved cluster/n1/data";
    cluster.shell(script).succeeds();
    cluster.start("n1");
    cluster
        .shell("fallocate -l 155M cluster/n1/data/hog")
        .succeeds();
    let written = fs::File::create(cluster.mount().join("file")).and_then(|mut file| {
        std::io::Write::write_all(&mut file, &blob(5 * MIB, 0)).and_then(|()| file.sync_all())
    });
    assert_eq!(written.unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    let (code, text) = status_text(&cluster);
    let verdict = text.lines().next().unwrap();
    assert!(
        code == 1 && verdict.ends_with("writes fail for lack of space"),
        "{text}"
    );
}

#[test]
fn reflection_shows_how_far_it_has_come_and_a_removal_lowers_no_counter() {
    let cluster = Cluster::up("--gears 1,2 --set copies=2 --set repair.streams=1");
    let (mount, page) = (cluster.mount(), http(&cluster, "n1"));
    cluster.admin("gear assign n2 2 --watts 90").succeeds();
    cluster.admin("gear set 1 --wait --yes").succeeds();
    for file in 0..200 {
        fs::write(mount.join(file.to_string()), blob(33 * KIB, file)).unwrap();
    }
    mount.unmount();
    let counters = || {
        let metrics = get(&page, "/metrics").body;
        ["slept_seconds", "saved_joules"]
            .map(|name| metric(&metrics, &format!("rdfs_cluster_{name}_total")))
    };
    eventually("it has saved something", || counters()[1] > 0.0);

    cluster.admin("config set repair.rate 1MiB").succeeds();
    cluster.admin("gear set 2").succeeds();
    eventually("the reflection is part done", || {
        let status = cluster.status();
        let mut jobs = status["jobs"].as_array().unwrap().iter();
        jobs.any(|job| job["kind"] == "reflection" && job["done"] != 0)
    });
    cluster.admin("config set repair.rate 0").succeeds();

    let before = counters();
    cluster.admin("node drain n2 --yes").succeeds();
    eventually("the metrics have lost n2", || {
        !get(&page, "/metrics").body.contains("\"n2\"")
    });
    let after = counters();
    assert!(
        after[0] >= before[0] && after[1] >= before[1],
        "{before:?}, then {after:?}"
    );
}

#[test]
fn the_alert_of_the_manual_fires_when_every_node_is_down_and_not_for_a_sleeper() {
    let manual = include_str!("../../../docs/monitoring.md");
    let rules = manual.split_once("```yaml\n").unwrap().1;
    let sandbox = Sandbox::new();
    fs::write(
        sandbox.path("rules.yml"),
        rules.split_once("```").unwrap().0,
    )
    .unwrap();
    let case = |n1: &str, alerts: usize| {
        let series = |node: &str, values: &str| json!({ "series": format!("rdfs_cluster_health{{instance=\"{node}\"}}"), "values": values });
        json!({
            "interval": "1m",
            "input_series": [series("n1", n1), series("n2", "0 stale")],
            "alert_rule_test": [{
                "eval_time": "10m",
                "alertname": "RdfsUnhealthy",
                "exp_alerts": vec![json!({}); alerts],
            }],
        })
    };
    let tests = [case("0x10", 0), case("1x10", 1), case("0 stale", 1)];
    let tests = json!({ "rule_files": ["rules.yml"], "tests": tests });
    fs::write(sandbox.path("tests.yml"), tests.to_string()).unwrap();
    sandbox.shell("promtool test rules tests.yml").succeeds();
}

#[test]
fn a_node_with_a_small_socket_buffer_says_so() {
    let cluster = Cluster::up("--nodes 1");
    assert!(!status_text(&cluster).1.contains("socket buffer"));
    // The system's limit is the whole machine's, so the node's own sockets are cut down instead.
    let node = pidfd_open(cluster.process("n1").0, PidfdFlags::empty()).unwrap();
    let files = (0..256).flat_map(|file| pidfd_getfd(&node, file, PidfdGetfdFlags::empty()));
    for socket in files.filter(|file| sockopt::socket_type(file.as_fd()).is_ok()) {
        sockopt::set_socket_recv_buffer_size(&socket, 208 * KIB).unwrap();
    }
    let (code, text) = status_text(&cluster);
    assert!(
        code == 0 && text.contains("n1: its socket buffer is only 208"),
        "{text}"
    );
}

#[test]
fn a_mount_learns_no_id_of_another_even_while_an_admin_asks() {
    let cluster = Cluster::up("--nodes 1");
    write_synced(cluster.mount().join("file"), b"so that it has a session");
    eventually("the mount is listed", || {
        cluster.status()["mounts"] != json!([])
    });
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let count_details = |file: &str| {
        let config = ClientConfig::load(cluster.file(file)).unwrap();
        async move {
            let identity = Identity::load(&config.credentials).unwrap();
            let router = Router::connect(&identity, &config.nodes).await.unwrap();
            let asks = (0..1000).map(|_| router.ask_address(&config.nodes[0], GetNodeReport));
            let reports = futures_util::future::join_all(asks)
                .await
                .into_iter()
                .flatten();
            reports
                .filter(|report| report.metrics.details.is_some())
                .count()
        }
    };
    for _ in 0..5 {
        let askers = ["admin.toml", "client.toml", "client-ro.toml"];
        let askers = askers.map(|file| runtime.spawn(count_details(file)));
        let [admin, writer, reader] = askers.map(|asker| runtime.block_on(asker).unwrap());
        assert!(admin > 0);
        assert_eq!((writer, reader), (0, 0));
    }
}
