//! The experiment of Le, Hikida and Yokota: 16 nodes, 8 of them asleep while 1 MB files are written.

use std::fs;
use std::time::Duration;

use serde_json::Value;

use crate::harness::{blob, variable, write_synced};
use crate::rig::{Cluster, Host, Shape, directory};

const NODES: usize = 16;
const AWAKE: usize = NODES / 2;
const FILE_BYTES: usize = 1_000_000;
const LINK_MEGABITS: u32 = 100;

pub fn measure(files: usize) {
    println!(
        "{files} files reflected to {AWAKE} of {NODES} nodes (target: batched within 1.2 times the ideal)"
    );
    println!(
        "LINKS      MODE                  BLOCKS  SECONDS  OF IDEAL  WAKING  METADATA  ORDERS  MOVING  COMMITS"
    );
    for limited in variable("LINKS", "limited unlimited")
        .split_whitespace()
        .map(|links| links == "limited")
    {
        for mode in variable("MODES", "batched sequential connection-per-block").split_whitespace()
        {
            let report = reflect(files, mode, limited);
            let number = |key: &str| report[key].as_f64().unwrap();
            let ideal = number("reflected_blocks") * (FILE_BYTES * 8) as f64
                / (f64::from(LINK_MEGABITS) * 1e6 * AWAKE as f64);
            let (links, ratio) = match limited {
                true => (
                    format!("{LINK_MEGABITS} Mbit/s"),
                    format!("{:.2}", number("seconds") / ideal),
                ),
                false => ("unlimited".into(), "-".into()),
            };
            let [power, metadata, orders, moving, commits] =
                ["power", "metadata", "order", "move", "commit"]
                    .map(|step| number(&format!("{step}_seconds")));
            print!(
                "{links:10} {mode:21} {:6} {:8.1} {ratio:>9}",
                number("reflected_blocks"),
                number("seconds")
            );
            println!(" {power:7.1} {metadata:9.1} {orders:7.1} {moving:7.1} {commits:8.1}");
        }
    }
    println!();
}

fn reflect(files: usize, mode: &str, limited: bool) -> Value {
    let mut cluster = Cluster::start(Shape {
        nodes: NODES,
        mounts: 1,
        own_disks: false,
        switch: None,
    });
    cluster.sandbox.allow(Duration::from_secs(3600));
    cluster.set("reflect.mode", mode);
    cluster.set("repair.rate", "0");
    for node in &cluster.nodes[AWAKE..] {
        cluster
            .try_admin(&format!("gear assign {} 2", node.name))
            .unwrap();
    }
    cluster.until("gear 1 is reached", |cluster| {
        cluster.try_admin("gear set 1 --wait")
    });
    let (root, bytes) = (cluster.root(0).path(), blob(FILE_BYTES, 0));
    let path = |file: usize| root.join(directory(file % NODES)).join(file.to_string());
    (0..files).for_each(|file| write_synced(path(file), &bytes));
    if limited {
        (0..NODES).for_each(|node| cluster.network.limit(Host::Node(node), LINK_MEGABITS));
    }
    let report =
        serde_json::from_str(&cluster.try_admin("gear set 2 --wait --json").unwrap()).unwrap();
    assert_eq!(
        cluster
            .nodes
            .iter()
            .map(|node| node.disk.blocks().len())
            .sum::<usize>(),
        3 * files
    );
    assert!(fs::read(path(0)).unwrap() == bytes);
    report
}
