//! A cluster is upgraded one node at a time, while programs use it.

use std::fs;
use std::time::Duration;

use serde_json::Value;

use super::*;
use crate::checker::assert_kept;
use crate::harness::{MIB, assert_holds, blob, write_synced};
use crate::load::Load;
use crate::nemesis::supervise;
use crate::rig::Host;

const NODES: usize = 6;
const OLD_MOUNT: usize = 0;
const NEW_MOUNT: usize = 1;
const STAGE_LIMIT: Duration = Duration::from_secs(600);
const CODE: &str = "3+2";
const CODED_BYTES: usize = 5 * MIB;
/// What release 1 says when a node refuses it.
const REFUSAL: &str =
    "speaks version 2 of the rdfs protocol, and this program version 1: upgrade the older";

#[test]
#[ignore = "needs release 1: run `make test-upgrade`"]
fn no_call_fails_while_a_cluster_is_upgraded_rolled_back_and_finished() {
    let mut upgrade = Upgrade::start();

    // Each gear gets both builds, and the cluster then shifts down and up.
    for node in [1, 3, 0] {
        upgrade.restart(node, Build::New);
    }
    upgrade.await_versions([2, 2, 1, 2, 1, 1], [1, 2]);
    upgrade.assert_finish_refused(&["n3", "n5", "n6"]);
    upgrade.shift(1);
    upgrade.shift(2);
    upgrade.store_coded_file(1, NEW_MOUNT);
    for node in [4, 2, 5] {
        upgrade.restart(node, Build::New);
    }
    upgrade.store_coded_file(2, OLD_MOUNT);

    // With no old node left to object, the new ones must still have stored only what it can read.
    upgrade.restart(1, Build::Release1);
    upgrade.await_versions([2, 1, 2, 2, 2, 2], [1, 2]);
    upgrade.assert_finish_refused(&["n2"]);
    upgrade.assert_coded_files_are_whole(NEW_MOUNT);
    upgrade.restart(1, Build::New);

    upgrade.await_versions([2; NODES], [1, 2]);
    upgrade.assert_finish_refused(&[&Host::Mount(OLD_MOUNT).address()]);
    upgrade.replace_old_mount();
    upgrade.await_versions([2; NODES], [2, 2]);

    // A node that cannot be asked may have been rolled back.
    upgrade.cluster.nodes[4].stop();
    upgrade.assert_finish_refused(&["n5"]);
    upgrade.restart(4, Build::New);
    upgrade.shift(1);
    upgrade.assert_finish_refused(&["n4", "n5", "n6"]);
    upgrade.shift(2);

    upgrade.stage("finishing");
    finish_upgrade(&mut upgrade.cluster);
    upgrade.await_progress();
    upgrade.assert_old_mount_and_admin_are_refused();
    upgrade.assert_old_node_is_refused(2);
    upgrade.restart(2, Build::New);
    upgrade.check();
}

struct Upgrade {
    load: Load,
    cluster: Cluster,
    coded_files: u64,
}

impl Upgrade {
    fn start() -> Self {
        let mut cluster = release_1_cluster(NODES, 2);
        for node in ["n4", "n5", "n6"] {
            order(&cluster, &format!("gear assign {node} 2"));
        }
        cluster.set("tier.code", CODE);
        cluster.set("tier.interval", "2s");
        cluster.set("tier.cold_after", "1000000");
        order(&cluster, "shard spread /s2 --fan-out 4");
        order(&cluster, "tier pin cold /s1");
        cluster.mounts[NEW_MOUNT].build = Build::New;
        cluster.remount(NEW_MOUNT);
        cluster.await_sessions(NEW_MOUNT);
        let mut upgrade = Self {
            load: Load::start(&cluster, 1),
            cluster,
            coded_files: 0,
        };
        upgrade.store_coded_file(0, OLD_MOUNT);
        upgrade.await_progress();
        upgrade.cluster.admin_build = Build::New;
        upgrade.await_versions([1; NODES], []);
        upgrade
    }

    fn stage(&self, what: &str) {
        eprintln!("{:7.1?} {what}", self.load.journal.now());
        self.cluster.sandbox.allow(STAGE_LIMIT);
    }

    fn await_progress(&mut self) {
        let progress = self.load.progress(3);
        self.cluster.until("every program has got on", |cluster| {
            supervise(cluster, None);
            progress()
        });
    }

    /// Returns once the node leads its shard again, and has served the programs.
    fn restart(&mut self, node: usize, build: Build) {
        self.stage(&format!("restarting n{} as {build:?}", node + 1));
        self.cluster.nodes[node].stop();
        self.cluster.nodes[node].build = build;
        self.cluster.heal();
        self.await_everyone();
    }

    fn await_everyone(&mut self) {
        self.cluster
            .until("every node hears all others", |cluster| {
                supervise(cluster, None);
                cluster.require_all("nodes", |node| {
                    node["state"] == "up" && node["reachable"] == NODES && node["behind"] == false
                })
            });
        self.cluster.await_homes();
        self.await_progress();
        assert_nothing_was_rebuilt(&self.cluster);
    }

