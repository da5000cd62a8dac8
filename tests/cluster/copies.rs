//! How many copies a file has, and where they go.

use std::fs;

use serde_json::Value;

use crate::harness::{Cluster, KIB, Run, Sandbox, assert_holds, blob, eventually, write_synced};

fn counts(cluster: &Cluster) -> Vec<u64> {
    let status = cluster.status();
    status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| node["blocks"].as_u64().unwrap())
        .collect()
}

fn simulate(words: &str) -> Value {
    serde_json::from_str(
        &Sandbox::new()
            .rdfs(&format!("simulate {words} --json"))
            .succeeds(),
    )
    .unwrap()
}

#[test]
fn a_setrep_down_over_several_shards_leaves_copies_in_proportion_to_capacity() {
    let cluster = Cluster::up("--nodes 5 --capacity 4,4,2,1,1");
    let (mount, bytes) = (cluster.mount(), blob(64 * KIB, 1));
    fs::create_dir(mount.join("t")).unwrap();
    cluster.admin("shard scatter /t").succeeds();
    cluster.admin("setrep 5 /t").succeeds();
    write_synced(mount.join("outside"), &bytes);
    let before = counts(&cluster);
    for file in 0..60 {
        fs::create_dir_all(mount.join(format!("t/{}", file % 5))).unwrap();
        write_synced(mount.join(format!("t/{}/{file}", file % 5)), &bytes);
    }
    let of_tree = || {
        Vec::from_iter(
            counts(&cluster)
                .iter()
                .zip(&before)
                .map(|(now, before)| now - before),
        )
    };
    assert_eq!(of_tree(), [60; 5]);

    cluster.admin("setrep 2 /t --wait").succeeds();
    let left = of_tree();
    assert_eq!(left.iter().sum::<u64>(), 120);
    assert!(
        left.iter()
            .zip([40, 40, 20, 10, 10])
            .all(|(left, share)| left.abs_diff(share) <= 2),
        "{left:?}"
    );
    assert_eq!(
        (
            cluster.holders("/t/3/3")[0].len(),
            cluster.holders("/outside")[0].len()
        ),
        (2, 3)
    );
    assert_eq!(cluster.status()["health"], "ok");

    cluster.admin("setrep default /t --wait").succeeds();
    assert_eq!(of_tree().iter().sum::<u64>(), 180);
    assert_holds(cluster.mount().join("t/3/3"), &bytes);
    cluster.admin("fsck").succeeds();
}

#[test]
fn a_reduction_keeps_the_one_copy_that_is_still_sound_and_impossible_counts_are_refused() {
    let cluster = Cluster::up("--capacity 1,8,8");
    let bytes = blob(64 * KIB, 1);
    write_synced(cluster.mount().join("f"), &bytes);
    for count in ["0", "4", "-1"] {
        cluster
            .admin(&format!("setrep {count} /f"))
            .fails()
            .saying(&format!("{count} copies"))
            .saying("3 nodes");
    }
    cluster
        .admin("setrep 2 /missing")
        .fails()
        .saying("no such file");
    cluster.admin("setrep 1 /f").fails().saying("--yes");

    ["n2", "n3"]
        .iter()
        .for_each(|node| fs::write(&cluster.block_files(node)[0], "rot").unwrap());
    cluster.admin("setrep 1 /f --yes --wait").succeeds();
    assert_eq!(cluster.holders("/f"), [["n1"]]);
    assert_holds(cluster.mount().join("f"), &bytes);
}

#[test]
fn links_are_measured_and_a_deadline_that_cannot_be_met_is_counted() {
    let cluster = Cluster::up("");
    eventually("every link has been timed", || {
        let status = cluster.status();
        status["measured"]
            .as_array()
            .unwrap()
            .iter()
            .all(|node| node["network_seconds"].as_object().unwrap().len() == 2)
    });
    assert!(cluster.admin("status --times").succeeds().contains("n3="));

    let (mount, bytes) = (cluster.mount(), blob(64 * KIB, 1));
    let misses_after = |path| {
        write_synced(path, &bytes);
        cluster.status()["deadline_misses"].as_u64().unwrap()
    };
    // So that one leader places all the blocks.
    cluster.admin("shard assign /urgent n1").succeeds();
    fs::create_dir(mount.join("urgent")).unwrap();
    cluster.admin("deadline 1us /urgent").succeeds();
    assert_eq!(misses_after(mount.join("a")), 0);
    // The status asks each node for its times, but a leader learns them only from the next pings.
    eventually("the leader has heard the times", || {
        misses_after(mount.join("urgent/first")) > 0
    });
    assert_eq!(misses_after(mount.join("urgent/b")), 2);
    assert_eq!(
        misses_after(cluster.mount_with("deadline=1h").join("urgent/c")),
        2
    );
    cluster
        .admin("config set placement.deadline 1us")
        .succeeds();
    assert_eq!(misses_after(mount.join("d")), 3);
    assert_eq!(cluster.holders("/d")[0].len(), 3);
}

#[test]
fn an_xattr_gives_the_locations_and_is_neither_listed_nor_writable() {
    let cluster = Cluster::up("--nodes 4");
    let mount = cluster.mount();
    write_synced(mount.join("f"), &blob(5000 * KIB, 1));
    let read = |name: &str| -> Value {
        let text = cluster
            .command("getfattr")
            .args(["--only-values", "-n", name])
            .arg(mount.join("f"))
            .succeeds();
        serde_json::from_str(&text).unwrap()
    };
    let (value, located) = (read("user.rdfs.locations"), cluster.locate("/f"));
    for block in 0..2 {
        assert!(value["blocks"][block]["nodes"].is_array());
        assert_eq!(
            value["blocks"][block]["nodes"],
            located["blocks"][block]["nodes"]
        );
    }
    assert_eq!(
        read("user.rdfs.locations.4194304")["blocks"][0],
        value["blocks"][1]
    );
    assert_eq!(
        cluster.command("getfattr").arg(mount.join("f")).succeeds(),
        ""
    );
    cluster
        .command("setfattr")
        .args(["-n", "user.rdfs.locations", "-v", "x"])
        .arg(mount.join("f"))
        .fails()
        .saying("not permitted");
}

#[test]
fn simulated_deletion_is_as_even_as_the_papers_and_near_the_optimum() {
    let report = simulate("deletion");
    for (blocks, papers_deviation) in [(512, 2.3), (1024, 3.4), (2048, 4.9)] {
        let figure = |policy: &str, key: &str| {
            let mut runs = report["runs"].as_array().unwrap().iter();
            runs.rfind(|run| run["blocks"] == blocks && run["policy"] == policy)
                .unwrap()[key]
                .as_f64()
                .unwrap()
        };
        assert!(figure("wbrd", "standard_deviation") <= papers_deviation);
        assert!(figure("hdfs", "standard_deviation") > 10.0 * papers_deviation);
        assert!(
            (1.0..=1.03)
                .contains(&(figure("hard", "worst_ratio") / figure("hard", "optimal_ratio")))
        );
    }
}

#[test]
fn simulated_qos_costs_less_than_random_and_fills_more_evenly_than_the_fastest() {
    let report = simulate("placement --nodes 100 --racks 10 --blocks 2000");
    let figures =
        |key: &str| [0, 1, 2].map(|policy| report["policies"][policy][key].as_f64().unwrap());
    let [qos, fastest, random] = figures("mean_cost_seconds");
    assert!(fastest < qos && qos < random, "{report}");
    let [qos, fastest, _] = figures("fill_coefficient_of_variation");
    assert!(qos < fastest / 2.0, "{report}");
}
