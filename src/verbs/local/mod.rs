//! `rdfs local`: a cluster of real processes on this machine, all kept in one directory.

mod cluster;
mod down;
mod mounts;
mod nodes;
mod ports;
mod shape;
mod start;
mod up;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Subcommand;
use rdfs_common::address::Address;
use rdfs_common::status::{NodeState, Status};

use self::cluster::Cluster;
pub use self::cluster::exists;
use self::ports::Ports;
pub use self::start::start_node;
use crate::Globals;
use crate::process::wait_until;

const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Subcommand)]
pub enum Local {
    /// Start the cluster in DIR, creating it if need be, and wait until it is ready
    Up(up::Up),
    /// Start one stopped or killed node again
    Start(start::Start),
    /// Unmount what `up` mounted and stop the nodes, keeping the data
    Down(down::Down),
}

impl Local {
    pub fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Up(up) => up.run(globals),
            Self::Start(start) => start.run(),
            Self::Down(down) => down.run(globals),
        }
    }
}

/// An address for one more node. No other command takes the port while the [`Ports`] exists.
pub fn free_address() -> Result<(Address, Ports)> {
    let claim = Ports::claim(1)?;
    let port = *claim.numbers.first().context("no port is free")?;
    Ok((SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into(), claim))
}

/// The local cluster that this admin file or node's directory belongs to, if any.
pub fn around(path: &Path) -> Option<PathBuf> {
    let directory = path.canonicalize().ok()?.parent()?.to_owned();
    exists(&directory).then_some(directory)
}

/// If this is a local cluster's admin file, waits briefly for its sleeping nodes' processes to
/// exit.
pub fn await_sleeping_nodes(admin_file: &Path, status: &Status) {
    let Some(Ok(cluster)) = around(admin_file).map(|directory| Cluster::open(&directory)) else {
        return;
    };
    let is_asleep = |name: &str| {
        status
            .nodes
            .iter()
            .any(|node| node.name == name && node.state == NodeState::Asleep)
    };
    let sleeping: Vec<_> = cluster
        .nodes()
        .iter()
        .filter(|node| is_asleep(&node.name))
        .filter_map(|node| node.process())
        .collect();
    wait_until(EXIT_TIMEOUT, || {
        sleeping.iter().all(|process| process.is_gone())
    });
}
