//! `rdfs node drain` and `rdfs node remove`

use anyhow::{Result, anyhow};
use clap::Args;
use rdfs_common::map::{ClusterMap, NodeInfo};
use rdfs_common::router::Router;
use rdfs_common::spelling::suggest;
use rdfs_common::status::Status;
use rdfs_common::wire::{DrainNode, RemoveNode};
use rdfs_node::policy::leaving::{RemovalRisk, drain_risk, removal_risk};

use crate::progress::settle;
use crate::{Globals, admin, output};

const DRAIN_EXAMPLES: &str = "\
If you interrupt this command, the drain goes on; run it again to watch.

Example:
  rdfs node drain n4";

const REMOVE_EXAMPLES: &str = "\
For a node that is down and will not return. For one that still runs, use `rdfs node drain`.

Example:
  rdfs node remove n4 --yes";

#[derive(Args)]
#[command(after_help = DRAIN_EXAMPLES)]
pub struct Drain {
    /// The node's name
    node: String,
    /// Return at once; the work goes on in the background
    #[arg(long)]
    no_wait: bool,
}

#[derive(Args)]
#[command(after_help = REMOVE_EXAMPLES)]
pub struct Remove {
    /// The node's name
    node: String,
    /// Remove it even if it has the only copy of some blocks, which are then lost
    #[arg(long)]
    accept_loss: bool,
    /// Return at once; the work goes on in the background
    #[arg(long)]
    no_wait: bool,
}

/// A node that has left is found too, so that a command can be run again.
pub fn named<'a>(map: &'a ClusterMap, name: &str) -> Result<&'a NodeInfo> {
    let found = map
        .node_named(name)
        .or_else(|| map.nodes.iter().rfind(|node| node.name == name));
    found.ok_or_else(|| no_such_node(map, name))
}

pub fn no_such_node(map: &ClusterMap, name: &str) -> anyhow::Error {
    let names = map.present_nodes().map(|node| &*node.name);
    anyhow!("there is no node {name}; {}", suggest(name, names))
}

impl Drain {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let map = router.map();
        let (node, name) = (named(&map, &self.node)?, &self.node);
        if let Some(risk) = drain_risk(&map, node) {
            let outage = match risk.loses_fault_tolerance {
                true => ", and the cluster will stop whenever any node is down",
                false => "",
            };
            let left = risk.nodes_left;
            let risk = format!("Without {name}, data will have at most {left} copies{outage}.");
            output::insist(&risk, globals.yes)?;
        }
        admin::answer(router.ask_map(DrainNode(node.id))).await?;
        if self.no_wait {
            return output::line(format!(
                "{name} is draining; run `rdfs wait` to wait until it has left"
            ));
        }
        let awaited = |status: &Status| {
            status
                .nodes
                .iter()
                .any(|node| node.name == *name)
                .then(|| format!("moving data off {name}"))
        };
        finish(
            &router,
            awaited,
            &format!("{name} has left the cluster, and can be switched off"),
            globals,
        )
        .await
    }
}

impl Remove {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let map = router.map();
        let (node, name) = (named(&map, &self.node)?, &self.node);
        if let Some(risk) = removal_risk(node, self.accept_loss) {
            let loss = match risk {
                RemovalRisk::Permanent => "",
                RemovalRisk::LosesData => " Any data that only it holds will be lost.",
            };
            let risk = format!("{name} can never return with its data once it is removed.{loss}");
            output::insist(&risk, globals.yes)?;
        }
        admin::answer(router.ask_map(RemoveNode {
            id: node.id,
            accept_loss: self.accept_loss,
        }))
        .await?;
        if self.no_wait {
            return output::line(format!(
                "{name} is removed; run `rdfs wait` to wait until its data is rebuilt"
            ));
        }
        finish(
            &router,
            |_| None,
            &format!("{name} is removed, and the rebuilding has finished"),
            globals,
        )
        .await
    }
}

/// Waits until no work is pending, and prints the cluster's warnings and `message`.
pub async fn finish(
    router: &Router,
    awaited: impl Fn(&Status) -> Option<String>,
    message: &str,
    globals: &Globals,
) -> Result<()> {
    let (status, _) = settle(router, None, awaited).await;
    if globals.json {
        return output::json(&status);
    }
    status.warnings.iter().for_each(output::warn);
    output::line(message)
}
