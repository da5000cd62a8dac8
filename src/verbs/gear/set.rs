//! `rdfs gear set`

use std::cell::Cell;
use std::time::Instant;

use anyhow::Result;
use clap::{Args, value_parser};
use rdfs_common::router::Router;
use rdfs_common::status::{NodeState, Status};
use rdfs_common::wire::{Reflection, SetGear};
use serde::Serialize;

use crate::failure::hinted;
use crate::progress::settle;
use crate::verbs::local;
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
Examples:
  rdfs gear set 1
  rdfs gear set 2 --wait    also wait until the nodes that woke have their copies";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Set {
    /// From 1, which keeps the fewest nodes awake
    #[arg(value_parser = value_parser!(u8).range(1..))]
    gear: u8,
    /// Wait until the shift is done, and the nodes that woke have the blocks that they missed
    #[arg(long)]
    wait: bool,
}

#[derive(Serialize)]
struct Report {
    gear: u8,
    seconds: f64,
    /// Until every node was awake, or asleep.
    power_seconds: f64,
    reflected_blocks: u64,
    /// The remaining time: mostly for replicas to catch up, and for leaders to move to their homes.
    metadata_seconds: f64,
    /// These three are the steps of the slowest shard.
    order_seconds: f64,
    move_seconds: f64,
    commit_seconds: f64,
}

impl Set {
    pub async fn run(self, router: &Router, globals: &Globals) -> Result<()> {
        let (gear, before) = (self.gear, router.map());
        let awake = before.awake_in(gear);
        if gear < before.gear() && (1..before.wanted_copies()).contains(&awake) {
            let risk = format!(
                "In gear {gear}, new data gets only {awake} of {} copies until other nodes wake.",
                before.wanted_copies()
            );
            output::insist(&risk, globals.yes)?;
        }
        let start = Instant::now();
        let version = admin::answer(router.ask_map(SetGear(Some(gear))))
            .await?
            .shift_version;
        if !self.wait {
            return output::line(format!(
                "shifting to gear {gear}; run `rdfs wait` to wait until that is done"
            ));
        }

        let powered = Cell::new(None);
        let awaited = |status: &Status| {
            let shifting = status.nodes.iter().find(|node| node.shifting);
            if shifting.is_none() {
                powered.set(powered.get().or(Some(start.elapsed().as_secs_f64())));
            }
            shifting.map(|node| format!("waiting for {}", node.name))
        };
        let (status, _) = settle(router, None, awaited).await;
        let seconds = start.elapsed().as_secs_f64();
        local::await_sleeping_nodes(&globals.config, &status);
        if status.gear != gear {
            return Err(hinted(
                format_args!("the cluster went to gear {} instead", status.gear),
                "run `rdfs status`, and see the nodes' logs",
            ));
        }
        let has_failed = |name: &str| {
            before
                .node_named(name)
                .is_some_and(|node| node.gear > before.gear())
        };
        if let Some(node) = status
            .nodes
            .iter()
            .find(|node| node.state == NodeState::Down && has_failed(&node.name))
        {
            return Err(hinted(
                format_args!("{} has not woken, and now counts as down", node.name),
                "start it; until then, other nodes keep the blocks that are waiting to be copied to it",
            ));
        }

        let reflections = status
            .shards
            .iter()
            .map(|shard| shard.reflection)
            .filter(|reflection| reflection.shift_version == version);
        let total = |reflection: &Reflection| {
            reflection.order_seconds + reflection.move_seconds + reflection.commit_seconds
        };
        let slowest = reflections
            .clone()
            .max_by(|a, b| total(a).total_cmp(&total(b)))
            .unwrap_or_default();
        let power_seconds = powered.get().unwrap_or(seconds);
        let report = Report {
            gear,
            seconds,
            power_seconds,
            reflected_blocks: reflections.map(|reflection| reflection.blocks).sum(),
            metadata_seconds: (seconds - power_seconds - total(&slowest)).max(0.0),
            order_seconds: slowest.order_seconds,
            move_seconds: slowest.move_seconds,
            commit_seconds: slowest.commit_seconds,
        };
        if globals.json {
            output::json(&report)
        } else {
            report.print(awake, status.nodes.len())
        }
    }
}

impl Report {
    fn print(&self, awake: usize, nodes: usize) -> Result<()> {
        output::line(format!(
            "in gear {} after {:.1} s, with {awake} of {nodes} nodes awake",
            self.gear, self.seconds
        ))?;
        if self.reflected_blocks == 0 {
            return Ok(());
        }
        output::line(format!(
            "copied {} blocks to the nodes that woke: waking {:.1} s, metadata {:.1} s, orders {:.1} s, moving {:.1} s, commits {:.1} s",
            self.reflected_blocks,
            self.power_seconds,
            self.metadata_seconds,
            self.order_seconds,
            self.move_seconds,
            self.commit_seconds
        ))
    }
}
