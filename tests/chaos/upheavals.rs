//! Nodes and disks that come, go and return, with the commands that an operator runs meanwhile.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::Duration;

use crate::faults::{HOSTS, Strike, Upheaval};
use crate::history::Fate;
use crate::load::Doomed;
use crate::nemesis::{Nemesis, supervise};
use crate::rig::Node;

pub fn play(nemesis: &mut Nemesis, upheaval: Upheaval, strike: &Strike) {
    let Strike { victim, hold, .. } = *strike;
    match upheaval {
        Upheaval::Add => {
            nemesis.await_whole();
            nemesis.cluster.add_node();
            cut_power_within(nemesis, hold);
            nemesis.cluster.await_new_shard();
            start_drain(nemesis, victim);
            finish_drain(nemesis, victim);
        }
        Upheaval::Drain => {
            nemesis.await_whole();
            start_drain(nemesis, victim);
            cut_power_within(nemesis, hold);
            finish_drain(nemesis, victim);
            nemesis.await_progress(2);
            add_newcomer(nemesis);
        }
        Upheaval::Recover => recover(nemesis, victim, hold),
        Upheaval::Restore => restore(nemesis, victim, hold),
        Upheaval::Return => {
            nemesis.await_whole();
            nemesis.cluster.nodes[victim].kill();
            nemesis.cluster.nodes[victim].disk.replace();
            nemesis.cluster.heal();
            bring_back_disk(nemesis, victim);
            // Its database is behind but true, so the node may keep it.
            nemesis.harmed = Some(victim);
        }
        Upheaval::RollBack => roll_back(nemesis, victim, hold),
    }
}

fn cut_power_within(nemesis: &mut Nemesis, limit: Duration) {
    sleep(limit.mul_f64(nemesis.random.f64()));
    let node = nemesis.random.usize(..nemesis.cluster.nodes.len());
    nemesis.cluster.cut_power(&[node]);
    nemesis.cluster.heal();
}

/// Its share reaches it later, like that of a node whose disk was harmed.
fn add_newcomer(nemesis: &mut Nemesis) {
    nemesis.cluster.add_node();
    nemesis.cluster.await_new_shard();
    nemesis.harmed = Some(HOSTS - 1);
}

fn start_drain(nemesis: &mut Nemesis, node: usize) {
    let name = &nemesis.cluster.nodes[node].name;
    let words = format!("node drain {name} --yes --no-wait");
    (nemesis.cluster).until("a drain has begun", |cluster| cluster.try_admin(&words));
}

fn finish_drain(nemesis: &mut Nemesis, node: usize) {
    let leaver = nemesis.cluster.take_node(node);
    nemesis.cluster.await_departure(leaver);
}

fn recover(nemesis: &mut Nemesis, survivor: usize, hold: Duration) {
    let paused = pause_with_every_block_everywhere(nemesis);
    nemesis.cluster.nodes[survivor].kill();
    let doomed = nemesis.load.write_doomed();
    let nodes = &mut nemesis.cluster.nodes;
    // So that the survivor is first, the node with a new disk second, and the lost one last.
    nodes.rotate_left(survivor);
    nodes.iter_mut().for_each(Node::kill);
    nodes[1].disk.replace();
    let mut lost = nemesis.cluster.take_node(2);
    drop(paused);

    let words = format!("recover --lost {} --yes", lost.name);
    go_back(nemesis, &words, &doomed, hold);
    add_newcomer(nemesis);

    // These two are a majority of every group as it was.
    bring_back_disk(nemesis, 1);
    lost.run(&nemesis.cluster.sandbox, &nemesis.cluster.network);
    await_rejoining(nemesis, 1);
    nemesis.cluster.await_departure(lost);
    doomed.look();
}

fn restore(nemesis: &mut Nemesis, victim: usize, hold: Duration) {
    let paused = pause_with_every_block_everywhere(nemesis);
    let cluster = &mut *nemesis.cluster;
    cluster.try_admin("backup save backup").unwrap();
    let doomed = nemesis.load.write_doomed();
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.nodes[victim].disk.replace();
    for node in &cluster.nodes {
        let words = format!("backup prepare {} --discard --yes", node.config());
        cluster.try_admin(&words).unwrap();
    }
    drop(paused);

    go_back(nemesis, "backup restore backup --yes", &doomed, hold);
    bring_back_disk(nemesis, victim);
    await_rejoining(nemesis, victim);
    doomed.look();
}

