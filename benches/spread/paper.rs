//! The experiment of Le, Hikida and Yokota: one directory, statically placed or under a Fat-Btree.

use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::harness::{KIB, blob, write_synced};
use crate::rig::{Cluster, Host, Shape};
use crate::skew;

const FILES: usize = 3000;
const FILE_BYTES: usize = 4 * KIB;
const FAN_OUT: usize = 16;
const LINK_MEGABITS: u32 = 10;
const WRITERS: usize = 8;
const READERS: usize = 32;

pub fn measure(clusters: &[usize]) {
    println!(
        "{FILES} files of {FILE_BYTES} bytes, fan-out {FAN_OUT}, each node's link at {LINK_MEGABITS} Mbit/s"
    );
    println!(
        "(target: with the Fat-Btree the busiest node has at most 1.3 times its share of the reads)"
    );
    println!("NODES  INDEX      WRITES/S  READS/S  BUSIEST  OF ITS SHARE");
    for (nodes, index) in clusters
        .iter()
        .flat_map(|nodes| [(*nodes, "static"), (*nodes, "Fat-Btree")])
    {
        let mut cluster = Cluster::start(Shape {
            nodes,
            mounts: 1,
            own_disks: false,
            switch: None,
        });
        cluster.sandbox.allow(Duration::from_secs(3600));
        if index != "static" {
            cluster
                .try_admin(&format!("shard spread /s0 --fan-out {FAN_OUT}"))
                .unwrap();
        }
        (0..nodes).for_each(|node| cluster.network.limit(Host::Node(node), LINK_MEGABITS));
        let mut files = Vec::from_iter(0..FILES);
        let path = |cluster: &Cluster| {
            let top = cluster.root(0).path().join("s0");
            move |file: usize| top.join(format!("{file:05}"))
        };
        let written = path(&cluster);
        let writes = per_second(&files, WRITERS, |file| {
            write_synced(written(file), &blob(FILE_BYTES, file as u64))
        });
        cluster.try_admin("wait --timeout 600").unwrap();

        cluster.remount(0);
        cluster.await_homes();
        Rng::with_seed(0).shuffle(&mut files);
        let (read, before) = (path(&cluster), requests(&cluster));
        let reads = per_second(&files, READERS, |file| {
            assert!(fs::read(read(file)).unwrap() == blob(FILE_BYTES, file as u64))
        });
        let served = Vec::from_iter(
            requests(&cluster)
                .iter()
                .zip(before)
                .map(|(after, before)| after - before),
        );
        println!(
            "{nodes:5}  {index:9}  {writes:8.0}  {reads:7.0}  {:6.1}%  {:12.2}",
            100.0 * skew(&served) / nodes as f64,
            skew(&served)
        );
    }
}

/// The threads take the files in order.
fn per_second(files: &[usize], threads: usize, work: impl Fn(usize) + Sync) -> f64 {
    let (start, left) = (Instant::now(), std::sync::Mutex::new(files.iter().copied()));
    let next = || left.lock().unwrap().next();
    thread::scope(|scope| {
        (0..threads).for_each(|_| drop(scope.spawn(|| std::iter::from_fn(&next).for_each(&work))))
    });
    files.len() as f64 / start.elapsed().as_secs_f64()
}

/// The read requests that each node has served. A small file's bytes come with one of these.
fn requests(cluster: &Cluster) -> Vec<u64> {
    let status = cluster
        .require_all("nodes", |node| node["state"] == "up")
        .unwrap();
    status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| node["read_requests"].as_u64().unwrap())
        .collect()
}
