//! A node's process.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use rustix::process::Signal;

use super::Build;
use super::disk::Disk;
use super::launcher::Daemon;
use super::network::{Host, Network};
use crate::harness::{Sandbox, eventually};

pub struct Node {
    pub name: String,
    pub disk: Disk,
    /// The switch of `node/src/fault.rs` that it starts with.
    pub switch: Option<&'static str>,
    /// The one that it starts with.
    pub build: Build,
    pub host: Host,
    daemon: Option<Daemon>,
}

impl Node {
    pub fn new(sandbox: &Sandbox, index: usize, switch: Option<&'static str>) -> Self {
        let name = format!("n{}", index + 1);
        let path = sandbox.path("data").join(&name);
        Self {
            name,
            disk: Disk { path },
            switch,
            build: Build::New,
            host: Host::Node(index),
            daemon: None,
        }
    }

    /// Its path in the sandbox.
    pub fn config(&self) -> String {
        format!("bundles/nodes/{}/node.toml", self.name)
    }

    /// Starts it if it was killed, and thaws it if it is frozen.
    pub fn run(&mut self, sandbox: &Sandbox, network: &Network) {
        if let Some(daemon) = &mut self.daemon {
            if daemon.exit().is_none() {
                daemon.process().resume();
            }
            return;
        }
        let config = sandbox.path(self.config());
        let mut command = network.command(self.host, self.build.binary(sandbox));
        command.args(["node", "run"]).arg(config);
        command.env("RDFS_FAULT", self.switch.unwrap_or_default());
        let log = sandbox.path(format!("{}.log", self.name));
        self.daemon = Some(Daemon::start(command, log));
    }

    /// As its service manager would.
    pub fn stop(&mut self) {
        if let Some(exit) = self.terminate() {
            assert!(exit.success(), "{} stopped: {exit}", self.name);
        }
    }

    /// Like [`Self::stop`], for a node that may have been started too lately to catch the signal.
    pub fn stop_at_any_moment(&mut self) {
        if let Some(exit) = self.terminate() {
            let is_clean = exit.success() || exit.signal() == Some(Signal::TERM.as_raw());
            assert!(is_clean, "{} stopped: {exit}", self.name);
        }
    }

    fn terminate(&mut self) -> Option<ExitStatus> {
        let mut daemon = self.daemon.take()?;
        daemon.process().signal(Signal::TERM);
        daemon.process().signal(Signal::CONT);
        eventually("a node has ended", || daemon.exit().is_some());
        daemon.exit()
    }

    pub fn kill(&mut self) {
        self.daemon = None;
    }

    pub fn freeze(&mut self) {
        if let Some(daemon) = &mut self.daemon
            && daemon.exit().is_none()
        {
            daemon.process().signal(Signal::STOP);
        }
    }

    /// How it ended, if it has done so without being killed from here.
    pub fn exit(&mut self) -> Option<ExitStatus> {
        self.daemon.as_mut()?.exit()
    }
}
