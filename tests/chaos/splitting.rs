//! A node dies at each step of the transactions that split and move a spread directory's leaves.

use std::fs::{self, File};

use crate::harness::eventually;
use crate::rig::{Cluster, Shape};

const VICTIM: usize = 1;
const ENTRIES: usize = 24;
/// The work misses the crash point if the lead has just passed to another node.
const MAX_TRIES: usize = 10;

#[test]
fn a_crash_during_a_split_or_a_move_loses_and_duplicates_no_entry() {
    let mut cluster = Cluster::start(Shape {
        mounts: 1,
        ..Shape::default()
    });
    // The shard of the directory coordinates, so the victim is the coordinator or a participant.
    let points = [
        (VICTIM, "crash-before-decide"),
        (VICTIM, "crash-before-tell"),
        (2, "crash-after-prepare"),
        (2, "crash-before-finish"),
    ];
    let names = Vec::from_iter((0..ENTRIES).map(|number| format!("{number:02}")));
    for (shard, point) in points {
        let crashed = (0..MAX_TRIES).any(|number| {
            let path = format!("s{shard}/{point}-{number}");
            let top = cluster.root(0).path().join(&path);
            fs::create_dir(&top).unwrap();
            names
                .iter()
                .for_each(|name| File::create(top.join(name)).unwrap().sync_all().unwrap());
            cluster.restart(VICTIM, Some(point));
            // The crash may cut the command short.
            let _ = cluster.try_admin(&format!("shard spread /{path} --fan-out 3"));
            eventually("the node has crashed, or the work is over", || {
                cluster.nodes[VICTIM].exit().is_some()
                    || cluster.try_admin("wait --timeout 0.2").is_ok()
            });
            let crashed = cluster.nodes[VICTIM].exit().is_some();
            let listed = || {
                Vec::from_iter(
                    fs::read_dir(&top)
                        .unwrap()
                        .map(|entry| entry.unwrap().file_name().into_string().unwrap()),
                )
            };
            assert_eq!(listed(), names, "{point}");
            cluster.restart(VICTIM, None);
            cluster.try_admin("wait --timeout 120").unwrap();
            assert_eq!(listed(), names, "{point}");
            crashed
        });
        assert!(crashed, "nothing reached {point}");
    }
    cluster.try_admin("fsck").unwrap();
}
