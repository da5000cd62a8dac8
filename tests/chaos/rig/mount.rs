//! A mount's process.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;

use super::Build;
use super::launcher::Daemon;
use super::network::{Host, Network};
use crate::harness::{Sandbox, eventually};

/// Where a host has the file system mounted now.
#[derive(Clone, Default)]
pub struct Root(Arc<Mutex<PathBuf>>);

impl Root {
    pub fn path(&self) -> PathBuf {
        self.0.lock().unwrap().clone()
    }
}

#[derive(Default)]
pub struct Mount {
    pub root: Root,
    /// The one that it starts with.
    pub build: Build,
    daemon: Option<Daemon>,
}

impl Mount {
    /// Always on a new directory. A dead mount stays where it was, since the bare directory under
    /// it would look like a file system that has lost everything.
    pub fn start(&mut self, sandbox: &Sandbox, network: &Network, host: Host) {
        self.mount(sandbox, network, host, sandbox.mountpoint(), "foreground");
    }

    /// Returns the daemon that was replaced, which serves the files that are still open.
    pub fn replace(&mut self, sandbox: &Sandbox, network: &Network, host: Host) -> Daemon {
        let old = self.daemon.take().unwrap();
        self.mount(
            sandbox,
            network,
            host,
            self.root.path(),
            "foreground,replace",
        );
        old
    }

    fn mount(
        &mut self,
        sandbox: &Sandbox,
        network: &Network,
        host: Host,
        path: PathBuf,
        options: &str,
    ) {
        let device = || fs::metadata(&path).unwrap().dev();
        let before = device();
        let mut command = network.command(host, self.build.binary(sandbox));
        let config = sandbox.path("bundles/client/client.toml");
        command.arg("mount").arg(config).arg(&path);
        command.args(["-o", options]);
        let mut daemon = Daemon::start(command, path.with_extension("log"));
        eventually("a mount answers", || {
            assert_eq!(daemon.exit(), None, "{host:?} did not mount");
            device() != before
        });
        *self.root.0.lock().unwrap() = path;
        self.daemon = Some(daemon);
    }

    /// In good order, so that its sessions end.
    pub fn stop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.process().signal(Signal::TERM);
            eventually("a mount has ended", || daemon.exit().is_some());
        }
    }

    pub fn kill(&mut self) {
        self.daemon = None;
    }

    pub fn freeze(&self) {
        self.daemon.as_ref().unwrap().process().pause();
    }

    pub fn thaw(&self) {
        self.daemon.as_ref().unwrap().process().resume();
    }
}
