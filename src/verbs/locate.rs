//! `rdfs locate`

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use rdfs_common::ids::{DiskId, Ino, ShardId};
use rdfs_common::inode::{Kind, Location};
use rdfs_common::router::Router;
use rdfs_common::units::format_size;
use rdfs_common::wire::{GetShardReport, ReadExtents};
use serde::Serialize;

use crate::admin::{self, answer};
use crate::{Globals, cluster_path, output};

const EXAMPLES: &str = "\
Examples:
  rdfs locate /projects/film.mkv
  rdfs locate /mnt/rdfs/projects/film.mkv --json";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Locate {
    /// From the file system's root, or under a local mount
    path: PathBuf,
}

#[derive(Serialize)]
struct Report {
    path: String,
    ino: Ino,
    size: u64,
    shard: ShardId,
    tier: &'static str,
    blocks: Vec<Run>,
}

/// A run of the file's bytes that lies in one block.
#[derive(Serialize)]
struct Run {
    offset: u64,
    length: u32,
    block: String,
    code: Option<String>,
    nodes: Vec<String>,
    /// Kept in the shard itself, so `nodes` are the shard's voters.
    inline: bool,
}

impl Locate {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let path = cluster_path::from_root(&self.path, &globals.config)?;
        let report = (locate(&router, &path).await)
            .with_context(|| format!("cannot locate {}", path.display()))?;
        if globals.json {
            return output::json(&report);
        }
        let Report {
            path, shard, tier, ..
        } = &report;
        let size = format_size(report.size);
        output::line(format!("{path}: shard {shard}, {size}, {tier}"))?;
        if report.blocks.is_empty() {
            return Ok(());
        }
        let rows = report.blocks.into_iter().map(|run| {
            let block = if run.inline {
                "inline".into()
            } else {
                run.block
            };
            [
                run.offset.to_string(),
                run.length.to_string(),
                block,
                run.nodes.join(","),
            ]
        });
        output::table(["OFFSET", "LENGTH", "BLOCK", "NODES"], rows)
    }
}

async fn locate(router: &Router, path: &Path) -> Result<Report> {
    let attr = answer(router.resolve(path.as_os_str().as_bytes())).await?;
    Ok(Report {
        path: path.to_string_lossy().into(),
        ino: attr.ino,
        size: attr.size,
        shard: attr.ino.shard(),
        tier: "warm",
        blocks: match attr.kind {
            Kind::File => runs(router, attr.ino).await?,
            _ => Vec::new(),
        },
    })
}

async fn runs(router: &Router, ino: Ino) -> Result<Vec<Run>> {
    let (map, shard) = (router.map(), ino.shard());
    let name = |disk: DiskId| map.holder(disk).map(|node| node.name.clone());
    let voters = answer(router.ask_shard(shard, GetShardReport))
        .await?
        .voters;
    let (mut runs, mut offset) = (Vec::new(), 0);
    while offset < u64::MAX {
        let caller = None;
        let page = answer(router.ask_shard(
            shard,
            ReadExtents {
                caller,
                ino,
                offset,
            },
        ))
        .await?;
        ensure!(
            page.end > offset,
            "shard {shard} sent an empty page of extents"
        );
        let blocks: HashMap<_, _> = page.blocks.iter().map(|block| (block.id, block)).collect();
        // An extent that reaches back was on the page before.
        for extent in page.extents.iter().filter(|extent| extent.offset >= offset) {
            let location = blocks.get(&extent.block).map(|block| &block.location);
            let disks = match location {
                Some(Location::Inline { .. }) => voters.clone(),
                Some(Location::Copies(copies)) => copies.iter().map(|copy| copy.disk).collect(),
                None => Vec::new(),
            };
            runs.push(Run {
                offset: extent.offset,
                length: extent.length,
                block: extent.block.to_string(),
                code: None,
                nodes: disks.into_iter().filter_map(name).collect(),
                inline: matches!(location, Some(Location::Inline { .. })),
            });
        }
        offset = page.end;
    }
    Ok(runs)
}
