//! `rdfs backup restore`

use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result};
use clap::Args;
use futures_util::future::join_all;
use rdfs_common::map::NodeInfo;
use rdfs_common::router::Router;
use rdfs_common::transport::Transport;
use rdfs_common::wire;
use rdfs_common::wire::admin::archive::{Contents, Reader};
use rdfs_common::wire::admin::{SavedShard, StageShard, TableChunk};
use rdfs_common::wire::{GetMap, Refusal};
use rdfs_node::policy::recovery::{self, Plan, Source, Survivors};
use rdfs_node::policy::restore;

use super::inspect;
use crate::output::age;
use crate::progress::Progress;
use crate::verbs::recover::steps::{self, explain};
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
Start every surviving node first. One that has lost its database needs `rdfs backup prepare` before
it starts. Shards that are alive are not touched, and a surviving replica is used if it is newer than
the backup. It shows the plan and asks before it acts. Afterwards, run `rdfs fsck`: the restored
shards delete no blocks until then.

Examples:
  rdfs backup restore /srv/backups/rdfs-monday
  rdfs backup restore /srv/backups/rdfs-monday --lost n2,n3";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Restore {
    /// A file written by `rdfs backup save`
    file: PathBuf,
    /// The nodes that will never return; they are removed from the cluster
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    lost: Vec<String>,
}

impl Restore {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let (file, backup) = inspect::open(&self.file)?;
        let (config, identity) = admin::load(&globals.config)?;
        let head = &backup.head;
        restore::check_cluster(head, identity.cluster_id())
            .with_context(|| format!("cannot use {}", self.file.display()))?;
        // Perhaps no node has a map, so the search for nodes starts from the backup's.
        let router = Router::new(Transport::client(&identity)?, head.map.clone());
        let seeds = (config.nodes.iter()).map(|seed| router.ask_address(seed, GetMap));
        let maps = join_all(seeds).await;
        let newest = recovery::newest_map(&head.map, maps.iter().flatten()).map_err(explain)?;
        router.offer_map(newest.clone());

        let make_plan = |survivors: &Survivors| {
            restore::plan(survivors, &backup, SystemTime::now()).map_err(explain)
        };
        let survivors = steps::find_survivors(&router, &self.lost).await?;
        let shown = make_plan(&survivors)?;
        let has_newest_map = survivors.map().version == head.map.version;
        let used = steps::Backup {
            head,
            has_newest_map,
        };
        steps::show(&shown, Some(used))?;
        let age = age(Some(head.taken));
        let risk = format!("The backup was taken {age}. Every later change to these will be lost");
        steps::confirm(&risk, &self.lost, globals)?;

        stage(&router, &file, &backup, &shown).await?;
        let plan = make_plan(&steps::find_survivors(&router, &self.lost).await?)?;
        steps::carry_out(&router, &shown, plan).await?;
        if has_newest_map && shown.map_node().is_some() {
            output::warn(
                "any credential that was revoked after the backup is valid again: check `rdfs credential list`",
            );
        }
        output::line("restored; run `rdfs fsck` to see what is missing, and to let deletion resume")
    }
}

/// Sends each table to the node that will restore it. This changes nothing yet.
async fn stage(router: &Router, mut file: &File, backup: &Contents, plan: &Plan) -> Result<()> {
    file.rewind()?;
    let (mut reader, _) = Reader::start(BufReader::new(file))?;
    let (mut progress, mut unread) = (Progress::start(), backup.shards.iter());
    for takeover in &plan.takeovers {
        let Some((node, saved)) = plan.map.node(takeover.node).zip(takeover.source.table()) else {
            continue;
        };
        // The plan and the file list the shards in the same order.
        let is_in_file = matches!(takeover.source, Source::Backup(_));
        while is_in_file && unread.next().is_some_and(|other| *other != saved) {
            while let TableChunk::Rows(_) = reader.part()? {}
        }
        let next_frame = || {
            progress.show(format!("sending shard {} to {}", saved.shard, node.name));
            Ok(if is_in_file {
                reader.part()?
            } else {
                TableChunk::End(saved)
            })
        };
        (send_table(router, node, saved, next_frame).await)
            .with_context(|| format!("cannot send shard {} to {}", saved.shard, node.name))?;
    }
    Ok(())
}

async fn send_table(
    router: &Router,
    node: &NodeInfo,
    saved: SavedShard,
    mut next: impl FnMut() -> Result<TableChunk>,
) -> Result<()> {
    let ((), mut stream) =
        wire::admin::begin(router.transport(), &node.address, StageShard(saved)).await??;
    loop {
        let frame = next()?;
        // If the node stops reading, its reply says why.
        if stream.send.frame(&frame).await.is_err() || matches!(frame, TableChunk::End(_)) {
            return Ok(stream.receive.frame::<Result<(), Refusal>>().await??);
        }
    }
}
