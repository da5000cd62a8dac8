//! What to run next, when something is wrong.

use std::path::Path;

use rdfs_common::status::{NodeState, Status};
use serde::Serialize;

use crate::output::shell_word;

/// More would bury the other steps.
const MAX_NODES_NAMED: usize = 3;

#[derive(Serialize)]
pub struct Step {
    pub command: String,
    pub reason: String,
}

/// The most urgent first. `local` is the directory of a cluster that `rdfs local up` made.
pub fn next_steps(status: &Status, local: Option<&Path>) -> Vec<Step> {
    let mut steps = Vec::new();
    let mut add = |command: String, reason: String| steps.push(Step { command, reason });
    for node in status.down_nodes().take(MAX_NODES_NAMED) {
        let name = &node.name;
        match local.map(shell_word) {
            Some(local) => add(
                format!("rdfs local start {local} {name}"),
                format!("to start {name}"),
            ),
            None => add(
                "systemctl start rdfs-node".into(),
                format!("on {name}, to start it"),
            ),
        }
    }
    let (is_down, is_silent) = (status.down_nodes().next(), status.silent_shards().next());
    match (is_down, is_silent) {
        // With a shard or a block out of reach, giving a node up could be giving up the data.
        (Some(node), None) if status.blocks.lost == 0 => add(
            format!("rdfs node remove {}", node.name),
            "only if it is gone for good".into(),
        ),
        (None, Some(shard)) => add(
            "rdfs wait --timeout 60".into(),
            format!(
                "for shard {} to elect a leader; if it does not, read the nodes' logs",
                shard.id
            ),
        ),
        _ => {}
    }
    let failing = status.nodes.iter().filter(|node| node.failing);
    for node in failing.take(MAX_NODES_NAMED) {
        add(
            format!("rdfs node drain {}", node.name),
            "if its disk is dying; its log has the error".into(),
        );
    }
    if status.nodes.iter().any(|node| node.is_full()) {
        add(
            "rdfs node add NAME ADDRESS".into(),
            "to make room, or delete files".into(),
        );
    }
    let all_there = status
        .nodes
        .iter()
        .all(|node| node.state != NodeState::Down);
    if status.shards.iter().any(|shard| shard.unreconciled) {
        add(
            "rdfs fsck".into(),
            "to check the recovered shards, and let deletion resume".into(),
        );
    } else if status.blocks.lost > 0 && all_there {
        add("rdfs fsck".into(), "to name the damaged files".into());
    } else if status.blocks.degraded > 0 && status.blocks_to_copy > 0 {
        add("rdfs wait".into(), "to follow the repair".into());
    } else if status.blocks.degraded > 0 && all_there {
        add(
            "rdfs fsck".into(),
            "to name the files that are short of copies".into(),
        );
    }
    steps
}
