//! Hosts on a bridge, each in a network namespace, with no route out.
//!
//! The namespaces have no names. Each lasts as long as the process that holds it, so two tests
//! cannot collide, and not even a test that is killed leaves one behind.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use super::launcher::{Daemon, run};
use crate::harness::Sandbox;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Node(usize),
    Mount(usize),
    /// Where the operator's commands run.
    Admin,
}

impl Host {
    fn number(self) -> usize {
        match self {
            Self::Node(index) => 1 + index,
            Self::Mount(index) => 101 + index,
            Self::Admin => 200,
        }
    }

    pub fn address(self) -> String {
        format!("192.0.2.{}", self.number())
    }
}

struct Namespace(Daemon);

impl Namespace {
    fn new(sandbox: &Sandbox) -> Self {
        let mut holder = Command::new("sleep");
        // Unlike `unshare --net`, this has happened by the time that anybody can enter.
        // SAFETY: the closure makes one system call.
        unsafe {
            holder.pre_exec(|| match libc::unshare(libc::CLONE_NEWNET) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            })
        };
        holder.arg("infinity");
        Self(Daemon::start(holder, sandbox.path("network.log")))
    }

    fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", self.0.id()));
        command.arg(program);
        command
    }

    fn shell(&self, script: &str) {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        run(command);
    }
}

pub struct Network {
    switch: Namespace,
    hosts: BTreeMap<Host, Namespace>,
    filtering: Vec<Host>,
}

impl Network {
    pub fn new(sandbox: &Sandbox, hosts: impl Iterator<Item = Host>) -> Self {
        let switch = Namespace::new(sandbox);
        switch.shell("ip link add switch up type bridge");
        let mut network = Self {
            switch,
            hosts: BTreeMap::new(),
            filtering: Vec::new(),
        };
        hosts.for_each(|host| network.plug(sandbox, host));
        network
    }

    pub fn plug(&mut self, sandbox: &Sandbox, host: Host) {
        let (namespace, port) = (Namespace::new(sandbox), host.number());
        self.switch.shell(&format!(
            "ip link add port{port} up master switch type veth peer name eth0 netns {}",
            namespace.0.id()
        ));
        namespace.shell(&format!(
            "ip address add {}/24 dev eth0; ip link set eth0 up; ip link set lo up
             nft 'add table ip faults
                  add chain ip faults arriving {{ type filter hook input priority 0; }}'",
            host.address()
        ));
        self.hosts.insert(host, namespace);
    }

    pub fn unplug(&mut self, host: Host) {
        self.hosts.remove(&host);
    }

    pub fn command(&self, host: Host, program: impl AsRef<OsStr>) -> Command {
        self.hosts[&host].command(program)
    }

    /// Every other node and mount.
    pub fn others(&self, host: Host) -> Vec<Host> {
        let hosts = self.hosts.keys().copied();
        hosts
            .filter(|other| ![host, Host::Admin].contains(other))
            .collect()
    }

    /// Packets are dropped as they arrive, since a sender would be told of its own filter.
    pub fn lose(&mut self, from: &[Host], to: &[Host], percent: u8) {
        let senders: Vec<_> = from.iter().map(|host| host.address()).collect();
        let share = match percent {
            100 => String::new(),
            _ => format!("numgen random mod 100 < {percent}"),
        };
        for host in to {
            self.hosts[host].shell(&format!(
                "nft 'add rule ip faults arriving ip saddr {{ {} }} {share} drop'",
                senders.join(", ")
            ));
            self.filtering.push(*host);
        }
    }

    pub fn lose_both_ways(&mut self, host: Host, others: &[Host], percent: u8) {
        self.lose(others, &[host], percent);
        self.lose(&[host], others, percent);
    }

    pub fn isolate(&mut self, host: Host) {
        self.lose_both_ways(host, &self.others(host), 100);
    }

    pub fn heal(&mut self) {
        self.filtering.sort();
        self.filtering.dedup();
        for host in self.filtering.drain(..) {
            self.hosts[&host].shell("nft flush chain ip faults arriving");
        }
    }

    /// In each direction.
    #[allow(dead_code, reason = "only the benchmarks limit links")]
    pub fn limit(&self, host: Host, megabits: u32) {
        let limit = |device: &str| {
            format!(
                "tc qdisc add dev {device} root tbf rate {megabits}mbit burst 128k latency 50ms"
            )
        };
        self.hosts[&host].shell(&limit("eth0"));
        self.switch.shell(&limit(&format!("port{}", host.number())));
    }
}
