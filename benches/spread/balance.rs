//! How evenly entries and inodes are dealt to four shards.

use std::fs::{self, File};
use std::os::unix::fs::DirEntryExt;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rdfs_common::ids::Ino;

use crate::harness::{Cluster, Run};
use crate::skew;

const NODES: usize = 4;

pub fn measure(sizes: &[usize]) {
    println!("The fullest of {NODES} shards, as a multiple of its share (target: at most 1.3)");
    println!("  FILES  ORDER   ENTRIES  INODES  CREATES/S");
    for (files, order) in sizes
        .iter()
        .flat_map(|files| [(*files, "sorted"), (*files, "random")])
    {
        let cluster = Cluster::up(&format!("--nodes {NODES}"));
        cluster.allow(Duration::from_secs(3600));
        let top = cluster.mount().join("d");
        fs::create_dir(&top).unwrap();
        cluster.admin("shard spread /d").succeeds();
        let mut numbers = Vec::from_iter(0..files);
        if order == "random" {
            Rng::with_seed(0).shuffle(&mut numbers);
        }
        let start = Instant::now();
        numbers
            .iter()
            .for_each(|number| drop(File::create_new(top.join(format!("{number:07}"))).unwrap()));
        let rate = files as f64 / start.elapsed().as_secs_f64();
        cluster.wait();
        let (mut entries, mut inodes) = ([0; NODES], [0; NODES]);
        for share in cluster.report("shard list")["spread"][0]["shards"]
            .as_array()
            .unwrap()
        {
            entries[share["id"].as_u64().unwrap() as usize] = share["entries"].as_u64().unwrap();
        }
        fs::read_dir(&top)
            .unwrap()
            .for_each(|entry| inodes[usize::from(Ino(entry.unwrap().ino()).shard().0)] += 1);
        assert_eq!(
            [entries, inodes].map(|counts| counts.iter().sum::<u64>()),
            [files as u64; 2]
        );
        println!(
            "{files:7}  {order:6}  {:7.2}  {:6.2}  {rate:9.0}",
            skew(&entries),
            skew(&inodes)
        );
    }
}
