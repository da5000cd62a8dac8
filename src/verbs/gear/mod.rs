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
    /// Shift to a gear: nodes with a higher gear number sleep, and the others wake
    Set(set::Set),
    /// Shift gears automatically as the load changes, until the next `gear set`
    Auto,
    /// List blocks waiting to be copied to sleeping nodes
    Log,
    /// Change a node's gear number, or its power draw
    Assign {
        /// The node's name
        node: String,
        /// The lowest gear in which it is awake
        #[arg(value_parser = value_parser!(u8).range(1..))]
        gear: u8,
        /// Its power draw while awake, for the estimates in `rdfs status`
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
                    "in gear {} of {}, and shifting automatically as the load changes",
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
                    "{name} is now awake in gear {gear} and above; run `rdfs wait` to wait until blocks have been moved to match"
                ))
            }
        }
    }
}
