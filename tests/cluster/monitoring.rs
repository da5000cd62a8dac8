//! The status, the metrics, the web page and the logs.

mod browser;
mod page;
mod service;
mod status;
mod truth;
mod web;

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::harness::{Cluster, PATIENCE, Run};

/// Markup, quotes, a new line, a terminal's escape and a reordering.
const ODD_RACK: &str = "<img src=x id=odd>\"\\\n\x1b[2J\u{202e}";

struct Reply {
    code: u16,
    head: String,
    body: String,
}

impl Reply {
    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

/// `start` is a request's lines, without the empty one.
#[track_caller]
fn request(address: &str, start: &str) -> Reply {
    let (mut stream, mut text) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
        .write_all(format!("{start}\r\n\r\n").as_bytes())
        .unwrap();
    stream.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    Reply {
        code: head.split(' ').nth(1).unwrap().parse().unwrap(),
        head: head.into(),
        body: body.into(),
    }
}

#[track_caller]
fn get(address: &str, path: &str) -> Reply {
    request(address, &format!("GET {path} HTTP/1.1\r\nHost: {address}"))
}

#[track_caller]
fn http(cluster: &Cluster, node: &str) -> String {
    cluster.node_status(node)["http"].as_str().unwrap().into()
}

/// The exit code, and what people read.
#[track_caller]
fn status_text(cluster: &Cluster) -> (i32, String) {
    let output = cluster.admin("status").finishes();
    let text = String::from_utf8(output.stdout).unwrap();
    (output.status.code().unwrap(), text)
}

/// The value of one series, given with its labels.
#[track_caller]
fn metric(metrics: &str, series: &str) -> f64 {
    let value = (metrics.lines()).find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    let value = value.unwrap_or_else(|| panic!("no {series} in {metrics}"));
    value.parse().unwrap()
}

/// Returns them once `promtool` has accepted them.
#[track_caller]
fn checked_metrics(cluster: &Cluster, address: &str) -> String {
    let metrics = get(address, "/metrics").body;
    std::fs::write(cluster.path("metrics"), &metrics).unwrap();
    cluster.shell("promtool check metrics <metrics").succeeds();
    metrics
}
