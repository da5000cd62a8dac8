//! The longest pause in fifty shifts, with the sleepers' processes really exiting.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::harness::{Cluster, KIB, Run, assert_holds, blob, eventually, write_synced};

const SHIFTS: usize = 50;
const SHARDS: u64 = 6;
const WORKERS: u64 = 2;

pub fn measure() {
    let cluster = Cluster::up("--gears 3,6");
    cluster.allow(Duration::from_secs(1800));
    let (a, b, done) = (cluster.mount(), cluster.mount(), AtomicBool::new(false));
    let (a, b) = (a.join(""), b.join(""));
    (0..SHARDS).for_each(|shard| fs::create_dir(a.join(format!("d{shard}"))).unwrap());
    // A step writes and syncs a file, renames it into another shard, and reads it on the other mount.
    let work = |worker: u64| {
        let steps = (0..)
            .take_while(|_| !done.load(Ordering::Relaxed))
            .map(|step: u64| {
                let bytes = blob(
                    if step.is_multiple_of(2) {
                        300 * KIB
                    } else {
                        KIB
                    },
                    step,
                );
                let (new, name) = (
                    a.join(format!("d{}/new{worker}", step % SHARDS)),
                    format!("d{}/last{worker}", (step + 1) % SHARDS),
                );
                sleep(Duration::from_millis(20));
                let start = Instant::now();
                write_synced(&new, &bytes);
                fs::rename(new, a.join(&name)).unwrap();
                assert_holds(b.join(name), &bytes);
                start.elapsed()
            });
        steps.collect::<Vec<_>>()
    };
    let shift = || {
        for gear in [1, 2].into_iter().cycle().take(SHIFTS) {
            cluster.admin(&format!("gear set {gear}")).succeeds();
            eventually("the shift is done", || {
                let status = cluster.status();
                let all = |list: &str, test: &dyn Fn(&serde_json::Value) -> bool| {
                    status[list].as_array().unwrap().iter().all(test)
                };
                status["gear"] == gear
                    && all("nodes", &|node| {
                        node["shifting"] == false && node["state"] != "down"
                    })
                    && (gear == 1
                        || status["blocks"]["offloaded"] == 0
                            && all("shards", &|shard| shard["leader"] == shard["home"]))
            });
        }
    };
    let start = Instant::now();
    let mut steps: Vec<Duration> = scope(|scope| {
        let workers: Vec<_> = (0..WORKERS)
            .map(|worker| scope.spawn(move || work(worker)))
            .collect();
        let shifted = scope.spawn(shift).join();
        done.store(true, Ordering::Relaxed);
        shifted.unwrap();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .collect()
    });
    let took = start.elapsed();
    cluster.wait();
    cluster.admin("fsck").succeeds();
    steps.sort();
    let (median, longest) = (steps[steps.len() / 2], steps[steps.len() - 1]);
    println!(
        "{SHIFTS} shifts in {took:.0?} under {} verified steps, none failed",
        steps.len()
    );
    println!("median step {median:.0?}, longest {longest:.2?} (target: no pause over 2 s)\n");
}
