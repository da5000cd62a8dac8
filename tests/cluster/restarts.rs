//! A node that is told to stop hands over what it leads.

use std::fs;

use rdfs_common::ids::{GroupId, NodeId};
use rdfs_common::wire::GetLeader;
use rustix::process::Signal;

use crate::harness::{Cluster, MIB, assert_holds, blob, eventually, write_synced};
use crate::requests::Client;

/// The leader of each group, as `node` knows it.
fn leaders(client: &Client, node: NodeId) -> Vec<Option<NodeId>> {
    let map = client.router.map();
    let shards = map.shards.iter().map(|shard| GroupId::Shard(shard.id));
    let ask = |group| {
        let asking = (client.router).ask_node(map.node(node).unwrap(), GetLeader(group));
        client.runtime.block_on(asking).unwrap()
    };
    shards.chain([GroupId::Map]).map(ask).collect()
}

#[test]
fn a_stopped_leaders_groups_have_new_leaders_before_its_process_exits() {
    let cluster = Cluster::up("");
    let (mount, client) = (cluster.mount(), Client::new(&cluster, "admin.toml"));
    write_synced(mount.join("before"), &blob(MIB, 1));
    cluster.wait();
    // The map's leader, which also leads the shard that it is home to.
    let mut stopping = NodeId(1);
    eventually("one node leads the map and a shard", || {
        let mut leaders = leaders(&client, NodeId(1));
        stopping = leaders.pop().flatten().unwrap_or(NodeId(0));
        leaders.contains(&Some(stopping))
    });
    let name = format!("n{}", stopping.0);

    let process = cluster.process(&name);
    process.signal(Signal::TERM);
    eventually("the node has exited", || process.is_gone());
    // An election would take over a second from now.
    let known = [1, 2, 3]
        .map(NodeId)
        .into_iter()
        .filter(|node| *node != stopping);
    let known = Vec::from_iter(known.map(|node| leaders(&client, node)));
    for (first, second) in known[0].iter().zip(&known[1]) {
        let has_moved = |leader: &Option<NodeId>| leader.is_some_and(|node| node != stopping);
        assert!(has_moved(first) || has_moved(second), "{known:?}");
    }
    let log = fs::read_to_string(cluster.file(&name).join("log")).unwrap();
    assert!(!log.contains("hand over"), "{log}");

    write_synced(mount.join("after"), &blob(MIB, 2));
    assert_holds(cluster.mount().join("before"), &blob(MIB, 1));
}
