//! A copy that its block does not list may be the only sound one.

use std::fs;
use std::path::Path;

use rdfs_common::ids::BlockId;
use rdfs_node::peer_wire::{CancelDrops, DatedDrop, DropCopies};

use crate::harness::{Cluster, KIB, Run, assert_holds, blob, eventually, write_synced};
use crate::requests::Client;

const NODES: [&str; 3] = ["n1", "n2", "n3"];
const ID_IN_HEADER: std::ops::Range<usize> = 12..31;

fn rot(cluster: &Cluster, nodes: &[String]) {
    for node in nodes {
        fs::write(&cluster.block_files(node)[0], "rot").unwrap();
    }
}

#[track_caller]
fn assert_is_adopted(cluster: &Cluster, node: &str, copy: &Path, bytes: &[u8]) {
    eventually("the copy is adopted or dropped", || {
        !copy.exists() || cluster.holders("/f")[0].iter().any(|holder| holder == node)
    });
    assert!(copy.exists(), "the only sound copy was dropped");
    assert_holds(cluster.mount().join("f"), bytes);
}

#[test]
fn the_sweep_reads_the_listed_copies_before_it_drops_a_stray() {
    let (cluster, bytes) = (Cluster::up("--set copies=2"), blob(64 * KIB, 1));
    write_synced(cluster.mount().join("f"), &bytes);
    let holders = cluster.holders("/f").remove(0);
    let other = NODES
        .iter()
        .find(|node| !holders.contains(&node.to_string()));
    let (other, listed) = (*other.unwrap(), cluster.block_files(&holders[0]).remove(0));
    let stray = (cluster.file(other)).join(listed.strip_prefix(cluster.file(&holders[0])).unwrap());
    let plant = || {
        cluster.kill(other);
        fs::create_dir_all(stray.parent().unwrap()).unwrap();
        fs::copy(&listed, &stray).unwrap();
    };
    plant();
    cluster.start(other);
    eventually("a stray that is spare goes", || !stray.exists());
    cluster.wait();

    plant();
    rot(&cluster, &holders);
    cluster.start(other);
    assert_is_adopted(&cluster, other, &stray, &bytes);
}

#[test]
fn a_drop_that_waited_for_its_node_spares_what_has_become_the_only_sound_copy() {
    let cluster = Cluster::up("--set copies=2 --set repair.after=1s");
    let bytes = blob(64 * KIB, 1);
    write_synced(cluster.mount().join("f"), &bytes);
    let absent = cluster.holders("/f").remove(0).remove(1);
    let copy = cluster.block_files(&absent).remove(0);
    let others = Vec::from_iter(
        NODES
            .map(String::from)
            .into_iter()
            .filter(|it| *it != absent),
    );
    cluster.kill(&absent);
    eventually("its copy is replaced", || {
        cluster.holders("/f")[0] == others
    });

    rot(&cluster, &others);
    cluster.start(&absent);
    assert_is_adopted(&cluster, &absent, &copy, &bytes);

    // The order may still come from a deposed leader, even after a restart.
    cluster.kill(&absent);
    cluster.start(&absent);
    let deposed = Client::as_node(&cluster, &others[0]);
    let node = deposed.router.map().node_named(&absent).unwrap().clone();
    let block = BlockId::from_bytes(&fs::read(&copy).unwrap()[ID_IN_HEADER]).unwrap();
    let order = |issued, is_obeyed| {
        let (disk, blocks) = (node.disk, vec![(block, u64::MAX)]);
        let order = DropCopies { disk, blocks };
        eventually("the node answers", || {
            let order = order.clone();
            let answer = deposed.ask_node(&node.address, DatedDrop { order, issued });
            answer.inspect(|it| assert_eq!(*it, is_obeyed)).is_some()
        });
    };
    order(0, false);
    assert!(copy.exists(), "a cancelled order deleted an adopted copy");
    order(u64::MAX, true);
}

#[test]
fn cancelled_drops_stop_neither_an_old_leader_nor_a_shard_that_has_gone_back() {
    // What the shard would have reached in a history that is lost.
    const LOST_GENERATION: u64 = 5;
    let cluster = Cluster::up("");
    write_synced(cluster.mount().join("f"), &blob(64 * KIB, 1));
    let leader = Client::as_node(&cluster, "n1");
    let copy = cluster.block_files("n2").remove(0);
    let block = BlockId::from_bytes(&fs::read(&copy).unwrap()[ID_IN_HEADER]).unwrap();
    let map = leader.router.map();
    for node in ["n2", "n3"].map(|name| map.node_named(name).unwrap()) {
        let cancel = CancelDrops {
            disk: node.disk,
            shard: block.shard,
            before: LOST_GENERATION,
        };
        eventually("the node answers", || {
            leader.ask_node(&node.address, cancel.clone()).is_some()
        });
    }

    let node = map.node_named("n2").unwrap();
    let (disk, blocks) = (node.disk, vec![(block, 0)]);
    let undated = DropCopies { disk, blocks };
    eventually("an order without a date is obeyed", || {
        leader.ask_node(&node.address, undated.clone());
        !copy.exists()
    });

    fs::remove_file(cluster.mount().join("f")).unwrap();
    eventually("the shard catches up", || {
        NODES
            .iter()
            .all(|node| cluster.block_files(node).is_empty())
    });
}

#[test]
fn a_node_that_was_only_cut_off_offers_all_the_copies_that_were_spared() {
    // Two thirds of them are more than a shard adopts at once.
    const FILES: u64 = 130;
    let cluster = Cluster::up("--set copies=2");
    let mount = cluster.mount();
    for seed in 0..FILES {
        write_synced(mount.join(seed.to_string()), &blob(40 * KIB, seed));
    }
    mount.unmount();
    // It sweeps when it starts, and then has no reason of its own to do so again.
    cluster.kill("n3");
    cluster.start("n3");
    cluster.wait();
    let copies = cluster.block_files("n3");
    cluster.pause("n3");
    cluster.admin("config set repair.after 1s").succeeds();
    eventually("its copies are replaced", || {
        (NODES[..2].iter()).all(|node| cluster.block_files(node).len() as u64 == FILES)
    });
    cluster.wait();

    let home = cluster.file("n3");
    for node in ["n1", "n2"] {
        for copy in &copies {
            let twin = cluster.file(node).join(copy.strip_prefix(&home).unwrap());
            fs::write(twin, "rot").unwrap();
        }
    }
    cluster.admin("scrub --wait").finishes();
    cluster.resume("n3");
    let mount = cluster.mount();
    for seed in 0..FILES {
        eventually("the file can be read", || {
            fs::read(mount.join(seed.to_string())).is_ok_and(|read| read == blob(40 * KIB, seed))
        });
    }
}
