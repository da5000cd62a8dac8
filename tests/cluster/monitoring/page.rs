//! The page in a real browser. `RDFS_TEST_SCREENSHOT` names a file to keep its picture in,
//! and beside which other pictures are kept.

use std::fs;

use rustix::process::geteuid;

use super::browser::{Browser, FLAGS};
use super::{ODD_RACK, checked_metrics, get, http, metric, status_text};
use crate::harness::{Cluster, MIB, Run, blob, eventually, variable, write_synced};

/// The document once its scripts have run.
fn browse(cluster: &Cluster, address: &str) -> String {
    let picture = cluster.path("page.png");
    let picture = variable("RDFS_TEST_SCREENSHOT", picture.to_str().unwrap());
    let flags = "--window-size=1200,1000 --virtual-time-budget=1000 --dump-dom";
    let output = (cluster.command("timeout").args(["120", "chromium"]))
        .args(FLAGS.split_whitespace().chain(flags.split_whitespace()))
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
    // A script's error, or anything that the policy had to block. The browser's own pages log too.
    let is_ours = |line: &str| line.contains(":CONSOLE") && !line.contains("source: chrome://");
    assert!(!log.lines().any(is_ours), "{log}");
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

/// What is wrong with the layout: words that are broken, tiny labels, or a page that is too wide.
const LAYOUT_FAULTS: &str = r#"(() => {
    const faults = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    while (walker.nextNode()) {
        for (const word of walker.currentNode.data.matchAll(/[A-Za-z]+/g)) {
            const range = new Range();
            range.setStart(walker.currentNode, word.index);
            range.setEnd(walker.currentNode, word.index + word[0].length);
            const lines = new Set([...range.getClientRects()].map((box) => Math.round(box.top)));
            if (lines.size > 1 && !walker.currentNode.parentElement.closest("code")) faults.push(`broken: ${word}`);
        }
    }
    for (const label of document.querySelectorAll("svg text")) {
        const pixels = parseFloat(getComputedStyle(label).fontSize) * label.getScreenCTM().a;
        if (pixels < 10) faults.push(`${pixels} px: ${label.textContent}`);
    }
    if (document.documentElement.scrollWidth > document.documentElement.clientWidth) faults.push("too wide");
    return faults.join("; ");
})()"#;
const VERDICT: &str = "document.querySelector('#health').innerText";
const FIGURES: &str = "document.querySelector('#figures').innerText.replace(/\\s+/g, ' ')";

#[test]
fn the_page_fits_a_phone_and_shows_nothing_that_it_does_not_know() {
    const LONG_NAME: &str = "storage-07.fra.example.com";
    let cluster = Cluster::up("--nodes 2");
    cluster.admin("node add").arg(LONG_NAME).succeeds();
    let (mount, other_page) = (cluster.mount(), http(&cluster, "n2"));
    write_synced(mount.join("file"), &blob(2 * MIB, 1));
    let mut browser = Browser::open(&cluster, &http(&cluster, "n1"));
    browser.await_text(FIGURES, "Used 2 MiB 6 MiB with copies");
    assert!(
        browser
            .text(FIGURES)
            .contains("iB for files, as df shows it")
    );
    for width in [1200, 820, 390] {
        browser.resize(width);
        browser.keep_picture(&width.to_string());
        assert_eq!(browser.text(LAYOUT_FAULTS), "", "at {width} px");
    }

    browser.await_text("document.title", "ok");
    browser.behind_another_tab(|browser| {
        eventually("the title claims nothing", || {
            browser.text("document.title") == "rdfs"
        });
    });
    browser.await_text("document.title", "ok");

    // A node that hangs refuses nothing, so the page's request stays open.
    cluster.pause("n1");
    browser.await_text(VERDICT, "this node has not answered lately");
    assert!(!browser.text("document.title").contains("ok"));
    let links = browser.text("[...document.querySelectorAll('#health a')].join(' ')");
    assert!(links.contains(&format!("http://{other_page}/")), "{links}");
    browser.keep_picture("silent");

    cluster.kill("n2");
    cluster.kill(LONG_NAME);
    cluster.resume("n1");
    browser.await_text(VERDICT, "has no leader");
    browser.keep_picture("outage");
    let (figures, all) = (
        browser.text(FIGURES),
        browser.text("document.body.innerText"),
    );
    assert!(figures.contains("Used unknown Free unknown"), "{figures}");
    for lie in [
        "0 names",
        " 0 B, stored as",
        "0 copies for sleeping nodes",
        "Nothing to do",
    ] {
        assert!(!all.contains(lie), "{all}");
    }
    assert_eq!(browser.text(LAYOUT_FAULTS), "");
}
