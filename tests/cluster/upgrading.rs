//! Levels, with this build alone. `make test-upgrade` mixes it with release 1.

use std::fs;

use rdfs_common::ids::{MountId, ShardId};
use rdfs_common::level::Level;
use rdfs_common::transport::Transport;
use rdfs_common::wire::*;
use serde_json::Value;

use crate::harness::{Cluster, Run, assert_holds, blob, eventually, write_synced};
use crate::requests::Client;

fn format_of(cluster: &Cluster, node: &str) -> String {
    let identity = fs::read_to_string(cluster.file(node).join("data/rdfs-identity")).unwrap();
    let line = identity.lines().find(|line| line.starts_with("format"));
    line.unwrap().into()
}

fn each(status: &Value, list: &str, field: &str) -> Vec<Value> {
    let items = status[list].as_array().unwrap().iter();
    items.map(|item| item[field].clone()).collect()
}

fn refusal_to_finish(admin: &Client) -> String {
    let asking = admin.router.ask_map(FinishUpgrade(Level::TOP));
    admin.runtime.block_on(asking).unwrap_err().to_string()
}

#[test]
fn an_upgrade_is_finished_only_when_every_node_and_mount_is_known_to_be_new() {
    let cluster = Cluster::up_at_level_1("--set mount.fence_after=10m");
    let (mount, admin) = (cluster.mount(), Client::new(&cluster, "admin.toml"));
    write_synced(mount.join("small"), &blob(1000, 1));

    // A mount of release 1, which has a session and is silent at first.
    let old = Client::new(&cluster, "client.toml");
    let mut caller = old.caller_as(MountId(8));
    eventually("the silent mount is named", || {
        // At level 1, a new leader knows a session's owner only once it has been asked for it.
        caller = old.caller_as(MountId(8));
        refusal_to_finish(&admin).contains("a mount of client does not answer")
    });
    let old_transport = (old.runtime)
        .block_on(async { Transport::client_offering(&old.identity, 1..=1) })
        .unwrap();
    let leader = || {
        let leader = admin.ask(GetShardReport).unwrap().leader;
        admin.router.map().node(leader).unwrap().address.clone()
    };
    let ask_as_old = |request: ShardRequest| {
        let request = Request::Shard(ShardId::ROOT, request);
        (old.runtime).block_on(old_transport.call::<()>(&leader(), &request))
    };
    // It is listed for only 5 s after each request.
    let mut attempt = 0;
    eventually("the old mount is named", || {
        attempt += 1;
        let attach = Attach {
            caller,
            attempt,
            open: Vec::new(),
        };
        let (leader, attach) = (leader(), Request::Shard(ShardId::ROOT, attach.into()));
        let attached = (old.runtime).block_on(old_transport.call::<Attachment>(&leader, &attach));
        matches!(attached, Ok(Ok(_))) && refusal_to_finish(&admin).contains("has version 1")
    });
    let close = CloseSession {
        caller,
        accesses: Vec::new(),
    };
    eventually("the old mount has gone", || {
        matches!(ask_as_old(close.clone().into()), Ok(Ok(())))
    });

    cluster.kill("n3");
    assert!(refusal_to_finish(&admin).contains("n3 does not answer"));
    assert_eq!(cluster.status()["level"], 1);
    assert_eq!(format_of(&cluster, "n1"), "format = 1");
    cluster.start("n3");
    eventually("status says that the upgrade can be finished", || {
        let said = cluster.admin("status").finishes().stdout;
        String::from_utf8_lossy(&said).contains("`rdfs upgrade finish` can be run")
    });

    for _ in 0..2 {
        cluster.admin("upgrade finish --yes").succeeds();
    }
    // A shard that is going back to its home has no leader to ask for a moment.
    let mut status = Value::Null;
    eventually("every shard has reported", || {
        status = cluster.status();
        let has_reported = |field| !each(&status, "shards", field).contains(&Value::Null);
        has_reported("level") && has_reported("small_file_bytes")
    });
    let upgrade = cluster.report("upgrade status");
    assert_eq!(
        (&status["level"], &upgrade["can_finish"]),
        (&2.into(), &false.into())
    );
    assert_eq!(each(&status, "shards", "level"), [2; 3]);
    assert_eq!(each(&upgrade, "nodes", "version"), [2; 3]);
    assert_eq!(each(&upgrade, "mounts", "version"), [2]);
    assert_eq!(each(&status, "shards", "small_file_bytes")[0], 1000);
    assert_eq!(
        ["n1", "n2", "n3"].map(|node| format_of(&cluster, node)),
        ["format = 2"; 3]
    );
    eventually("an old mount is told to upgrade", || {
        ask_as_old(close.clone().into()).is_err_and(|error| error.to_string().contains("upgrade"))
    });
    assert_holds(mount.join("small"), &blob(1000, 1));
    cluster.admin("config set level 1").fails();
}

#[test]
fn a_new_cluster_is_at_the_top_level_and_shows_every_job() {
    let cluster = Cluster::up("--nodes 1");
    cluster.wait();
    let status = cluster.status();
    assert_eq!(
        (&status["level"], &status["shards"][0]["level"]),
        (&2.into(), &2.into())
    );
    let jobs = each(&status, "backlogs", "job");
    for job in [
        "compaction",
        "deletion",
        "gear shift",
        "planning",
        "repair",
        "sweep",
        "tiering",
    ] {
        assert!(jobs.contains(&job.into()), "{job} is not in {jobs:?}");
    }
}

#[test]
fn work_that_cannot_be_done_is_shown_as_stuck_with_its_cause() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    cluster.kill("n3");
    write_synced(mount.join("file"), &blob(100_000, 1));
    let repair = |status: &Value| {
        let mut jobs = status["backlogs"].as_array().unwrap().iter();
        jobs.find(|job| job["job"] == "repair")
            .cloned()
            .unwrap_or_default()
    };
    eventually("the missing copy is stuck", || {
        repair(&cluster.status())["stuck"] == 1
    });
    eventually("status gives the cause", || {
        let said = cluster.admin("status").finishes().stdout;
        String::from_utf8_lossy(&said).contains("repair is stuck with 1 left: too few nodes")
    });
    cluster.start("n3");
    cluster.admin("wait --healthy --timeout 60").succeeds();
    assert_eq!(repair(&cluster.status())["stuck"], 0);
}
