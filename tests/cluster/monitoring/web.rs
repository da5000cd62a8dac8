//! `/health` and `/metrics`, and whom the server answers.

use std::time::Instant;

use super::{checked_metrics, get, http, metric, request};
use crate::harness::{Cluster, MIB, assert_holds, blob, eventually, write_synced};

#[test]
fn the_metrics_and_the_history_count_what_mounts_do() {
    let cluster = Cluster::up("--nodes 1");
    let (page, mount, bytes) = (http(&cluster, "n1"), cluster.mount(), blob(3 * MIB, 1));
    write_synced(mount.join("file"), &bytes);
    assert_holds(cluster.mount().join("file"), &bytes);

    let metrics = checked_metrics(&cluster, &page);
    assert_eq!(metric(&metrics, "rdfs_cluster_health"), 0.0);
    assert_eq!(metric(&metrics, "rdfs_cluster_nodes{state=\"up\"}"), 1.0);
    for series in [
        "rdfs_node_written_bytes_total",
        "rdfs_node_read_bytes_total",
    ] {
        assert!(metric(&metrics, series) >= bytes.len() as f64, "{series}");
    }
    for kind in ["lookup", "change"] {
        let series = format!("rdfs_node_request_duration_seconds_count{{kind=\"{kind}\"}}");
        assert!(metric(&metrics, &series) > 0.0, "{series}");
    }
    eventually("the history shows writes", || {
        write_synced(mount.join("file"), &bytes[..100]);
        let survey = get(&page, "/page.json").json();
        (survey["history"].as_array().unwrap().iter()).any(|sample| {
            sample["written_bytes_per_second"] != 0 && sample["change_micros"].is_u64()
        })
    });
}

#[test]
fn many_viewers_share_one_survey_and_can_only_read() {
    let cluster = Cluster::up("--nodes 1");
    let (page, start) = (http(&cluster, "n1"), Instant::now());
    std::thread::scope(|scope| {
        for _ in 0..100 {
            scope.spawn(|| {
                for path in ["/health", "/page.json"] {
                    let reply = get(&page, path);
                    assert_eq!((reply.code, &reply.json()["health"]), (200, &"ok".into()));
                }
            });
        }
    });
    let surveys = metric(&get(&page, "/metrics").body, "rdfs_node_surveys_total");
    // A slow machine only raises the bound.
    assert!(
        surveys <= 1.0 + start.elapsed().as_secs_f64() / 2.0,
        "{surveys}"
    );

    assert!(get(&page, "/").head.contains("default-src 'none'"));
    for (start, code) in [
        ("GET /health HTTP/1.1\r\nHost: localhost:8080", 200),
        ("GET /health HTTP/1.0", 200),
        ("GET /page.json HTTP/1.1\r\nHost: elsewhere.example", 403),
        ("POST /health HTTP/1.1\r\nHost: localhost", 405),
        ("GET /node.toml HTTP/1.1\r\nHost: localhost", 404),
        ("nonsense", 400),
    ] {
        assert_eq!(request(&page, start).code, code, "{start}");
    }
}
