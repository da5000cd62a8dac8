//! A whole cluster, and what its operator can see and do.

use std::fmt::Write;
use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::launcher::{Daemon, attempt, attempt_allowing, run};
use super::mount::{Mount, Root};
use super::network::{Host, Network};
use super::node::Node;
use super::{Build, directory};
use crate::harness::{PATIENCE, Sandbox, eventually};

/// So long that neither a fault of nodes nor a busy machine gets a mount fenced.
const FENCE_LATE: &str = "10m";
const FENCE_SOON: &str = "3s";
/// With any of these, `status` has printed a report.
const HEALTH_CODES: [i32; 3] = [0, 1, 2];
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Shape {
    pub nodes: usize,
    pub mounts: usize,
    /// Whether each node has a file system of its own, as faults of disks need.
    pub own_disks: bool,
    /// The switch of `node/src/fault.rs` that all nodes start with.
    pub switch: Option<&'static str>,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            nodes: 3,
            mounts: 2,
            own_disks: true,
            switch: None,
        }
    }
}

/// The fields are in the order in which they must go.
pub struct Cluster {
    pub mounts: Vec<Mount>,
    pub nodes: Vec<Node>,
    pub network: Network,
    pub sandbox: Sandbox,
    /// The one that the operator's commands run.
    pub admin_build: Build,
    /// Every node that has ever joined has brought one.
    shards: usize,
}

impl Cluster {
    pub fn start(shape: Shape) -> Self {
        Self::start_of(Build::New, shape)
    }

    pub fn start_of(build: Build, shape: Shape) -> Self {
        let sandbox = Sandbox::new();
        let hosts = (0..shape.nodes).map(Host::Node).chain([Host::Admin]);
        let hosts = hosts.chain((0..shape.mounts).map(Host::Mount));
        let node = |index| Node::new(&sandbox, index, shape.switch);
        let mut cluster = Self {
            mounts: (0..shape.mounts).map(|_| Mount::default()).collect(),
            nodes: (0..shape.nodes).map(node).collect(),
            network: Network::new(&sandbox, hosts),
            sandbox,
            admin_build: build,
            shards: shape.nodes,
        };
        cluster.nodes.iter_mut().for_each(|node| node.build = build);
        (cluster.mounts.iter_mut()).for_each(|mount| mount.build = build);
        cluster.init();
        if shape.own_disks {
            cluster.nodes.iter().for_each(|node| node.disk.format());
        }
        cluster.heal();
        cluster.await_homes();
        cluster.start_mount(0);
        for shard in 0..shape.nodes {
            fs::create_dir(cluster.root(0).path().join(directory(shard))).unwrap();
        }
        (1..shape.mounts).for_each(|mount| cluster.start_mount(mount));
        (0..shape.mounts).for_each(|mount| cluster.await_sessions(mount));
        cluster
    }

    fn init(&self) {
        let mut text = format!("[settings]\nmount.fence_after = {FENCE_LATE:?}\n[partitions]\n");
        for (shard, node) in self.nodes.iter().enumerate() {
            writeln!(text, "\"/{}\" = {:?}", directory(shard), node.name).unwrap();
        }
        for (index, Node { name, .. }) in self.nodes.iter().enumerate() {
            let address = Host::Node(index).address();
            writeln!(text, "[[node]]\nname = {name:?}\naddress = {address:?}").unwrap();
        }
        fs::write(self.sandbox.path("cluster.toml"), text).unwrap();
        let mut init = self.sandbox.command(self.admin_build.binary(&self.sandbox));
        init.args(["init", "cluster.toml", "bundles", "--data"]);
        init.arg(self.sandbox.path("data"));
        run(init);
    }

    /// Starts a newcomer as the last of the nodes. [`Self::await_new_shard`] must follow.
    pub fn add_node(&mut self) {
        let node = Node::new(&self.sandbox, self.shards, None);
        let (name, address) = (&node.name, node.host.address());
        let words = format!("node add {name} {address} --data ../../../data/{name} --no-wait");
        self.until("a node is added", |cluster| cluster.try_admin(&words));
        self.network.plug(&self.sandbox, node.host);
        node.disk.format();
        self.nodes.push(node);
        self.update_addresses();
        self.heal();
    }

    /// Gives the newcomer's shard a directory, and every mount a session in it.
    pub fn await_new_shard(&mut self) {
        let (path, home) = (directory(self.shards), &self.nodes.last().unwrap().name);
        let words = format!("shard assign /{path} {home}");
        self.until("the newcomer has a shard", |it| it.try_admin(&words));
        fs::create_dir(self.root(0).path().join(path)).unwrap();
        self.shards += 1;
        (0..self.mounts.len()).for_each(|mount| self.await_sessions(mount));
    }

    /// Takes a node off the list of those that are looked after. Its process is left as it is.
    pub fn take_node(&mut self, index: usize) -> Node {
        let node = self.nodes.remove(index);
        self.update_addresses();
        node
    }

    /// Waits until a node that is no member any more has ended by itself, and scraps its machine.
    pub fn await_departure(&mut self, mut node: Node) {
        let exit = self.until("a node that has left has ended", |_| {
            node.exit().ok_or(format!("{} runs", node.name))
        });
        assert!(exit.success(), "{} stopped: {exit}", node.name);
        node.disk.discard();
        self.network.unplug(node.host);
    }

