//! `rdfs trash`

mod contents;
mod restore;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use rdfs_common::inode::Kind;
use rdfs_common::router::Router;
use rdfs_common::units::{format_size, format_time};
use serde_json::json;

use self::contents::Item;
use crate::{Globals, admin, cluster_path, output};

const EXAMPLES: &str = "\
While the setting `trash.keep` is above 0s, a file that is removed, or replaced by a rename, stays in
the trash for that long. When space is short, the oldest go sooner.

Examples:
  rdfs config set trash.keep 7d
  rdfs trash list /home/ada
  rdfs trash restore /home/ada/thesis --since 1h
  rdfs trash empty";

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Trash {
    /// List what has been removed, the oldest first
    #[command(after_help = EXAMPLES)]
    List {
        /// Only what was at or below this path
        path: Option<PathBuf>,
    },
    /// Put back a removed file, or all that was removed from a tree
    #[command(after_help = EXAMPLES)]
    Restore(restore::Restore),
    /// Delete what is in the trash for good
    #[command(after_help = EXAMPLES)]
    Empty {
        /// Only what was at or below this path
        path: Option<PathBuf>,
    },
}

impl Trash {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = &admin::connect_at_level_2(&globals.config, "trash commands").await?;
        match self {
            Self::List { path } => list(
                router,
                &read(router, path.as_deref(), globals).await?,
                globals,
            ),
            Self::Restore(restore) => restore.run(router, globals).await,
            Self::Empty { path } => {
                empty(
                    router,
                    &read(router, path.as_deref(), globals).await?,
                    globals,
                )
                .await
            }
        }
    }
}

async fn read(router: &Router, below: Option<&Path>, globals: &Globals) -> Result<Vec<Item>> {
    let below = below.map(|path| cluster_path::of_entry(path, &globals.config));
    let below = below.transpose()?.unwrap_or("/".into());
    let mut items = contents::read(router).await?;
    items.retain(|item| item.path.starts_with(&below));
    Ok(items)
}

fn list(router: &Router, items: &[Item], globals: &Globals) -> Result<()> {
    let deleted = |item: &Item| format_time(item.trashed.id.deleted);
    if globals.json {
        let entry = |item: &Item| {
            json!({
                "path": item.path.to_string_lossy(),
                "deleted": deleted(item),
                "bytes": item.bytes(),
                "directory": item.attr.kind == Kind::Directory,
            })
        };
        return output::json(&json!({ "entries": Vec::from_iter(items.iter().map(entry)) }));
    }
    if items.is_empty() {
        return output::line(contents::why_empty(router));
    }
    let row = |item: &Item| match item.attr.kind {
        Kind::Directory => [
            deleted(item),
            "-".into(),
            format!("{}/", item.path.display()),
        ],
        _ => [
            deleted(item),
            format_size(item.bytes()),
            item.path.display().to_string(),
        ],
    };
    output::table(["DELETED", "SIZE", "PATH"], items.iter().map(row))
}

async fn empty(router: &Router, items: &[Item], globals: &Globals) -> Result<()> {
    let count = items.len();
    if count > 0 {
        let risk = format!("The {count} files and directories in the trash will be gone for good.");
        output::insist(&risk, globals.yes)?;
        contents::purge(router, items.iter()).await?;
    }
    if globals.json {
        return output::json(&json!({ "deleted": count }));
    }
    output::line(format!(
        "deleted {count} names from the trash; `rdfs wait` returns once their space is free"
    ))
}
