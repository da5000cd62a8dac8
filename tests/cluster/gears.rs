//! Most nodes asleep, and every file usable.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};

use crate::cases::CASES;
use crate::conformance::pjdfstest;
use crate::harness::{
    Cluster, KIB, Run, assert_holds, blob, eventually, files_under, write_synced,
};
use crate::repair::{assert_filled, assert_whole_on, fill};

const NODES: [&str; 6] = ["n1", "n2", "n3", "n4", "n5", "n6"];
const BLOCK_BYTES: usize = 100 * KIB;

#[track_caller]
fn shift(cluster: &Cluster, gear: u8) {
    cluster
        .admin(&format!("gear set {gear} --wait --yes"))
        .succeeds();
}

fn is_running(cluster: &Cluster, node: &str) -> bool {
    cluster.file(node).join("pid").exists() && !cluster.process(node).is_gone()
}

#[track_caller]
fn assert_awake(cluster: &Cluster, count: usize) {
    for (index, node) in NODES.into_iter().enumerate() {
        let state = if index < count { "up" } else { "asleep" };
        assert_eq!(
            (
                cluster.node_status(node)["state"].as_str(),
                is_running(cluster, node)
            ),
            (Some(state), index < count),
            "{node}"
        );
    }
}

fn gear_log(cluster: &Cluster) -> usize {
    cluster.report("gear log")["records"]
        .as_array()
        .unwrap()
        .len()
}

/// Every block has exactly three copies, which are all that is on the disks.
#[track_caller]
fn assert_reflected(cluster: &Cluster, blocks: usize) {
    assert_eq!(gear_log(cluster), 0);
    assert_eq!(
        NODES
            .iter()
            .map(|node| cluster.block_files(node).len())
            .sum::<usize>(),
        3 * blocks
    );
    let status = cluster.status();
    assert_eq!(status["health"], "ok");
    assert!(
        status["shards"]
            .as_array()
            .unwrap()
            .iter()
            .all(|shard| shard["leader"] == shard["home"]),
        "{status}"
    );
    cluster.admin("fsck").succeeds();
}

fn everything_works_in_low_gear(gears: &str, awake: &[usize]) {
    let cluster = Cluster::up(&format!("--gears {gears}"));
    let (a, b) = (cluster.mount(), cluster.mount());
    fill(&a);
    shift(&cluster, 1);
    assert_awake(&cluster, awake[0]);
    assert_filled(&b);
    pjdfstest(&cluster);
    fs::create_dir(a.join("cases")).unwrap();
    (cluster.command("python3"))
        .args(["-B", &format!("{CASES}/field_cases.py")])
        .args([a.join("cases"), b.join("cases")])
        .succeeds();
    cluster
        .shell("rm -r cases suite")
        .current_dir(&a)
        .succeeds();

    (0..12).for_each(|file| {
        write_synced(
            a.join(format!("d{}/new{file}", file % 4)),
            &blob(BLOCK_BYTES, file),
        )
    });
    assert!(gear_log(&cluster) > 0);
    for (gear, count) in (2..).zip(&awake[1..]) {
        shift(&cluster, gear);
        assert_awake(&cluster, *count);
    }
    assert_reflected(&cluster, 24 + 12);
    let fresh = cluster.mount();
    assert_filled(&fresh);
    (0..12).for_each(|file| {
        assert_holds(
            fresh.join(format!("d{}/new{file}", file % 4)),
            &blob(BLOCK_BYTES, file),
        )
    });
}

#[test]
fn with_three_of_six_asleep_everything_works_and_is_reflected() {
    everything_works_in_low_gear("3,6", &[3, 6]);
}

#[test]
fn with_five_of_six_asleep_everything_works_and_is_reflected() {
    everything_works_in_low_gear("1,3,6", &[1, 3, 6]);
}

#[test]
fn what_is_deleted_in_low_gear_is_never_sent_and_leaves_the_sleepers_in_every_mode() {
    let cluster = Cluster::up("--gears 3,6");
    let mount = cluster.mount();
    let write = |name: &str| {
        (0..8).for_each(|file| {
            write_synced(
                mount.join(format!("{name}{file}")),
                &blob(BLOCK_BYTES, file),
            )
        })
    };
    let delete = |name: &str| {
        (0..8).for_each(|file| fs::remove_file(mount.join(format!("{name}{file}"))).unwrap())
    };
    write("kept");
    for mode in ["batched", "sequential", "connection-per-block"] {
        cluster
            .admin(&format!("config set reflect.mode {mode}"))
            .succeeds();
        shift(&cluster, 1);
        delete("kept");
        write("brief");
        delete("brief");
        cluster.wait();
        assert_eq!(gear_log(&cluster), 0);
        write("kept");
        let owed = gear_log(&cluster);
        assert_eq!(cluster.status()["blocks"]["offloaded"], owed);
        assert_eq!(
            cluster.report("gear set 2 --wait")["reflected_blocks"],
            owed
        );
        assert_reflected(&cluster, 8);
    }
}

