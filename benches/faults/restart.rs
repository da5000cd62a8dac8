//! The longest pause of a writing and a reading program while one node of three is restarted.
//!
//! Each shard has a writer, which creates, writes and syncs one file after another, and a reader on
//! another mount, which reads the latest of those files. What is timed is one file.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::harness::{KIB, assert_holds, blob, write_synced};
use crate::rig::{Cluster, Shape, directory};

const NODES: usize = 3;
/// Too large for the shard's log, so each file has a block on every node.
const FILE_BYTES: usize = 100 * KIB;
const PHASE: Duration = Duration::from_secs(3);
/// Between two files, so that the programs do not use up the machine.
const THINKING_TIME: Duration = Duration::from_millis(20);

type Steps = Vec<Range<Instant>>;

pub fn measure() {
    println!("One of three nodes stopped with SIGTERM and started again: the longest step");
    println!("NODE  PROGRAM  STEPS  BEFORE  AT THE STOP  AT THE RETURN");
    for node in 0..NODES {
        restart(node);
    }
    println!("No call failed, and every file was read as it was written.\n");
}

fn restart(node: usize) {
    let mut cluster = Cluster::start(Shape {
        nodes: NODES,
        own_disks: false,
        ..Shape::default()
    });
    let [writing, reading] = [0, 1].map(|mount| cluster.root(mount).path());
    let (written, is_over) = (<[AtomicU64; NODES]>::default(), AtomicBool::new(false));
    let path = |root: &Path, shard, file: u64| root.join(directory(shard)).join(file.to_string());
    let write = |shard: usize| {
        let file = written[shard].load(SeqCst) + 1;
        write_synced(path(&writing, shard, file), &blob(FILE_BYTES, file));
        written[shard].store(file, SeqCst);
    };
    let read = |shard: usize| {
        let file = written[shard].load(SeqCst);
        assert_holds(path(&reading, shard, file), &blob(FILE_BYTES, file));
    };
    (0..NODES).for_each(write);

    thread::scope(|scope| {
        let programs: [&(dyn Fn(usize) + Sync); 2] = [&write, &read];
        let is_over = &is_over;
        let running = programs.map(|step| {
            let start = |shard| scope.spawn(move || repeat(|| step(shard), is_over));
            Vec::from_iter((0..NODES).map(start))
        });
        let began = Instant::now();
        sleep(PHASE);
        let stopped = Instant::now();
        cluster.nodes[node].stop();
        sleep(PHASE);
        let started = Instant::now();
        cluster.heal();
        cluster.await_homes();
        sleep(PHASE);
        is_over.store(true, SeqCst);

        for (program, threads) in ["writer", "reader"].into_iter().zip(running) {
            let steps = Vec::from_iter(threads.into_iter().flat_map(|each| each.join().unwrap()));
            let [before, at_stop, at_return] =
                [began..stopped, stopped..started, started..Instant::now()]
                    .map(|phase| longest(&steps, &phase).as_secs_f64());
            println!(
                "{:4}  {program:7}  {:5}  {before:4.2} s  {at_stop:9.2} s  {at_return:11.2} s",
                cluster.nodes[node].name,
                steps.len()
            );
        }
    });
}

fn repeat(step: impl Fn(), is_over: &AtomicBool) -> Steps {
    let mut steps = Vec::new();
    while !is_over.load(SeqCst) {
        let start = Instant::now();
        step();
        steps.push(start..Instant::now());
        sleep(THINKING_TIME);
    }
    steps
}

/// Of the steps that ended in the phase.
fn longest(steps: &Steps, phase: &Range<Instant>) -> Duration {
    let ended = steps.iter().filter(|step| phase.contains(&step.end));
    let times = ended.map(|step| step.end - step.start);
    times.max().unwrap_or_default()
}
