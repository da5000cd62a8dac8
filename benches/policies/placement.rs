//! How fast each policy writes past a slow node, and how evenly it fills equal ones.

use std::time::{Duration, Instant};

use crate::harness::{MIB, blob, variable, write_synced};
use crate::rig::{Cluster, Host, Shape, directory};

const NODES: usize = 6;
const FILES_FOR_SPEED: usize = 60;
const FILES_FOR_FILL: usize = 180;

/// Writes files of one block to the shards in turn. Returns the time and each node's blocks.
fn write(policy: &str, files: usize, megabits: Option<[u32; NODES]>) -> (Duration, Vec<usize>) {
    let mut cluster = Cluster::start(Shape {
        nodes: NODES,
        mounts: 1,
        own_disks: false,
        switch: None,
    });
    cluster.set("placement.policy", policy);
    for (node, megabits) in megabits.into_iter().flatten().enumerate() {
        cluster.network.limit(Host::Node(node), megabits);
    }
    let (root, bytes, start) = (cluster.root(0).path(), blob(4 * MIB, 0), Instant::now());
    (0..files).for_each(|file| {
        write_synced(
            root.join(format!("{}/{file}", directory(file % NODES))),
            &bytes,
        )
    });
    (
        start.elapsed(),
        cluster
            .nodes
            .iter()
            .map(|node| node.disk.blocks().len())
            .collect(),
    )
}

pub fn speed() {
    println!(
        "{FILES_FOR_SPEED} synced files of 4 MiB; five links of 100 Mbit/s, and the last of 25"
    );
    println!("(target: qos at least 13% faster than random)\nPOLICY   SECONDS  MIB/S  BLOCKS");
    for policy in variable("POLICIES", "qos fastest random").split_whitespace() {
        let (took, blocks) = write(policy, FILES_FOR_SPEED, Some([100, 100, 100, 100, 100, 25]));
        let seconds = took.as_secs_f64();
        println!(
            "{policy:7}  {seconds:7.1}  {:5.1}  {blocks:?}",
            4.0 * FILES_FOR_SPEED as f64 / seconds
        );
    }
}

pub fn fill() {
    println!("{FILES_FOR_FILL} synced files of 4 MiB on equal nodes");
    println!(
        "(target: with qos the fullest at most 10% over the emptiest)\nPOLICY   FULLEST  BLOCKS"
    );
    for policy in variable("POLICIES", "qos fastest random").split_whitespace() {
        let (_, blocks) = write(policy, FILES_FOR_FILL, None);
        let excess =
            *blocks.iter().max().unwrap() as f64 / *blocks.iter().min().unwrap() as f64 - 1.0;
        println!("{policy:7}  {:+6.1}%  {blocks:?}", 100.0 * excess);
    }
}