#[test]
fn a_failure_in_low_gear_wakes_the_sleepers_and_loses_nothing() {
    let cluster = Cluster::up("--gears 3,6");
    let mount = cluster.mount();
    fill(&mount);
    shift(&cluster, 1);
    write_synced(mount.join("d1/late"), &blob(BLOCK_BYTES, 0));
    assert_eq!(cluster.status()["survives_failures"], 1);
    cluster.kill("n1");
    let fresh = cluster.mount();
    assert_filled(&fresh);
    assert_holds(fresh.join("d1/late"), &blob(BLOCK_BYTES, 0));
    eventually("the sleepers are up", || {
        NODES[3..]
            .iter()
            .all(|node| cluster.node_status(node)["state"] == "up")
    });
    cluster.admin("gear set 1").fails().saying("n1 is down");
}

#[test]
fn open_files_locks_and_a_verified_workload_carry_on_through_shifts() {
    let cluster = Cluster::up("--gears 3,6");
    let (a, b, done) = (cluster.mount(), cluster.mount(), AtomicBool::new(false));
    fill(&a);
    let mut log = File::options()
        .append(true)
        .create(true)
        .open(a.join("d3/log"))
        .unwrap();
    flock(&log, FlockOperation::LockExclusive).unwrap();
    let (from, to) = (a.join(""), b.join(""));
    let rounds = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let rounds =
                (0..)
                    .take_while(|_| !done.load(Ordering::Relaxed))
                    .inspect(|&round: &u64| {
                        let (new, name) = (
                            from.join(format!("d{}/new", round % 4)),
                            format!("d{}/last", (round + 1) % 4),
                        );
                        write_synced(&new, &blob(BLOCK_BYTES, round));
                        fs::rename(new, from.join(&name)).unwrap();
                        assert_holds(to.join(name), &blob(BLOCK_BYTES, round));
                        log.write_all(&[round as u8]).unwrap();
                        std::thread::sleep(Duration::from_millis(20));
                    });
            rounds.count()
        });
        let shifts = scope.spawn(|| {
            // Half of them turn back before they are done.
            for (gear, waits) in [
                (1, true),
                (2, false),
                (1, false),
                (2, true),
                (1, true),
                (2, true),
            ] {
                cluster.admin(&format!("gear set {gear}")).succeeds();
                eventually("the shift is done", || {
                    !waits
                        || cluster.status()["nodes"]
                            .as_array()
                            .unwrap()
                            .iter()
                            .all(|node| node["shifting"] == false)
                });
            }
        });
        let shifted = shifts.join();
        done.store(true, Ordering::Relaxed);
        shifted.unwrap();
        load.join().unwrap()
    });
    log.sync_all().unwrap();
    assert_holds(
        b.join("d3/log"),
        &Vec::from_iter((0..rounds).map(|round| round as u8)),
    );
    assert!(
        flock(
            File::open(b.join("d3/log")).unwrap(),
            FlockOperation::NonBlockingLockExclusive
        )
        .is_err()
    );
    cluster.wait();
    assert_reflected(&cluster, 24 + rounds.min(4));
}

#[test]
fn a_cluster_killed_in_the_middle_of_a_shift_finishes_it_and_restarts_without_its_sleepers() {
    let cluster = Cluster::up("--gears 3,6");
    fill(&cluster.mount());
    cluster.admin("gear set 1").succeeds();
    NODES.iter().for_each(|node| cluster.kill(node));
    cluster.local("up").succeeds();
    shift(&cluster, 1);
    cluster.local("down").succeeds();
    cluster.local("up").succeeds();
    assert_awake(&cluster, 3);
    assert_filled(&cluster.mount());

    cluster.admin("gear set 2").succeeds();
    NODES[..3].iter().for_each(|node| cluster.kill(node));
    cluster.local("up").succeeds();
    assert_whole_on(&cluster, &NODES, 3);
}

#[test]
fn a_node_that_fails_to_wake_is_reported_and_its_copies_stay_safe() {
    let cluster = Cluster::up("--gears 3,4 --set gear.wake_timeout=3s");
    shift(&cluster, 1);
    fill(&cluster.mount());
    fs::rename(cluster.file("n4/node.key"), cluster.file("n4/hidden")).unwrap();
    cluster
        .admin("gear set 2 --wait")
        .fails()
        .saying("n4 has not woken");
    assert_eq!(cluster.node_status("n4")["state"], "down");
    cluster.admin("config set repair.after 1s").succeeds();
    assert_whole_on(&cluster, &NODES[..3], 3);
    assert_eq!(gear_log(&cluster), 0);
}

