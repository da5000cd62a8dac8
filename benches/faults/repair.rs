//! How evenly and how fast five nodes rebuild the blocks of a sixth, over slow links.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::harness::{MIB, blob, write_synced};
use crate::rig::{Cluster, Host, Shape, directory};

const NODES: usize = 6;
const SURVIVORS: usize = NODES - 1;
const VICTIM: usize = NODES - 1;
const BLOCK_BYTES: usize = 4 * MIB;
const LINK_MEGABITS: u32 = 100;
const POLL: Duration = Duration::from_millis(200);
const LIMIT: Duration = Duration::from_secs(1800);

pub fn measure(blocks: usize, policies: &str) {
    println!("One of {NODES} nodes lost, with links of {LINK_MEGABITS} Mbit/s");
    println!("(targets: the busiest at most 5% over the mean, and 80% of the links' sum)");
    println!("POLICY   BLOCKS  SECONDS  MBIT/S  OF LINKS  BUSIEST  RECEIVED");
    for policy in policies.split_whitespace() {
        let (received, took) = lose_a_node(blocks, policy);
        let (total, seconds) = (received.iter().sum::<usize>(), took.as_secs_f64());
        let megabits = (total * BLOCK_BYTES * 8) as f64 / 1e6 / seconds;
        let share = 100.0 * megabits / (f64::from(LINK_MEGABITS) * SURVIVORS as f64);
        let busiest = (received.iter().max().unwrap() * SURVIVORS) as f64 / total as f64;
        let excess = 100.0 * (busiest - 1.0);
        print!("{policy:7}  {total:6}  {seconds:7.1}  {megabits:6.0}  ");
        println!("{share:7.1}%  {excess:+6.1}%  {received:?}");
    }
}

/// Counted on the disks, because `status` takes seconds to give up on a dead node.
fn counts(cluster: &Cluster) -> Vec<usize> {
    let nodes = cluster.nodes.iter();
    nodes.map(|node| node.disk.blocks().len()).collect()
}

/// Returns the blocks that each survivor received, and how long that took.
fn lose_a_node(blocks: usize, policy: &str) -> (Vec<usize>, Duration) {
    let mut cluster = Cluster::start(Shape {
        nodes: NODES,
        mounts: 1,
        own_disks: false,
        switch: None,
    });
    cluster.sandbox.allow(LIMIT);
    cluster.set("repair.policy", policy);
    cluster.set("repair.rate", "0");
    cluster.set("repair.after", "1h");
    let (root, bytes) = (cluster.root(0).path(), blob(BLOCK_BYTES, 0));
    let mut files = 0;
    while cluster.nodes[VICTIM].disk.blocks().len() < blocks {
        let name = format!("{}/{files}", directory(files % NODES));
        write_synced(root.join(name), &bytes);
        files += 1;
    }
    cluster.try_admin("wait --timeout 120").unwrap();
    let before = counts(&cluster);
    let whole = before.iter().sum::<usize>();
    assert_eq!(whole, 3 * files, "a file was not stored as one block");

    (0..NODES).for_each(|node| cluster.network.limit(Host::Node(node), LINK_MEGABITS));
    cluster.nodes[VICTIM].kill();
    cluster.until("the survivors know of the loss", |cluster| {
        cluster.require_all("shards", |shard| !shard["leader"].is_null())?;
        cluster.require_all("nodes", |node| node["reachable"] != NODES)
    });
    // The node has been down for longer than this, so the clock covers planning and copying.
    cluster.set("repair.after", "1s");
    let start = Instant::now();
    while counts(&cluster)[..SURVIVORS].iter().sum::<usize>() < whole {
        assert!(start.elapsed() < LIMIT, "the repair did not end");
        sleep(POLL);
    }
    let took = start.elapsed();
    cluster.until("every block has its copies", |cluster| {
        let status = cluster.require_all("shards", |shard| shard["pending"] == 0)?;
        (status["blocks"]["degraded"] == 0 && status["blocks"]["lost"] == 0)
            .then_some(())
            .ok_or(status.to_string())
    });
    let gains = counts(&cluster).into_iter().zip(before).take(SURVIVORS);
    (gains.map(|(now, before)| now - before).collect(), took)
}
