//! `rdfs gear`

mod log;
mod set;

use anyhow::Result;
use clap::{Subcommand, value_parser};
use rdfs_common::wire::{AssignGear, SetGear};

use super::node::named;
use super::recover;
use crate::{Globals, admin, output};

#[derive(Subcommand)]
pub enum Gear {
    /// Shift: the nodes of higher gears sleep, and the others wake
    Set(set::Set),
    /// Shift by the load from now on, until the next `gear set`
    Auto,
    /// Show the copies that sleepers are owed
    Log,
    /// Give a node another gear, or say what power it draws
    Assign {
        node: String,
        /// The lowest gear in which it is awake
        #[arg(value_parser = value_parser!(u8).range(1..))]
        gear: u8,
        #[arg(long)]
        watts: Option<u32>,
    },
    /// The same as `rdfs recover`
    Recover(recover::Recover),
}

impl Gear {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        match self {
            Self::Set(set) => set.run(&router, globals).await,
            Self::Log => log::run(&router, globals).await,
            Self::Recover(recover) => recover.run_on(&router, globals).await,
            Self::Auto => {
                let map = admin::answer(router.ask_map(SetGear(None))).await?;
                output::line(format!(
                    "in gear {} of {}, and shifting by the load",
                    map.gear(),
                    map.top_gear()
                ))
            }
            Self::Assign {
                node: name,
                gear,
                watts,
            } => {
                let node = named(&router.map(), &name)?.id;
                admin::answer(router.ask_map(AssignGear { node, gear, watts })).await?;
                output::line(format!(
                    "{name} is awake from gear {gear}; `rdfs wait` returns when the copies suit that"
                ))
            }
        }
    }
}
