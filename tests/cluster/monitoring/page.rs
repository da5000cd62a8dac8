//! The page in a real browser. `RDFS_TEST_SCREENSHOT` names a file to keep its picture in.

use std::fs;

use rustix::process::geteuid;

use super::{ODD_RACK, checked_metrics, get, http, metric, status_text};
use crate::harness::{Cluster, MIB, Run, blob, eventually, variable, write_synced};

/// The document once its scripts have run.
fn browse(cluster: &Cluster, address: &str) -> String {
    let picture = cluster.path("page.png");
    let picture = variable("RDFS_TEST_SCREENSHOT", picture.to_str().unwrap());
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                 --disable-background-networking --disable-component-update --no-proxy-server \
                 --enable-logging=stderr --window-size=1200,1000 --virtual-time-budget=1000 --dump-dom";
    let output = (cluster.command("timeout").args(["120", "chromium"]))
        .args(flags.split_whitespace())
        .args(geteuid().is_root().then_some("--no-sandbox"))
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .arg(format!(
            "--user-data-dir={}",
            cluster.directory("browser").display()
        ))
        .arg(format!("--screenshot={picture}"))
        .arg(format!("http://{address}/"))
        .finishes();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "chromium: {log}");
    // A script's error, or anything that the policy had to block.
    assert!(!log.contains(":CONSOLE"), "{log}");
    assert!(fs::read(picture).unwrap().starts_with(b"\x89PNG"));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_page_shows_who_is_up_asleep_and_down_with_names_as_plain_text() {
    let cluster = Cluster::up("--nodes 4 --racks 2");
    cluster
        .admin("node add n5 --gear 2 --rack")
        .arg(ODD_RACK)
        .succeeds();
    let (page, newcomers) = (http(&cluster, "n1"), http(&cluster, "n5"));
    assert!(
        newcomers != page && !newcomers.ends_with(":7481"),
        "{newcomers}"
    );
    cluster.admin("gear assign n5 2 --watts 90").succeeds();
    let mount = cluster.mount();
    write_synced(mount.join("file"), &blob(9 * MIB, 1));
    cluster.admin("gear set 1 --wait").succeeds();

    // A failure calls the sleepers, so this one is made as slow to come as a cold machine.
    fs::rename(cluster.file("n5/node.toml"), cluster.file("n5/away.toml")).unwrap();
    cluster.kill("n4");
    eventually("the sleeper is called", || {
        let survey = get(&page, "/page.json").json();
        survey["health"] == "degraded" && survey["status"]["nodes"][4]["shifting"] == true
    });

    let document = browse(&cluster, &page);
    for wanted in [
        r#"<div class="node up" data-node="n1">"#,
        r#"<div class="node down" data-node="n4">"#,
        r#"<div class="node asleep" data-node="n5">"#,
        "<b>Degraded</b>",
        "<p>n4 is down</p>",
        "<code>rdfs local start ",
        "<th>rack r2</th>",
        "<th>gear 2</th>",
        "<b>shift</b>",
        "<b>client</b>",
        " of 90 W",
        r#"<path class="curve second" d="M"#,
        r#"rack &lt;img src=x id=odd&gt;"\\u{a}\u{1b}[2J\u{202e}</th>"#,
    ] {
        assert!(document.contains(wanted), "no {wanted} in {document}");
    }

    let metrics = checked_metrics(&cluster, &page);
    for state in ["asleep", "down"] {
        assert_eq!(
            metric(
                &metrics,
                &format!("rdfs_cluster_nodes{{state=\"{state}\"}}")
            ),
            1.0
        );
    }
    let json = cluster.admin("status --json").finishes().stdout;
    for text in [
        metrics,
        status_text(&cluster).1,
        String::from_utf8(json).unwrap(),
    ] {
        assert!(text.contains("<img src=x id=odd>"), "{text}");
        assert!(!text.contains(['\x1b', '\u{202e}']), "{text:?}");
    }
}
