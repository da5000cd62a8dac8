//! Inflicts faults on a cluster under load, and heals them.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use crate::faults::{Change, DiskFault, Fault, HOSTS, MountFault, NodeFault, Strike};
use crate::harness::MIB;
use crate::history::Fate;
use crate::load::Load;
use crate::rig::{Cluster, Harm, Host, directory};
use crate::upheavals;

/// Less than a node keeps back from blocks.
const RESERVE_BYTES: u64 = 40 * MIB as u64;

pub struct Nemesis<'a> {
    pub cluster: &'a mut Cluster,
    pub load: &'a Load,
    pub random: Rng,
    /// The node whose disk was harmed since the cluster was last whole. Only it may stop itself.
    pub harmed: Option<usize>,
}

impl<'a> Nemesis<'a> {
    pub fn new(cluster: &'a mut Cluster, load: &'a Load, seed: u64) -> Self {
        Self {
            cluster,
            load,
            random: Rng::with_seed(seed),
            harmed: None,
        }
    }

    /// Returns once the faults are healed and every program has got on.
    pub fn play(&mut self, round: &[Strike]) {
        let lone_victim = lone_victim(round);
        // A node that is still being rebuilt would be a second faulty one.
        if (lone_victim.zip(self.harmed)).is_some_and(|(victim, harmed)| victim != harmed) {
            self.await_whole();
        }
        for strike in round {
            if let Fault::Disk(_) = strike.fault {
                self.await_whole();
                self.await_progress(2);
            }
            eprintln!("{:7.1?} {strike:?}", self.load.journal.now());
            supervise(self.cluster, self.harmed);
            match strike.fault {
                Fault::Node(fault) => {
                    self.strike_node(fault, strike.victim);
                    sleep(strike.hold);
                }
                Fault::Disk(fault) => self.strike_disk(fault, strike),
                Fault::Upheaval(upheaval) => upheavals::play(self, upheaval, strike),
                Fault::Mount(fault) => self.strike_mount(fault, strike),
            }
        }
        if lone_victim.is_some() {
            self.await_progress(2);
        }
        self.cluster.heal();
        self.await_progress(1);
        if round.iter().any(|strike| {
            strike.fault == Fault::Node(NodeFault::KillWhileStoredAnew(Change::Delete))
        }) {
            // So that the next such fault has something to delete.
            self.cluster
                .until("the copies are asked for again", |cluster| {
                    cluster.try_admin("setrep default /")
                });
        }
        if round
            .iter()
            .any(|strike| strike.fault == Fault::Node(NodeFault::Shift))
        {
            self.undo_gears();
            self.await_progress(1);
        }
    }

    fn strike_node(&mut self, fault: NodeFault, victim: usize) {
        let (host, all) = (self.cluster.nodes[victim].host, Vec::from_iter(0..HOSTS));
        let peers = [1, 2].map(|step| self.cluster.nodes[(victim + step) % HOSTS].host);
        let network = &mut self.cluster.network;
        let others = network.others(host);
        match fault {
            NodeFault::Kill => self.cluster.nodes[victim].kill(),
            NodeFault::Stop if self.harmed == Some(victim) => self.cluster.nodes[victim].kill(),
            NodeFault::Stop => self.cluster.nodes[victim].stop_at_any_moment(),
            NodeFault::Freeze => self.cluster.nodes[victim].freeze(),
            NodeFault::PowerLoss => self.cluster.cut_power(&[victim]),
            NodeFault::PowerLossOfAll => self.cluster.cut_power(&all),
            NodeFault::CutFromAll => network.isolate(host),
            NodeFault::CutFromNodes => network.lose_both_ways(host, &peers, 100),
            NodeFault::CutFromNextNode => network.lose_both_ways(host, &peers[..1], 100),
            NodeFault::HearsNobody => network.lose(&others, &[host], 100),
            NodeFault::HeardByNobody => network.lose(&[host], &others, 100),
            NodeFault::UnheardByNextNode => network.lose(&[host], &peers[..1], 100),
            NodeFault::Shift => {
                let sleepers = (victim..victim + self.random.usize(1..=2))
                    .map(|node| &self.cluster.nodes[node % HOSTS].name);
                let orders = sleepers
                    .map(|name| format!("gear assign {name} 2"))
                    .chain(["gear set 1 --yes".into()]);
                // After another fault of this round, the cluster may rightly refuse.
                if let Err(refusal) = orders
                    .into_iter()
                    .try_for_each(|words| self.cluster.try_admin(&words).map(drop))
                {
                    eprintln!(
                        "        refused: {}",
                        refusal.lines().last().unwrap_or_default()
                    );
                }
            }
            NodeFault::KillWhileStoredAnew(change) => {
                let order = match change {
                    Change::Code => "tier pin cold",
                    Change::Decode => "tier pin warm",
                    Change::Delete => "setrep 2",
                };
                // A founder keeps its shard. A newcomer may have inherited any of them.
                let path = match self.cluster.nodes[victim].host {
                    Host::Node(shard) if shard < HOSTS => directory(shard),
                    _ => String::new(),
                };
                // After another fault of this round, the cluster may not answer.
                if let Err(refusal) = self.cluster.try_admin(&format!("{order} /{path}")) {
                    eprintln!(
                        "        refused: {}",
                        refusal.lines().last().unwrap_or_default()
                    );
                }
                sleep(Duration::from_millis(self.random.u64(..1200)));
                self.cluster.nodes[victim].kill();
            }
            NodeFault::PacketLoss => network.lose_both_ways(host, &others, self.random.u8(5..40)),
        }
    }

