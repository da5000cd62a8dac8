//! `rdfs scrub`

mod replicas;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use futures_util::future::{join_all, try_join_all};
use rdfs_common::ids::ShardId;
use rdfs_common::map::NodeInfo;
use rdfs_common::router::Router;
use rdfs_common::status::{Status, gather};
use rdfs_common::units::format_size;
use rdfs_common::wire::{
    CheckBlocks, CheckDatabase, GetShardReport, NodeRequest, Request, StartScrub,
};
use serde::Serialize;

use crate::failure::hinted;
use crate::progress::{Progress, settle};
use crate::{Globals, admin, output};

/// How long a node with a damaged database is given to come back with a new one.
const REBUILD_TIMEOUT: Duration = Duration::from_secs(120);

const EXAMPLES: &str = "\
Examples:
  rdfs scrub           start one in the background, at scrub.rate
  rdfs scrub --wait    check everything at full speed, and wait for the repairs";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Scrub {
    /// Check at full speed, and wait until all damage found is repaired
    #[arg(long)]
    wait: bool,
}

#[derive(Default, Serialize)]
pub struct Findings {
    pub copies: u64,
    pub bytes: u64,
    pub damaged_copies: u64,
    /// On nodes that did not answer.
    pub skipped_copies: u64,
    pub rebuilt_nodes: Vec<String>,
    pub lost_blocks: u64,
    #[serde(flatten)]
    replicas: replicas::Findings,
}

impl Scrub {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let map = router.map();
        if !self.wait {
            try_join_all(
                map.shards
                    .iter()
                    .map(|shard| admin::answer(router.ask_shard(shard.id, StartScrub))),
            )
            .await?;
            join_all(
                map.awake_nodes()
                    .map(|node| router.ask_node(node, CheckDatabase { wait: false })),
            )
            .await;
            return output::line(
                "scrubbing in the background; `rdfs status` shows any damage that is found",
            );
        }

        let rebuilt_nodes = check_databases(&router).await;
        let mut findings = Findings {
            rebuilt_nodes,
            replicas: replicas::compare(&router).await,
            ..check_blocks(&router, true).await?
        };
        findings.lost_blocks = settle(&router, None, |_| None).await.0.blocks.lost;
        if globals.json {
            output::json(&findings)?
        } else {
            findings.print()?
        }
        if let Some(group) = findings.replicas.undecided_groups.first() {
            return Err(hinted(
                format_args!("the replicas of {group} differ, and no majority agrees"),
                "start any node that is down, and scrub again",
            ));
        }
        match findings.lost_blocks {
            0 => Ok(()),
            lost => Err(hinted(
                format_args!("{lost} blocks have no sound copy on a node that is up"),
                "run `rdfs fsck` to name the files",
            )),
        }
    }
}

impl Findings {
    fn print(&self) -> Result<()> {
        let Self {
            copies,
            damaged_copies,
            skipped_copies,
            ..
        } = self;
        output::line(format!(
            "checked {copies} copies ({}): {damaged_copies} were damaged",
            format_size(self.bytes)
        ))?;
        if *skipped_copies > 0 {
            output::warn(format!(
                "{skipped_copies} copies are on nodes that are down or asleep, and were not checked"
            ));
        }
        let replicas = &self.replicas;
        output::line(format!(
            "compared {} replicas of the metadata: {} differed",
            replicas.compared_replicas,
            replicas.differing_replicas.len()
        ))?;
        for replicas::Replica { group, node } in &replicas.differing_replicas {
            output::line(format!(
                "{node} is replacing its replica of {group} with the other nodes' version"
            ))?;
        }
        for group in &replicas.uncompared_groups {
            output::warn(format!(
                "the replicas of {group} were not compared: it has no leader, or its leader runs an rdfs that cannot compare them"
            ));
        }
        self.rebuilt_nodes.iter().try_for_each(|name| {
            output::line(format!(
                "{name} had a damaged database, which was set aside"
            ))
        })
    }
}

/// Has every node check its database. Returns those that found damage and have been rebuilt.
async fn check_databases(router: &Router) -> Vec<String> {
    let (before, map) = (gather(router).await, router.map());
    let is_up = |status: &Status, name: &str| {
        status
            .nodes
            .iter()
            .any(|node| node.name == name && node.answers())
    };
    let request = &Request::Node(NodeRequest::CheckDatabase(CheckDatabase { wait: true }));
    let nodes: Vec<&NodeInfo> = map
        .present_nodes()
        .filter(|node| is_up(&before, &node.name))
        .collect();
    let verdicts = join_all(
        nodes
            .iter()
            .map(|node| router.transport().call::<bool>(&node.address, request)),
    )
    .await;
    // A node that finds damage may stop before its answer is out.
    let unconfirmed: Vec<&NodeInfo> = nodes
        .into_iter()
        .zip(verdicts)
        .filter(|(_, verdict)| !matches!(verdict, Ok(Ok(true))))
        .map(|(node, _)| node)
        .collect();
    let is_rebuilt = |node: &NodeInfo| router.map().holder(node.disk).is_none();
    if !unconfirmed.is_empty() {
        let awaited = |status: &Status| {
            let away = unconfirmed
                .iter()
                .find(|node| !is_rebuilt(node) || !is_up(status, &node.name))?;
            Some(format!("{} is rebuilding its database", away.name))
        };
        settle(router, Some(Instant::now() + REBUILD_TIMEOUT), awaited).await;
    }
    for node in unconfirmed.iter().filter(|node| !is_rebuilt(node)) {
        output::warn(format!(
            "{} did not confirm that its database is undamaged; see its log",
            node.name
        ));
    }
    unconfirmed
        .into_iter()
        .filter(|node| is_rebuilt(node))
        .map(|node| node.name.clone())
        .collect()
}

/// Has every copy checked: its bytes if `deep`, and otherwise that it is there.
pub async fn check_blocks(router: &Router, deep: bool) -> Result<Findings> {
    let shared = std::cell::RefCell::new((Findings::default(), Progress::start()));
    let start = Instant::now();
    let walk = async |shard: ShardId| -> Result<()> {
        // A page may take long on slow disks, so only this first question has a time limit.
        admin::answer(router.ask_shard(shard, GetShardReport)).await?;
        let mut after = None;
        loop {
            let checked = router.ask_shard(shard, CheckBlocks { after, deep }).await?;
            let (findings, progress) = &mut *shared.borrow_mut();
            findings.copies += checked.copies;
            findings.bytes += checked.bytes;
            findings.damaged_copies += checked.damaged;
            findings.skipped_copies += checked.skipped;
            let rate = format_size((findings.bytes as f64 / start.elapsed().as_secs_f64()) as u64);
            progress.show(format!(
                "checked {}, {rate} a second",
                format_size(findings.bytes)
            ));
            after = checked.last;
            if after.is_none() {
                return Ok(());
            }
        }
    };
    try_join_all(router.map().shards.iter().map(|shard| walk(shard.id))).await?;
    Ok(shared.into_inner().0)
}
