//! `rdfs node drain` and `rdfs node remove`

use anyhow::{Context, Result};
use clap::Args;
use rdfs_common::map::{ClusterMap, NodeInfo, Standing};
use rdfs_common::router::Router;
use rdfs_common::spelling::suggest;
use rdfs_common::status::Status;
use rdfs_common::wire::{DrainNode, RemoveNode};

use crate::progress::settle;
use crate::{Globals, admin, output};

const DRAIN_EXAMPLES: &str = "\
The cluster carries on if this command is interrupted; run it again to watch.

Example:
  rdfs node drain n4";

const REMOVE_EXAMPLES: &str = "\
For a node that is down and will not return. One that still runs is drained instead.

Example:
  rdfs node remove n4 --yes";

#[derive(Args)]
#[command(after_help = DRAIN_EXAMPLES)]
pub struct Drain {
    node: String,
    /// Return at once, and let the cluster get on with it
    #[arg(long)]
    no_wait: bool,
}

#[derive(Args)]
#[command(after_help = REMOVE_EXAMPLES)]
pub struct Remove {
    node: String,
    /// Go on even if the node has the only copy of some blocks
    #[arg(long)]
    accept_loss: bool,
    /// Return at once, and let the cluster get on with it
    #[arg(long)]
    no_wait: bool,
}

/// A node that has left is found too, so that a command can be run again.
pub fn named<'a>(map: &'a ClusterMap, name: &str) -> Result<&'a NodeInfo> {
    let found = map
        .node_named(name)
        .or_else(|| map.nodes.iter().rfind(|node| node.name == name));
    found.with_context(|| {
        format!(
            "there is no node {name}; {}",
            suggest(name, map.present_nodes().map(|node| &*node.name))
        )
    })
}

impl Drain {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let map = router.map();
        let (node, name) = (named(&map, &self.node)?, &self.node);
        let left = map
            .nodes
            .iter()
            .filter(|other| other.standing == Standing::Member && other.id != node.id)
            .count();
        let wanted = map.settings.copies().max(3);
        if node.standing == Standing::Member && (1..wanted).contains(&left) {
            let metadata = if left < 3 {
                ", and the cluster stops whenever any node does"
            } else {
                ""
            };
            output::insist(
                &format!("Without {name}, data has at most {left} copies{metadata}."),
                globals.yes,
            )?;
        }
        admin::answer(router.ask_map(DrainNode(node.id))).await?;
        if self.no_wait {
            return output::line(format!(
                "{name} is draining; `rdfs wait` returns when it has left"
            ));
        }
        let awaited = |status: &Status| {
            status
                .nodes
                .iter()
                .any(|node| node.name == *name)
                .then(|| format!("{name} is handing over"))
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
        if node.standing != Standing::Removed {
            output::insist(
                &format!("{name} can never return with its data once it is removed."),
                globals.yes,
            )?;
        }
        admin::answer(router.ask_map(RemoveNode {
            id: node.id,
            accept_loss: self.accept_loss,
        }))
        .await?;
        if self.no_wait {
            return output::line(format!(
                "{name} is removed; `rdfs wait` returns when its data is rebuilt"
            ));
        }
        finish(
            &router,
            |_| None,
            &format!("{name} is removed, and nothing more is left to rebuild"),
            globals,
        )
        .await
    }
}

/// Waits until the cluster has settled, and says how it stands.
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
