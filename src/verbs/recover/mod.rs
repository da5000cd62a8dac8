//! `rdfs recover`, which is also `rdfs gear recover`.

pub mod steps;

use std::time::SystemTime;

use anyhow::Result;
use clap::Args;
use rdfs_common::router::Router;
use rdfs_node::policy::recovery::{self, Plan};

use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
Use it when a shard has lost two of its three voters for good, or when all nodes that were awake are
gone. Start every surviving node first. Each such shard restarts from its newest surviving replica,
and changes that had not reached that replica are lost. It shows the plan and asks before it acts.
Afterwards, run `rdfs fsck`: the recovered shards delete no blocks until then.

Examples:
  rdfs recover --lost n1,n2,n3
  rdfs recover                    when the nodes are running again, but with empty disks";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Recover {
    /// The nodes that will never return; they are removed from the cluster
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    lost: Vec<String>,
}

impl Recover {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        self.run_on(&router, globals).await
    }

    pub async fn run_on(self, router: &Router, globals: &Globals) -> Result<()> {
        let make_plan = async || -> Result<Plan> {
            let survivors = steps::find_survivors(router, &self.lost).await?;
            recovery::plan(&survivors, SystemTime::now()).map_err(steps::explain)
        };
        let shown = make_plan().await?;
        steps::show(&shown, None)?;
        let risk = "Every later change to these will be lost";
        steps::confirm(risk, &self.lost, globals)?;

        steps::carry_out(router, &shown, make_plan().await?).await?;
        output::line(
            "recovered; run `rdfs fsck` to see what is missing, and to let deletion resume",
        )
    }
}
