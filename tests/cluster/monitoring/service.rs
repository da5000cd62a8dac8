//! A node under a service manager: its readiness, its port and its logs.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;

use rustix::process::{Pid, Signal};
use serde_json::Value;

use super::{get, http};
use crate::harness::{Cluster, PATIENCE, Process, Run, eventually};

/// Every line must be JSON.
#[track_caller]
fn events(log: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
    log.lines().map(parse).collect()
}

#[test]
fn a_node_is_ready_without_the_others_and_without_its_page() {
    let cluster = Cluster::up("--nodes 2");
    let page = http(&cluster, "n1");
    cluster.local("down").succeeds();
    // With no map it waits for n2, which never comes.
    fs::remove_dir_all(cluster.file("n1/data")).unwrap();
    let _squatter = TcpListener::bind(&page).unwrap();

    let manager = UnixDatagram::bind(cluster.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let told = || {
        let mut message = [0; 256];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let run = || {
        let mut command = cluster.rdfs("node run");
        (command.arg(cluster.file("n1/node.toml")))
            .env("NOTIFY_SOCKET", cluster.path("notify"))
            .env("RDFS_LOG_FORMAT", "json")
            .env_remove("RDFS_LOG");
        command
    };
    let log = File::create(cluster.path("n1.log")).unwrap();
    let mut node = run().stderr(log).spawn().unwrap();
    // A start that is slow says so, and then that it serves.
    let ready = told();
    assert!(
        ready == "READY=1\n" || told() == "STATUS=serving\n",
        "{ready}"
    );
    assert!(cluster.file("n1/data/rdfs-identity").exists());

    let twin = events(&run().fails().message);
    assert!(twin.len() == 1 && twin[0]["level"] == "ERROR", "{twin:?}");

    Process(Pid::from_child(&node)).signal(Signal::TERM);
    assert_eq!(
        told(),
        "STOPPING=1\n",
        "the twin must not have said that it is ready"
    );
    assert!(node.wait().unwrap().success());
    let log = events(&fs::read_to_string(cluster.path("n1.log")).unwrap());
    assert_eq!(log[0]["level"], "WARN");
    assert!(
        log[0]["message"].as_str().unwrap().contains(&page),
        "{log:?}"
    );
}

#[test]
fn the_page_keeps_its_port_over_a_restart_and_can_be_turned_off() {
    let cluster = Cluster::up("--nodes 1");
    let page = http(&cluster, "n1");
    assert_eq!(get(&page, "/health").code, 200);
    cluster.kill("n1");
    cluster.start("n1");
    eventually("the page is back", || get(&page, "/health").code == 200);

    cluster.local("down").succeeds();
    let text = fs::read_to_string(cluster.file("n1/node.toml")).unwrap();
    let text = text.replace(&format!("http = \"{page}\""), "http = false");
    fs::write(cluster.file("n1/node.toml"), text).unwrap();
    cluster.start("n1");
    assert_eq!(cluster.node_status("n1")["http"], Value::Null);
    assert!(TcpStream::connect(&page).is_err());
}

#[test]
fn logs_are_empty_when_all_is_well_and_json_on_request() {
    let cluster = Cluster::up("--nodes 1");
    let mount = cluster.mount();
    fs::write(mount.join("file"), "text").unwrap();
    get(&http(&cluster, "n1"), "/metrics");
    mount.unmount();
    for log in [cluster.file("n1/log"), cluster.path("m1.log")] {
        assert_eq!(fs::read_to_string(log).unwrap(), "");
    }

    let (log, mut mounter) = (cluster.path("mount.json"), cluster.rdfs("mount"));
    mounter.env("RDFS_LOG", "debug");
    let options = format!("log={}", log.display());
    (cluster.mount_by(mounter, cluster.file("client.toml"), &options)).unmount();
    let events = events(&fs::read_to_string(log).unwrap());
    assert!(!events.is_empty() && events.iter().all(|event| event["timestamp"].is_string()));
}
