//! `rdfs local`: a cluster of real processes on this machine, all kept in one directory.

mod cluster;
mod down;
mod mounts;
mod nodes;
mod ports;
mod shape;
mod start;
mod up;

use anyhow::Result;
use clap::Subcommand;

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
