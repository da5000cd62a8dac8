//! The longest pause when one node of three is killed under load.
//!
//! What is timed is a step of a workload, such as create, write, fsync and close. No single call
//! can have paused for longer.

use std::thread::sleep;
use std::time::Duration;

use crate::checker::assert_kept;
use crate::load::Load;
use crate::rig::{Cluster, Shape};

const WARM_UP: Duration = Duration::from_secs(3);
const DEAD_FOR: Duration = Duration::from_secs(10);

pub fn measure() {
    println!("One of three nodes killed under load (target: no pause of 5 s)");
    println!("KILLED  STEPS  LONGEST BEFORE  LONGEST AFTER");
    for victim in 0..3 {
        let mut cluster = Cluster::start(Shape {
            mounts: 3,
            own_disks: false,
            ..Shape::default()
        });
        let load = Load::start(&cluster, victim as u64);
        sleep(WARM_UP);
        let killed = load.journal.now();
        cluster.nodes[victim].kill();
        sleep(DEAD_FOR);
        let stopped = load.journal.now();
        let history = load.finish(&mut cluster);
        assert_kept(&history);

        let spans = history.events.iter().map(|event| &event.during);
        let spans = spans.filter(|span| span.start < stopped);
        let longest = |after: bool| {
            let chosen = spans.clone().filter(|span| (span.end > killed) == after);
            let longest = chosen.map(|span| span.end - span.start).max();
            longest.unwrap_or_default().as_secs_f64()
        };
        println!(
            "{:6}  {:5}  {:12.2} s  {:11.2} s",
            cluster.nodes[victim].name,
            spans.clone().count(),
            longest(false),
            longest(true)
        );
    }
    println!("No call failed, and no byte was lost.\n");
}
