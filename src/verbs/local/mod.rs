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

use anyhow::{Context, Result};
use clap::Subcommand;
use rdfs_common::address::Address;

pub use self::cluster::exists;
use self::ports::Ports;
pub use self::start::start_node;
use crate::Globals;

#[derive(Subcommand)]
pub enum Local {
    /// Start a new cluster, or the one in DIR again, and return when it serves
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

/// For one more node. No other command takes the port while the claim lives.
pub fn free_address() -> Result<(Address, Ports)> {
    let claim = Ports::claim(1)?;
    let port = *claim.numbers.first().context("no port is free")?;
    Ok((SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into(), claim))
}
