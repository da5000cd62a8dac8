//! A node that is told to stop hands over what it leads, and counts as up as soon as it is back.

use std::time::Duration;
use std::{fs, thread};

use rdfs_common::ids::{GroupId, NodeId};
use rdfs_common::level::Level;
use rdfs_common::wire::{FinishUpgrade, GetLeader, RemoveNode};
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

/// Restarts a node at a moment when the map's leader has a dial to it that will send nothing more.
fn restart_unheard(cluster: &Cluster, client: &Client) -> NodeId {
    /// A dial lasts 1.5 s, and sends its last packet after 0.93 s.
    const UNTIL_LAST_PACKET: Duration = Duration::from_millis(950);
    cluster.wait();
    let mut leader = None;
    eventually("the map has a leader", || {
        leader = leaders(client, NodeId(1)).pop().flatten();
        leader.is_some()
    });
    let leader = leader.unwrap().0;
    let victim = NodeId(leader % 3 + 1);
    let (name, log) = (
        format!("n{victim}"),
        cluster.file(&format!("n{leader}/log")),
    );
    let misses = || fs::read_to_string(&log).unwrap().matches("is down").count();
    let before = misses();
    cluster.kill(&name);
    eventually("the leader's connection has ended", || misses() > before);
    thread::sleep(UNTIL_LAST_PACKET);
    cluster.start(&name);
    victim
}

#[test]
fn a_node_that_has_just_returned_is_not_removed_and_holds_up_no_upgrade() {
    let cluster = Cluster::up_at_level_1("");
    let client = Client::new(&cluster, "admin.toml");

    let removal = RemoveNode {
        id: restart_unheard(&cluster, &client),
        accept_loss: false,
    };
    let removed = client.runtime.block_on(client.router.ask_map(removal));
    let refusal = removed.map(drop).unwrap_err().to_string();
    assert!(refusal.contains("is up"), "{refusal}");

    restart_unheard(&cluster, &client);
    eventually("the upgrade is finished", || {
        let finishing = client.router.ask_map(FinishUpgrade(Level::TOP));
        // Its shard may be between leaders.
        let refusal = client.runtime.block_on(finishing).err();
        assert!(
            !format!("{refusal:?}").contains("does not answer"),
            "{refusal:?}"
        );
        refusal.is_none()
    });
    assert_eq!(cluster.status()["level"], Level::TOP.0);
}