    fn shift(&mut self, gear: u8) {
        self.stage(&format!("shifting to gear {gear}"));
        let words = format!("gear set {gear} --yes");
        (self.cluster).until("a shift is ordered", |cluster| cluster.try_admin(&words));
        if gear == 1 {
            self.cluster.until("gear 2 is asleep", |cluster| {
                cluster.require_all("nodes", |node| {
                    node["gear"] == 1 || node["state"] == "asleep" && node["shifting"] == false
                })
            });
            self.await_progress();
            self.assert_coded_files_are_whole(NEW_MOUNT);
        } else {
            self.await_everyone();
        }
    }

    /// In the directory that is pinned cold.
    fn store_coded_file(&mut self, number: u64, mount: usize) {
        self.stage("coding a file");
        let path = format!("s1/coded-{number}");
        let bytes = blob(CODED_BYTES, number);
        write_synced(self.cluster.root(mount).path().join(&path), &bytes);
        self.cluster.until("a file is coded", |cluster| {
            let text = cluster.try_admin(&format!("locate /{path} --json"))?;
            let located: Value = serde_json::from_str(&text).unwrap();
            let blocks = located["blocks"].as_array().unwrap();
            let is_coded = !blocks.is_empty() && blocks.iter().all(|it| it["code"] == CODE);
            is_coded.then_some(()).ok_or(text)
        });
        self.coded_files = number + 1;
    }

    fn assert_coded_files_are_whole(&self, mount: usize) {
        for number in 0..self.coded_files {
            let path = (self.cluster.root(mount).path()).join(format!("s1/coded-{number}"));
            let file = fs::File::open(&path).unwrap();
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            assert_holds(path, &blob(CODED_BYTES, number));
        }
    }

    /// The mounts' versions are sorted. With none, any will do: an old node cannot tell them.
    fn await_versions<const MOUNTS: usize>(&mut self, nodes: [u64; NODES], mounts: [u64; MOUNTS]) {
        self.cluster.until("the versions are shown", |cluster| {
            let status = report(cluster, "upgrade status");
            let versions = |list: &str| {
                let all = status[list].as_array().unwrap().iter();
                Vec::from_iter(all.map(|it| it["version"].as_u64().unwrap_or(0)))
            };
            let mut seen = versions("mounts");
            seen.sort();
            let is_right = versions("nodes") == nodes && (mounts.is_empty() || seen == mounts);
            is_right.then_some(()).ok_or(status.to_string())
        });
    }

    #[track_caller]
    fn assert_finish_refused(&self, names: &[&str]) {
        let failure = self.cluster.try_admin("upgrade finish --yes").unwrap_err();
        // The first line is the command, whose paths could hold anything.
        let (_, said) = failure.split_once('\n').unwrap();
        eprintln!("{said}");
        for name in names {
            assert!(said.contains(name), "{name} is not named in: {said}");
        }
        assert_level(&self.cluster, 1);
    }

    fn replace_old_mount(&mut self) {
        self.stage("replacing the old mount");
        let start = self.load.journal.now();
        let mut old = self.cluster.replace_mount(OLD_MOUNT, Build::New);
        self.load.journal.note_replacement(OLD_MOUNT, start);
        self.await_progress();
        let exit = self.cluster.until("the old daemon has ended", |_| {
            old.exit().ok_or("programs still have files open".into())
        });
        assert!(exit.success(), "the old daemon stopped: {exit}");
        self.await_progress();
        self.assert_coded_files_are_whole(OLD_MOUNT);
    }

    fn assert_old_mount_and_admin_are_refused(&mut self) {
        let mountpoint = self.cluster.sandbox.mountpoint();
        let mount = format!("mount bundles/client/client.toml {}", mountpoint.display());
        self.cluster.admin_build = Build::Release1;
        for words in [&mount, "status", "config set copies 2 --yes"] {
            let failure = self.cluster.try_admin(words).unwrap_err();
            assert!(failure.contains(REFUSAL), "{failure}");
        }
        self.cluster.admin_build = Build::New;
    }

    /// Either its data directory or the other nodes may be the first to refuse it.
    fn assert_old_node_is_refused(&mut self, node: usize) {
        self.stage("starting release 1 after the upgrade");
        self.cluster.nodes[node].stop();
        let earlier = log_of(&self.cluster, node).len();
        self.cluster.nodes[node].build = Build::Release1;
        self.cluster.heal();
        let said = self.cluster.until("the node says why", |cluster| {
            let said = log_of(cluster, node).split_off(earlier);
            match said.contains(REFUSAL) || said.contains("upgrade rdfs") {
                true => Ok(said),
                false => Err(said),
            }
        });
        eprintln!("{said}");
        let name = self.cluster.nodes[node].name.clone();
        let progress = self.load.progress(3);
        self.cluster
            .until("the others go on without it", |cluster| {
                cluster.require_all("nodes", |it| it["name"] != *name || it["state"] == "down")?;
                progress()
            });
        self.cluster.nodes[node].kill();
    }

    fn check(mut self) {
        self.stage("checking");
        self.assert_coded_files_are_whole(OLD_MOUNT);
        let history = self.load.finish(&mut self.cluster);
        eprintln!("{} calls", history.events.len());
        // With no outage in the history, this excuses only `EXDEV` during the replacement.
        assert_kept(&history);
        assert_sound(&self.cluster);
        assert_nothing_was_rebuilt(&self.cluster);
    }
}