    /// In the admin's and the client's file, as `node add` asks.
    fn update_addresses(&self) {
        let addresses = Vec::from_iter(self.nodes.iter().map(|node| node.host.address()));
        for file in ["bundles/admin/admin.toml", "bundles/client/client.toml"] {
            let path = self.sandbox.path(file);
            let mut table: toml::Table = fs::read_to_string(&path).unwrap().parse().unwrap();
            table.insert("nodes".into(), addresses.clone().into());
            fs::write(path, table.to_string()).unwrap();
        }
    }

    pub fn root(&self, mount: usize) -> Root {
        self.mounts[mount].root.clone()
    }

    pub fn start_mount(&mut self, mount: usize) {
        self.mounts[mount].start(&self.sandbox, &self.network, Host::Mount(mount));
    }

    pub fn remount(&mut self, mount: usize) {
        self.mounts[mount].stop();
        self.start_mount(mount);
    }

    /// By `-o replace`. Returns the old daemon.
    pub fn replace_mount(&mut self, mount: usize, build: Build) -> Daemon {
        self.mounts[mount].build = build;
        self.mounts[mount].replace(&self.sandbox, &self.network, Host::Mount(mount))
    }

    /// Mends the network, and starts or thaws the nodes that were killed or frozen.
    pub fn heal(&mut self) {
        self.network.heal();
        for node in &mut self.nodes {
            node.run(&self.sandbox, &self.network);
        }
    }

    /// With a switch of `node/src/fault.rs`, or with none.
    pub fn restart(&mut self, node: usize, switch: Option<&'static str>) {
        self.nodes[node].switch = switch;
        self.nodes[node].kill();
        self.heal();
        self.await_homes();
    }

    /// The nodes stop together, so that none can finish what another had begun.
    pub fn cut_power(&mut self, nodes: &[usize]) {
        nodes.iter().for_each(|node| self.nodes[*node].freeze());
        nodes.iter().for_each(|node| self.nodes[*node].kill());
        for node in nodes {
            self.nodes[*node].disk.lose_power();
        }
    }

    fn admin(&self, words: &str) -> Command {
        let binary = self.admin_build.binary(&self.sandbox);
        let mut command = self.network.command(Host::Admin, binary);
        command.current_dir(self.sandbox.path("")).arg("-c");
        command.arg(self.sandbox.path("bundles/admin/admin.toml"));
        command.args(words.split_whitespace());
        command
    }

    /// Paths count from the sandbox.
    pub fn try_admin(&self, words: &str) -> Result<String, String> {
        attempt(self.admin(words))
    }

    /// No fault may make replicas differ, so that fails the test even though a scrub mends it.
    pub fn scrub(&self) -> Result<(), String> {
        let text = self.try_admin("scrub --wait --json")?;
        let findings: Value = serde_json::from_str(&text).unwrap();
        let differing = findings["differing_replicas"].as_array();
        assert!(differing.is_none_or(Vec::is_empty), "{findings}");
        for node in &self.nodes {
            assert!(!node.disk.has_diverged(), "{} has diverged", node.name);
        }
        Ok(())
    }

    pub fn set(&mut self, key: &str, value: &str) {
        let words = format!("config set {key} {value} --yes");
        self.until("a setting is changed", |cluster| cluster.try_admin(&words));
    }

    /// Like [`eventually`], but says what was last in the way.
    #[track_caller]
    pub fn until<T>(
        &mut self,
        what: &str,
        mut check: impl FnMut(&mut Self) -> Result<T, String>,
    ) -> T {
        let start = Instant::now();
        loop {
            match check(self) {
                Ok(value) => return value,
                Err(why) => assert!(start.elapsed() < PATIENCE, "never {what:?}: {why}"),
            }
            std::thread::sleep(RETRY_PAUSE);
        }
    }

    /// Succeeds if each of the `nodes` or `shards` in the status passes the test.
    pub fn require_all(&self, list: &str, test: impl Fn(&Value) -> bool) -> Result<Value, String> {
        let text = attempt_allowing(self.admin("status --json"), &HEALTH_CODES)?;
        let status: Value = serde_json::from_str(&text).unwrap();
        let passes = (status[list].as_array()).is_some_and(|all| all.iter().all(test));
        passes.then_some(status).ok_or(text)
    }

    pub fn await_homes(&mut self) {
        self.until("every shard is led by its home", |cluster| {
            cluster.require_all("shards", |shard| shard["leader"] == shard["home"])
        });
    }

    /// One mount must be dead or silent.
    pub fn await_fence(&mut self) {
        self.set("mount.fence_after", FENCE_SOON);
        let others = self.mounts.len() - 1;
        self.until("every shard has fenced a mount", |cluster| {
            cluster.require_all("shards", |shard| {
                !shard["leader"].is_null() && shard["sessions"] == others
            })
        });
        self.set("mount.fence_after", FENCE_LATE);
    }

    /// Returns once every shard has taken a change from the mount, which so knows of any fence.
    pub fn await_sessions(&self, mount: usize) {
        for shard in 0..self.shards {
            let name = format!("{}/probe-{mount}", directory(shard));
            let path = self.root(mount).path().join(name);
            eventually("a mount can write", || {
                File::create(&path)
                    .and_then(|file| file.sync_all())
                    .and_then(|()| fs::remove_file(&path))
                    .and_then(|()| File::open(path.parent().unwrap())?.sync_all())
                    .is_ok()
            });
        }
    }
}