#[test]
fn gears_can_be_given_to_a_cluster_that_holds_data() {
    let cluster = Cluster::up("--nodes 4 --set copies=2");
    fill(&cluster.mount());
    cluster.admin("gear set 2").fails().saying("gear assign");
    for node in ["n2", "n3", "n4"] {
        cluster
            .admin(&format!("gear assign {node} 2 --watts 40"))
            .succeeds();
    }
    cluster.admin("gear assign n1 2").fails().saying("gear 1");
    assert_whole_on(&cluster, &NODES[..4], 2);
    cluster.admin("gear set 1").fails().saying("--yes");
    shift(&cluster, 1);
    assert_filled(&cluster.mount());
    cluster
        .admin("node drain n2 --yes")
        .fails()
        .saying("every node awake");
    let power = &cluster.status()["power"];
    assert_eq!(
        (&power["watts"], &power["top_gear_watts"]),
        (&0.into(), &120.into())
    );
    eventually("energy is saved", || {
        cluster.status()["power"]["saved_watt_hours"].as_f64() > Some(0.0)
    });
}

#[test]
fn the_cluster_shifts_by_its_load_and_its_schedule_but_not_below_its_copies() {
    let cluster = Cluster::up(
        "--gears 1,3,6 --set gear.up_after=1s --set gear.down_after=2s --set gear.node_load=2",
    );
    let mount = cluster.mount();
    let is_in = |gear: u8| {
        let status = cluster.status();
        status["gear"] == gear
            && status["nodes"]
                .as_array()
                .unwrap()
                .iter()
                .all(|node| node["shifting"] == false)
    };
    cluster.admin("gear auto").succeeds();
    eventually("it has shifted down", || is_in(2));
    eventually("the load has shifted it up", || {
        (0..20).for_each(|file| write_synced(mount.join(format!("file{file}")), b"load"));
        is_in(3)
    });
    eventually("it has shifted down again", || is_in(2));
    cluster
        .admin("config set gear.auto_below_copies true")
        .succeeds();
    eventually("it is in the lowest gear", || is_in(1));
    cluster.admin("config set gear.schedule 00:00=2").succeeds();
    eventually("the schedule has shifted it up", || is_in(2));
}

#[test]
fn when_the_awake_nodes_are_lost_the_sleepers_bring_back_what_they_knew() {
    let cluster = Cluster::up("--gears 1,6");
    let mount = cluster.mount();
    fill(&mount);
    shift(&cluster, 1);
    write_synced(mount.join("d0/late"), b"only n1 knew");
    mount.unmount();
    cluster.kill("n1");
    NODES[1..5].iter().for_each(|node| cluster.start(node));
    cluster
        .admin("gear recover --lost n1 --yes")
        .fails()
        .saying("n6 does not answer");
    cluster.start("n6");
    cluster
        .admin("gear recover --lost n1,n2 --yes")
        .fails()
        .saying("n2 answers");
    cluster
        .admin("gear recover --lost n1")
        .fails()
        .saying("--yes");
    assert!(
        cluster
            .admin("gear recover --lost n1 --yes")
            .succeeds()
            .contains("s ago")
    );

    let mount = cluster.mount();
    assert_filled(&mount);
    assert!(!mount.join("d0/late").exists());
    write_synced(mount.join("d0/new"), &blob(BLOCK_BYTES, 0));
    fs::remove_file(mount.join("d0/new")).unwrap();
    cluster.wait();
    assert_eq!(
        NODES[1..]
            .iter()
            .map(|node| cluster.block_files(node).len())
            .sum::<usize>(),
        3 * (24 + 1)
    );
    cluster.admin("fsck").succeeds();
    assert_whole_on(&cluster, &NODES[1..], 3);
}

#[test]
fn the_last_awake_node_wakes_the_sleepers_without_a_quorum_and_has_the_newest_state() {
    let cluster = Cluster::up("--gears 3,6");
    shift(&cluster, 1);
    fill(&cluster.mount());
    cluster.kill("n2");
    cluster.kill("n3");
    eventually("the sleepers run", || {
        NODES[3..].iter().all(|node| is_running(&cluster, node))
    });
    eventually("they answer", || {
        cluster
            .admin("recover --lost n2,n3")
            .fails()
            .message
            .contains("--yes")
    });
    cluster.admin("recover --lost n2,n3 --yes").succeeds();
    cluster.admin("fsck").succeeds();
    assert_whole_on(&cluster, &["n1", "n4", "n5", "n6"], 3);
}

#[test]
fn an_idle_node_writes_nothing() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    fill(&mount);
    cluster.wait();
    let stamps = || {
        let files = NODES[..3]
            .iter()
            .flat_map(|node| files_under(&cluster.file(node).join("data")));
        files
            .map(|path| fs::metadata(&path).and_then(|file| file.modified()).ok())
            .collect::<Vec<_>>()
    };
    // Longer than the period of any background work that looks for something to do.
    eventually("six seconds pass without a write", || {
        let before = stamps();
        std::thread::sleep(Duration::from_secs(6));
        before == stamps()
    });
}