    /// A disk may be lost next, which a node that is alone in its gear could not survive.
    fn undo_gears(&mut self) {
        self.cluster
            .until("every node is awake, and in gear 1", |cluster| {
                let status = cluster.require_all("nodes", |_| true)?;
                cluster.try_admin(&format!("gear set {}", status["top_gear"]))?;
                (cluster.nodes.iter()).try_for_each(|node| {
                    cluster
                        .try_admin(&format!("gear assign {} 1", node.name))
                        .map(drop)
                })?;
                let has_voters = |shard: &serde_json::Value| !shard["voters"][HOSTS - 1].is_null();
                cluster.require_all("shards", has_voters)
            });
    }

    fn strike_disk(&mut self, fault: DiskFault, strike: &Strike) {
        self.harmed = Some(strike.victim);
        let node = &mut self.cluster.nodes[strike.victim];
        let mut rot = |harm: Harm, files: Vec<PathBuf>| {
            let struck = files.iter().filter(|it| harm.strike(it, &mut self.random));
            assert!(struck.count() > 0, "{fault:?} found nothing to harm");
        };
        match fault {
            DiskFault::Blocks(harm) => {
                rot(harm, node.disk.blocks());
                sleep(strike.hold);
            }
            DiskFault::Ssts(harm) => {
                rot(harm, node.disk.database_files("sst"));
                sleep(strike.hold);
                // Parts of a table are read only when it is opened.
                node.kill();
            }
            DiskFault::Wal(harm) => {
                node.kill();
                rot(harm, node.disk.database_files("log"));
            }
            DiskFault::Emptied => {
                node.kill();
                node.disk.empty();
            }
            DiskFault::FullToTheReserve | DiskFault::FullToTheLastByte => {
                let keeps_reserve = fault == DiskFault::FullToTheReserve;
                node.disk
                    .fill(if keeps_reserve { RESERVE_BYTES } else { 0 });
                sleep(strike.hold);
                self.await_progress(2);
                self.cluster.nodes[strike.victim].disk.free_up();
            }
        }
    }

    fn strike_mount(&mut self, fault: MountFault, strike: &Strike) {
        let (cluster, mount) = (&mut *self.cluster, strike.victim);
        let start = self.load.journal.now();
        let fate = match fault {
            MountFault::Kill => {
                cluster.mounts[mount].kill();
                Some(Fate::Killed)
            }
            MountFault::Freeze { until_fenced } => {
                cluster.mounts[mount].freeze();
                until_fenced.then_some(Fate::Fenced)
            }
            MountFault::Cut { until_fenced } => {
                cluster.network.isolate(Host::Mount(mount));
                until_fenced.then_some(Fate::Fenced)
            }
        };
        match fate {
            Some(_) => cluster.await_fence(),
            None => sleep(strike.hold),
        }
        match fault {
            MountFault::Kill => cluster.start_mount(mount),
            MountFault::Freeze { .. } => cluster.mounts[mount].thaw(),
            MountFault::Cut { .. } => cluster.network.heal(),
        }
        if let Some(fate) = fate {
            cluster.await_sessions(mount);
            self.load.journal.note_outage(mount, start, fate);
        }
    }

    pub fn await_progress(&mut self, steps: u64) {
        let (progress, harmed) = (self.load.progress(steps), self.harmed);
        self.cluster.until("all waiting has ended", |cluster| {
            supervise(cluster, harmed);
            progress()
        });
    }

    /// The load pauses, since a cluster that goes on deleting always has something pending.
    pub fn await_whole(&mut self) {
        let _paused = self.load.pause();
        self.await_whole_while_paused();
    }

    pub fn await_whole_while_paused(&mut self) {
        let harmed = self.harmed.take();
        self.cluster.until("the cluster is whole", |cluster| {
            supervise(cluster, harmed);
            cluster.require_all("nodes", |node| node["reachable"] == HOSTS)?;
            cluster.scrub()?;
            cluster.try_admin("wait --timeout 10")?;
            let has_voters = |shard: &serde_json::Value| !shard["voters"][HOSTS - 1].is_null();
            let status = cluster.require_all("shards", has_voters)?;
            (status["health"] == "ok")
                .then_some(())
                .ok_or(status.to_string())
        });
    }
}

/// The node that a round strikes, if programs must get on without it however long that lasts.
/// A lossy node does not count: it is up, so writes wait for their copies to reach it.
fn lone_victim(round: &[Strike]) -> Option<usize> {
    let [strike] = round else { return None };
    match strike.fault {
        Fault::Node(NodeFault::PowerLossOfAll | NodeFault::PacketLoss) => None,
        Fault::Node(_) => Some(strike.victim),
        Fault::Disk(_) | Fault::Upheaval(_) | Fault::Mount(_) => None,
    }
}

/// Starts a harmed node again when it stops, as its service manager would.
pub fn supervise(cluster: &mut Cluster, harmed: Option<usize>) {
    for (index, node) in cluster.nodes.iter_mut().enumerate() {
        if let Some(exit) = node.exit() {
            assert_eq!(Some(index), harmed, "{} stopped: {exit}", node.name);
            node.kill();
            node.run(&cluster.sandbox, &cluster.network);
        }
    }
}
