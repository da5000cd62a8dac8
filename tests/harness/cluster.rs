//! A cluster made by `rdfs local up`, in a sandbox of its own.

use std::fs;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use super::{Mount, PATIENCE, Process, Run, Sandbox, files_under, network};

const DIRECTORY: &str = "cluster";

pub struct Cluster(Sandbox);

impl Deref for Cluster {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.0
    }
}

impl Cluster {
    /// `flags` are those of `rdfs local up`, such as `--nodes 5 --set copies=2`. Only the
    /// calling thread, and what it starts later, can reach the cluster.
    #[track_caller]
    pub fn up(flags: &str) -> Self {
        Self::up_with_fault(flags, "")
    }

    /// As release 1 would have founded it.
    #[track_caller]
    pub fn up_at_level_1(flags: &str) -> Self {
        Self::up_with_fault(flags, "found-at-level-1")
    }

    /// The nodes have that switch of `RDFS_FAULT` on until they are started again.
    #[track_caller]
    pub fn up_with_fault(flags: &str, fault: &str) -> Self {
        let cluster = Self::unstarted();
        let mut up = cluster.local("up");
        up.env("RDFS_FAULT", fault)
            .args(flags.split_whitespace())
            .succeeds();
        cluster
    }

    /// For a test that runs `rdfs local up` in its own way.
    pub fn unstarted() -> Self {
        let cluster = Self(Sandbox::new());
        network::isolate();
        cluster
    }

    /// `rdfs local VERB DIR`
    pub fn local(&self, verb: &str) -> Command {
        let mut command = self.rdfs("local");
        command.arg(verb).arg(self.path(DIRECTORY));
        command
    }

    /// A file of the cluster's, such as `n1/node.toml`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.path(DIRECTORY).join(name)
    }

    #[track_caller]
    pub fn mount(&self) -> Mount {
        self.mount_with("")
    }

    #[track_caller]
    pub fn mount_with(&self, options: &str) -> Mount {
        self.mount_from(self.file("client.toml"), options)
    }

    /// `words` are split at spaces, as in `shard assign /a n2`.
    pub fn admin(&self, words: &str) -> Command {
        let mut command = self.rdfs("-c");
        (command.arg(self.file("admin.toml"))).args(words.split_whitespace());
        command
    }

    /// What an admin command says with `--json`, whatever its exit code.
    #[track_caller]
    pub fn report(&self, words: &str) -> Value {
        let output = self.admin(words).arg("--json").finishes();
        serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|error| panic!("`{words}` gave no JSON ({error}): {output:?}"))
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.report("status")
    }

    /// The node's part of the status.
    #[track_caller]
    pub fn node_status(&self, node: &str) -> Value {
        let status = self.status();
        let mut nodes = status["nodes"].as_array().unwrap().iter();
        nodes.find(|each| each["name"] == node).unwrap().clone()
    }

    /// `path` counts from the file system's root.
    #[track_caller]
    pub fn locate(&self, path: &str) -> Value {
        self.report(&format!("locate {path}"))
    }

    #[track_caller]
    pub fn shard_of(&self, path: &str) -> u64 {
        self.locate(path)["shard"].as_u64().unwrap()
    }

    /// For each block of the file, the nodes that hold it, sorted.
    #[track_caller]
    pub fn holders(&self, path: &str) -> Vec<Vec<String>> {
        let nodes = |block: &Value| {
            let mut nodes: Vec<String> = serde_json::from_value(block["nodes"].clone()).unwrap();
            nodes.sort();
            nodes
        };
        let located = self.locate(path);
        (located["blocks"].as_array().unwrap().iter().map(nodes)).collect()
    }

    /// `rdfs wait`
    #[track_caller]
    pub fn wait(&self) {
        (self.admin(&format!("wait --timeout {}", PATIENCE.as_secs()))).succeeds();
    }

    pub fn block_files(&self, node: &str) -> Vec<PathBuf> {
        files_under(&self.file(node).join("data/blocks"))
    }

    #[track_caller]
    pub fn process(&self, node: &str) -> Process {
        Process::numbered(&fs::read_to_string(self.file(node).join("pid")).unwrap()).unwrap()
    }

    #[track_caller]
    pub fn kill(&self, node: &str) {
        self.process(node).kill();
    }

    #[track_caller]
    pub fn pause(&self, node: &str) {
        self.process(node).pause();
    }

    #[track_caller]
    pub fn resume(&self, node: &str) {
        self.process(node).resume();
    }

    #[track_caller]
    pub fn start(&self, node: &str) {
        self.local("start").arg(node).succeeds();
    }
}