fn roll_back(nemesis: &mut Nemesis, victim: usize, hold: Duration) {
    nemesis.await_whole();
    nemesis.await_progress(1);
    nemesis.cluster.nodes[victim].freeze();
    nemesis.cluster.until("a snapshot is taken", |cluster| {
        cluster.nodes[victim].disk.take_snapshot()
    });
    nemesis.cluster.heal();
    nemesis.cluster.until("all hear each other", |cluster| {
        cluster.require_all("nodes", |node| node["reachable"] == HOSTS)
    });
    // It must have acknowledged something since, or there would be nothing to notice.
    let blocks = |nemesis: &Nemesis| nemesis.cluster.nodes[victim].disk.blocks();
    let before = blocks(nemesis);
    nemesis.await_progress(2);
    while blocks(nemesis) == before {
        nemesis.await_progress(1);
    }
    sleep(hold);
    nemesis.cluster.await_homes();
    nemesis.cluster.nodes[victim].kill();
    nemesis.cluster.nodes[victim].disk.roll_back();
    await_rejoining(nemesis, victim);
}

/// After this any one node has all that was acknowledged, and no block is about to be stored anew.
/// So nothing may be lost by going back to this moment.
fn pause_with_every_block_everywhere<'a>(nemesis: &mut Nemesis<'a>) -> impl Sized + use<'a> {
    let load = nemesis.load;
    loop {
        let paused = load.pause();
        load.witness_names();
        for words in ["tier pin warm /", "setrep default /"] {
            (nemesis.cluster).until("whole copies are asked for", |it| it.try_admin(words));
        }
        nemesis.await_whole_while_paused();
        let names = |node: &Node| {
            let files = node.disk.blocks().into_iter();
            BTreeSet::from_iter(files.filter_map(|file| Some(file.file_name()?.to_owned())))
        };
        if BTreeSet::from_iter(nemesis.cluster.nodes.iter().map(names)).len() == 1 {
            return paused;
        }
        // Those orders miss a file that is open and has no name, until its program lets go of it.
        drop(paused);
        nemesis.await_progress(8);
    }
}

/// Starts the nodes, and runs the command that takes the cluster back to before the doomed files.
/// The programs are waiting for it meanwhile, and every mount is fenced.
fn go_back(nemesis: &mut Nemesis, words: &str, doomed: &Doomed, hold: Duration) {
    let (cluster, load) = (&mut *nemesis.cluster, nemesis.load);
    let start = load.journal.now();
    cluster.heal();
    sleep(hold);
    // The command returns once nothing is pending, which under load may be never.
    load.wind_down_during(|| {
        cluster.until("the cluster has gone back", |cluster| {
            supervise(cluster, None);
            cluster.try_admin(words)
        });
    });
    let _paused = load.pause();
    doomed.note_loss();
    if let Err(report) = cluster.try_admin("fsck") {
        panic!("after `{words}`: {report}");
    }
    for mount in 0..cluster.mounts.len() {
        cluster.await_sessions(mount);
        load.journal.note_outage(mount, start, Fate::Fenced);
    }
    doomed.look();
}

/// First the cluster gains data that the old disk has never had, and can spare the new one.
fn bring_back_disk(nemesis: &mut Nemesis, node: usize) {
    nemesis.await_progress(2);
    nemesis.await_whole();
    nemesis.cluster.nodes[node].kill();
    nemesis.cluster.nodes[node].disk.bring_back();
}

/// Starts a node on a database that is out of date, which it must notice unaided.
fn await_rejoining(nemesis: &mut Nemesis, node: usize) {
    nemesis.cluster.heal();
    nemesis
        .cluster
        .until("an outdated database is set aside", |cluster| {
            supervise(cluster, None);
            let Node { disk, name, .. } = &cluster.nodes[node];
            (disk.has_set_database_aside().then_some(())).ok_or(format!("{name} keeps it"))
        });
    nemesis.harmed = Some(node);
}
