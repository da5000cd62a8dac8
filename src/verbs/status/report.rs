//! The status as people read it.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::Result;
use rdfs_common::status::{
    BacklogStatus, Job, MountStatus, NodeState, NodeStatus, ShardStatus, SpaceUse, Status,
};
use rdfs_common::units::{format_duration, format_size};

use super::advice::Step;
use crate::output;

/// `rdfs snapshot list` has them all.
const SNAPSHOTS_SHOWN: usize = 5;

pub fn print(status: &Status) -> Result<()> {
    print_health(status)?;
    section(
        [
            "NODE", "STATE", "ADDRESS", "RACK", "GEAR", "BLOCKS", "STORED", "FREE", "PAGE",
        ],
        status.nodes.iter().map(node_row),
    )?;
    output::line("")?;
    print_shards(&status.shards)?;
    section(["TIER", "FILES", "STORED"], tier_rows(status))?;
    section(
        ["LARGEST SNAPSHOTS", "CREATED", "HOLDS ALONE"],
        snapshot_rows(status),
    )?;
    section(
        ["MOUNT", "FROM", "ACCESS"],
        status.mounts.iter().map(mount_row),
    )?;
    section(["JOB", "PROGRESS", ""], status.jobs.iter().map(job_row))?;
    let backlogs = status.backlogs.iter().filter(|job| !job.is_empty());
    section(
        ["BACKLOG", "PENDING", "WAITING", "STUCK", "LAST ERROR"],
        backlogs.map(backlog_row),
    )
}

pub fn print_shards(shards: &[ShardStatus]) -> Result<()> {
    output::table(
        ["SHARD", "HOME", "LEADER", "VOTERS", "ENTRIES", "PENDING"],
        shards.iter().map(shard_row),
    )
}

pub fn print_steps(steps: &[Step]) -> Result<()> {
    let row = |step: &Step| [step.command.clone(), format!("# {}", step.reason)];
    section(["NEXT", ""], steps.iter().map(row))
}

/// A table with no rows is left out.
fn section<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<()> {
    let mut rows = rows.peekable();
    if rows.peek().is_none() {
        return Ok(());
    }
    output::line("")?;
    output::table(headings, rows)
}

fn print_health(status: &Status) -> Result<()> {
    let Status {
        health,
        gear,
        top_gear,
        power,
        nodes,
        ..
    } = status;
    let up = nodes.iter().filter(|node| node.answers()).count();
    let mut census = format!("{up} of {} nodes up", nodes.len());
    for state in [NodeState::Asleep, NodeState::Down] {
        match nodes.iter().filter(|node| node.state == state).count() {
            0 => {}
            count => census += &format!(", {count} {}", state.name()),
        }
    }
    output::line(format!(
        "health: {} ({census}): {}",
        health.name(),
        status.meaning
    ))?;

    let mut lines = status.warnings.clone();
    lines.push(format!(
        "node failures that the cluster would survive: {}",
        status.survives_failures
    ));
    lines.push(space_line(&status.space));
    lines.extend(undo_lines(status));
    lines.extend(crate::verbs::upgrade::summary(status));
    if *top_gear > 1 {
        let mode = if status.auto_gear {
            ", shifting automatically"
        } else {
            ""
        };
        lines.push(format!("gear {gear} of {top_gear}{mode}"));
    }
    if power.top_gear_watts > 0 {
        lines.push(format!(
            "about {} of {} W; {:.1} Wh saved so far",
            power.watts, power.top_gear_watts, power.saved_watt_hours
        ));
    }
    let counts = [
        (
            "blocks waiting to be copied to sleeping or newly woken nodes",
            status.blocks.offloaded,
        ),
        (
            "blocks that missed their placement deadline",
            status.policies.deadline_misses,
        ),
    ];
    let counts = counts.iter().filter(|(_, count)| *count > 0);
    lines.extend(counts.map(|(what, count)| format!("{what}: {count}")));
    (lines.iter().chain(&status.policies.notes))
        .try_for_each(|line| output::line(format!("  {line}")))
}

