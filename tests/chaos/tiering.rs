//! A shard's leader dies at each step of coding, decoding, repairing and deleting, and all nodes
//! then lose power.

use std::fs;

use crate::harness::{MIB, assert_holds, blob, eventually, write_synced};
use crate::rig::{Cluster, Shape};

const VICTIM: usize = 1;
const REWRITE_POINTS: [&str; 3] = [
    "crash-before-store",
    "crash-before-rewrite",
    "crash-after-rewrite",
];
/// The work misses the crash point if the lead has just passed to another node.
const MAX_TRIES: usize = 10;

/// What is done to a file before the switch is armed, what then meets it, and how many files each
/// of its blocks has in the end.
struct Case {
    before: &'static str,
    act: fn(&Cluster) -> Result<String, String>,
    files_per_block: usize,
}

#[test]
fn a_crash_at_any_step_of_coding_or_decoding_loses_nothing() {
    let coding = Case {
        before: "tier pin warm /s1/f",
        act: |cluster| cluster.try_admin("tier pin cold /s1/f"),
        files_per_block: 4,
    };
    let decoding = Case {
        before: "tier pin cold /s1/f",
        act: |cluster| cluster.try_admin("tier pin warm /s1/f"),
        files_per_block: 3,
    };
    crash_in(
        REWRITE_POINTS
            .iter()
            .flat_map(|point| [(*point, &coding), (*point, &decoding)]),
    );
}

#[test]
fn a_crash_at_any_step_of_repairing_or_deleting_loses_nothing() {
    let lose_fragments = |cluster: &Cluster| {
        cluster.nodes[0]
            .disk
            .blocks()
            .iter()
            .for_each(|file| fs::remove_file(file).unwrap());
        cluster.try_admin("fsck")
    };
    let repairing = Case {
        before: "tier pin cold /s1/f",
        act: lose_fragments,
        files_per_block: 4,
    };
    let deleting = Case {
        before: "setrep 4 /s1/f",
        act: |cluster| cluster.try_admin("setrep 2 /s1/f"),
        files_per_block: 2,
    };
    crash_in(
        [
            ("crash-before-trim", &deleting),
            ("crash-after-trim", &deleting),
            ("crash-before-mend", &repairing),
        ]
        .into_iter(),
    );
}

fn settle(cluster: &mut Cluster, words: &str) {
    cluster.until("the order is taken", |cluster| cluster.try_admin(words));
    cluster.try_admin("wait --timeout 120").unwrap();
}

fn crash_in<'a>(cases: impl Iterator<Item = (&'static str, &'a Case)>) {
    let mut cluster = Cluster::start(Shape {
        nodes: 4,
        mounts: 1,
        ..Shape::default()
    });
    cluster.set("tier.code", "2+2");
    let bytes = blob(5 * MIB, 1);
    write_synced(cluster.root(0).path().join("s1/f"), &bytes);
    cluster.try_admin("tier run").unwrap();
    for (point, case) in cases {
        eprintln!("{point}, after {}", case.before);
        let crashed = (0..MAX_TRIES).any(|_| {
            cluster.restart(VICTIM, None);
            settle(&mut cluster, "setrep default /s1/f");
            settle(&mut cluster, case.before);
            cluster.restart(VICTIM, Some(point));
            // The crash may cut the command short.
            let _ = (case.act)(&cluster);
            eventually("the node has crashed, or the work is over", || {
                cluster.nodes[VICTIM].exit().is_some()
                    || cluster.try_admin("wait --timeout 0.2").is_ok()
            });
            cluster.nodes[VICTIM].exit().is_some()
        });
        assert!(crashed, "nothing reached {point}");
        cluster.nodes[VICTIM].switch = None;
        cluster.cut_power(&[0, 1, 2, 3]);
        cluster.heal();
        cluster.until("each block has just its own files", |cluster| {
            cluster.try_admin("fsck")?;
            cluster.try_admin("wait --timeout 10")?;
            let files = Vec::from_iter(cluster.nodes.iter().flat_map(|node| node.disk.blocks()));
            let blocks = cluster
                .try_admin("locate /s1/f --json")?
                .matches("\"block\":")
                .count();
            (files.len() == blocks * case.files_per_block)
                .then_some(())
                .ok_or(format!("{files:?}"))
        });
        cluster.remount(0);
        assert_holds(cluster.root(0).path().join("s1/f"), &bytes);
    }
}
