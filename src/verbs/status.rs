//! `rdfs status`

use anyhow::Result;
use rdfs_common::status::{Health, NodeState, NodeStatus, ShardStatus, Status, gather};
use rdfs_common::units::format_size;

use crate::{Globals, admin, output};

pub const EXAMPLES: &str = "\
Examples:
  rdfs status
  rdfs -c demo/admin.toml status --json";

pub async fn run(globals: &Globals) -> Result<()> {
    let status = gather(&admin::connect(&globals.config).await?).await;
    if globals.json {
        return output::json(&status);
    }
    let health = match status.health {
        Health::Ok => "ok",
        Health::Degraded => "degraded",
        Health::Unavailable => "unavailable",
    };
    let total = status.nodes.len();
    let up = status.nodes.iter().filter(|node| node.answers()).count();
    output::line(format!("health: {health} ({up} of {total} nodes up)"))?;
    print_gear(&status)?;
    for warning in &status.warnings {
        output::line(format!("  {warning}"))?;
    }
    if status.blocks_to_copy > 0 {
        output::line(format!("  blocks to copy: {}", status.blocks_to_copy))?;
    }
    if status.shards.iter().any(|shard| shard.scrubbing) {
        output::line("  a scrub is under way")?;
    }
    output::line("")?;
    output::table(
        [
            "NODE", "STATE", "ADDRESS", "RACK", "GEAR", "BLOCKS", "STORED", "FREE",
        ],
        status.nodes.iter().map(node_row),
    )?;
    output::line("")?;
    print_shards(&status.shards)?;
    if let Some(NodeStatus { name, .. }) = status.down_nodes().next() {
        output::line("")?;
        output::line(format!(
            "Start {name} with `rdfs node run` on its machine, or `rdfs local start DIR {name}`."
        ))?;
    }
    Ok(())
}

fn print_gear(status: &Status) -> Result<()> {
    let Status {
        gear,
        top_gear,
        survives_failures,
        power,
        ..
    } = status;
    let mode = if status.auto_gear { ", by load" } else { "" };
    let place = if *top_gear > 1 {
        format!("gear {gear} of {top_gear}{mode}; ")
    } else {
        String::new()
    };
    output::line(format!(
        "  {place}node failures that it would survive: {survives_failures}"
    ))?;
    if power.top_gear_watts > 0 {
        output::line(format!(
            "  about {} of {} W; {:.1} Wh saved so far",
            power.watts, power.top_gear_watts, power.saved_watt_hours
        ))?;
    }
    if status.blocks.offloaded > 0 {
        output::line(format!(
            "  copies that await reflection: {}",
            status.blocks.offloaded
        ))?;
    }
    Ok(())
}

pub fn print_shards(shards: &[ShardStatus]) -> Result<()> {
    output::table(
        ["SHARD", "HOME", "LEADER", "VOTERS", "ENTRIES", "PENDING"],
        shards.iter().map(shard_row),
    )
}

fn if_known(known: bool, cell: impl ToString) -> String {
    if known { cell.to_string() } else { "-".into() }
}

fn node_row(node: &NodeStatus) -> [String; 8] {
    let state = match node.state {
        NodeState::Up if node.shifting => "settling",
        NodeState::Up => "up",
        NodeState::Asleep if node.shifting => "waking",
        NodeState::Asleep => "asleep",
        NodeState::Down => "down",
        NodeState::Draining => "draining",
    };
    let answered = node.state != NodeState::Down;
    [
        node.name.clone(),
        state.into(),
        node.address.clone(),
        node.rack.clone(),
        node.gear.to_string(),
        if_known(answered, node.blocks),
        if_known(answered, format_size(node.block_bytes)),
        if_known(answered, format_size(node.free_bytes)),
    ]
}

fn shard_row(shard: &ShardStatus) -> [String; 6] {
    let answered = shard.leader.is_some();
    [
        shard.id.to_string(),
        shard.home.clone(),
        shard.leader.as_deref().unwrap_or("none").into(),
        if_known(answered, shard.voters.join(",")),
        if_known(answered, shard.entries),
        if_known(answered, shard.pending),
    ]
}
