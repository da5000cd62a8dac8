//! `rdfs locate`

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Kind;
use rdfs_common::locate::{Run, runs_from};
use rdfs_common::router::Router;
use rdfs_common::tier::Tier;
use rdfs_common::units::format_size;
use rdfs_common::wire::GetTiering;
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
    /// A path under a local mount, or else from the file system's root
    path: PathBuf,
}

#[derive(Serialize)]
struct Report {
    path: String,
    ino: Ino,
    size: u64,
    shard: ShardId,
    tier: Tier,
    /// The number of copies that its blocks should have, unless they are erasure-coded.
    copies: usize,
    pinned: Option<Tier>,
    deadline_seconds: Option<f64>,
    blocks: Vec<Run>,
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
        let pinned = report
            .pinned
            .map(|pin| format!(", pinned {pin}"))
            .unwrap_or_default();
        output::line(format!(
            "{path}: shard {shard}, {size}, {tier}{pinned}, {} copies",
            report.copies
        ))?;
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
                run.code.unwrap_or("-".into()),
                run.nodes.join(","),
            ]
        });
        output::table(["OFFSET", "LENGTH", "BLOCK", "CODE", "NODES"], rows)
    }
}

async fn locate(router: &Router, path: &Path) -> Result<Report> {
    let attr = answer(router.resolve(path.as_os_str().as_bytes())).await?;
    let tiering = answer(router.ask_shard(attr.ino.shard(), GetTiering(attr.ino))).await?;
    let (mut blocks, mut next) = (Vec::new(), (attr.kind == Kind::File).then_some(0));
    while let Some(offset) = next {
        let runs;
        (runs, next) = answer(runs_from(router, attr.ino, offset, &tiering.voters)).await?;
        // A run that starts before `offset` was on the previous page.
        blocks.extend(runs.into_iter().filter(|run| run.offset >= offset));
    }
    Ok(Report {
        path: path.to_string_lossy().into(),
        ino: attr.ino,
        size: attr.size,
        shard: attr.ino.shard(),
        tier: tiering.tier,
        copies: tiering.copies,
        pinned: tiering.policy.pin,
        deadline_seconds: tiering
            .policy
            .deadline_micros
            .map(|micros| micros as f64 / 1e6),
        blocks,
    })
}