fn space_line(space: &SpaceUse) -> String {
    let size = |bytes: Option<u64>| bytes.map_or("unknown".into(), format_size);
    let (used, free) = (size(space.used_bytes), size(space.free_bytes));
    format!("space for files, not counting copies: {used} used, {free} free")
}

fn undo_lines(
    Status {
        snapshots, trash, ..
    }: &Status,
) -> impl Iterator<Item = String> {
    let (count, held) = (snapshots.snapshots.len(), format_size(snapshots.held_bytes));
    let newest = snapshots.snapshots.last();
    let of_snapshots = newest.map(|newest| {
        let created = &newest.created;
        format!("snapshots: {count}, holding {held}; the newest is from {created}")
    });
    let (names, bytes) = (trash.entries, format_size(trash.bytes));
    let of_trash = (trash.keep.as_ref())
        .map(|keep| format!("trash: {names} names, holding {bytes}, each kept for {keep}"));
    of_snapshots.into_iter().chain(of_trash)
}

fn if_known(known: bool, cell: impl ToString) -> String {
    if known { cell.to_string() } else { "-".into() }
}

fn node_row(node: &NodeStatus) -> [String; 9] {
    let state = match node.state {
        NodeState::Up if node.shifting => "settling",
        NodeState::Asleep if node.shifting => "waking",
        state => state.name(),
    };
    let answered = node.state != NodeState::Down;
    [
        node.name.clone(),
        state.into(),
        node.address.clone(),
        node.rack.clone(),
        node.gear.to_string(),
        if_known(answered, node.blocks),
        if_known(answered, format_size(node.stored_bytes())),
        if_known(answered, format_size(node.free_bytes)),
        (node.http.as_ref()).map_or("-".into(), |http| format!("http://{http}/")),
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

fn tier_rows(status: &Status) -> impl Iterator<Item = [String; 3]> {
    let (tiers, code) = (&status.policies.tiers, status.policies.code.as_ref());
    let cold = code.map_or("cold".into(), |code| format!("cold ({code})"));
    [
        ("hot".into(), tiers.hot),
        ("warm".into(), tiers.warm),
        (cold, tiers.cold),
    ]
    .into_iter()
    .filter(|(_, space)| space.stored_bytes > 0)
    .map(|(name, space)| {
        [
            name,
            if_known(status.complete, format_size(space.file_bytes)),
            if_known(status.complete, format_size(space.stored_bytes)),
        ]
    })
}

fn snapshot_rows(status: &Status) -> impl Iterator<Item = [String; 3]> {
    let mut largest = Vec::from_iter(status.snapshots.snapshots.iter().rev());
    largest.sort_by_key(|it| Reverse(it.held_bytes));
    largest.into_iter().take(SNAPSHOTS_SHOWN).map(|it| {
        let held = if_known(status.complete, format_size(it.held_bytes));
        [it.name.clone(), it.created.clone(), held]
    })
}

fn mount_row(mount: &MountStatus) -> [String; 3] {
    let access = if mount.read_only {
        "read-only"
    } else {
        "read-write"
    };
    [
        mount.credential.clone(),
        mount.address.clone(),
        access.into(),
    ]
}

fn job_row(job: &Job) -> [String; 3] {
    let Job {
        done, total, unit, ..
    } = job;
    let progress = match done.saturating_mul(100).checked_div(*total) {
        Some(percent) => format!("{percent}%, {done} of {total} {unit}"),
        None => "-".into(),
    };
    [job.kind.name().into(), progress, job.detail.clone()]
}

fn backlog_row(
    BacklogStatus {
        job,
        items,
        last_error,
    }: &BacklogStatus,
) -> [String; 5] {
    let error = last_error.as_ref().map_or("-".into(), |error| {
        let age = format_duration(Duration::from_secs(error.age_seconds));
        format!("{} (on {}, {age} ago)", error.text, error.node)
    });
    [
        job.clone(),
        items.pending.to_string(),
        items.waiting.to_string(),
        items.stuck.to_string(),
        error,
    ]
}
