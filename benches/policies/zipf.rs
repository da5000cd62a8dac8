//! The space that tiers save when a few files get most of the reads.

use std::fs;
use std::os::unix::fs::MetadataExt;

use fastrand::Rng;

use crate::harness::{Cluster, MIB, Run, blob, write_synced};

const NODES: usize = 10;
const FILES: usize = 1000;
const READS_PER_INTERVAL: usize = 10_000;
const INTERVALS: usize = 6;

pub fn measure() {
    let cluster = Cluster::up(&format!("--nodes {NODES} --set tier.cold_after=2"));
    let (mount, bytes) = (cluster.mount(), blob(MIB, 0));
    let path = |file: usize| mount.join(format!("{}/{file}", file % NODES));
    (0..NODES).for_each(|directory| fs::create_dir(mount.join(directory.to_string())).unwrap());
    (0..FILES).for_each(|file| write_synced(path(file), &bytes));
    let on_disk = || {
        let files = (1..=NODES).flat_map(|node| cluster.block_files(&format!("n{node}")));
        files
            .map(|file| fs::metadata(file).unwrap().blocks() * 512)
            .sum::<u64>() as f64
    };
    let (with_copies, mut rng) = (on_disk(), Rng::with_seed(0));
    let sums = (1..=FILES).scan(0.0, |sum, rank| {
        *sum += 1.0 / rank as f64;
        Some(*sum)
    });
    let sums: Vec<f64> = sums.collect();

    println!(
        "{FILES} files of 1 MiB on {NODES} nodes, {READS_PER_INTERVAL} Zipf reads an interval (the paper saved up to 40%)"
    );
    println!("INTERVAL  HOT  CODED   SAVED");
    for interval in 1..=INTERVALS {
        for _ in 0..READS_PER_INTERVAL {
            let draw = rng.f64() * sums[FILES - 1];
            assert!(fs::read(path(sums.partition_point(|sum| *sum < draw))).unwrap() == bytes);
        }
        let hot = cluster.report("tier run")["hot_files"].as_u64().unwrap();
        cluster.admin("wait --timeout 500").succeeds();
        let coded = cluster.status()["tiers"]["cold"]["file_bytes"]
            .as_u64()
            .unwrap()
            / MIB as u64;
        println!(
            "{interval:8}  {hot:3}  {coded:5}  {:5.1}%",
            100.0 * (1.0 - on_disk() / with_copies)
        );
    }
}
