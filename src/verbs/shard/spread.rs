//! `rdfs shard spread`, and the spread directories in `rdfs shard list`.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, value_parser};
use rdfs_common::fat_btree::{DEFAULT_FAN_OUT, FAN_OUTS};
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Kind;
use rdfs_common::router::Router;
use rdfs_common::wire::{FsError, GetAttr, ListSpread, Placing, Refusal, SetPlacing};
use serde::Serialize;

use crate::admin::answer;
use crate::listing::{Entries, read_part, unless_gone};
use crate::{Globals, cluster_path, output};

/// No path of 4,096 bytes is deeper.
const MAX_DEPTH: usize = 2048;

#[derive(Args)]
pub struct Spread {
    /// A path under a local mount, or else from the file system's root
    path: PathBuf,
    /// Split a range of names once it has more entries than this
    #[arg(long, value_name = "N", default_value_t = DEFAULT_FAN_OUT,
          value_parser = value_parser!(u16).range(i64::from(*FAN_OUTS.start())..=i64::from(*FAN_OUTS.end())))]
    fan_out: u16,
    /// Also spread every directory that is made below it from now on
    #[arg(long)]
    inherit: bool,
}

#[derive(Serialize)]
pub struct Directory {
    /// `None` if it is being moved or removed.
    path: Option<String>,
    inode: Ino,
    shards: Vec<Share>,
}

#[derive(Serialize)]
struct Share {
    id: ShardId,
    entries: u64,
}

impl Spread {
    pub async fn run(self, router: &Router, globals: &Globals) -> Result<()> {
        let path = cluster_path::from_root(&self.path, &globals.config)?;
        let shown = path.display();
        self.spread(router, &path)
            .await
            .with_context(|| format!("cannot spread {shown}"))?;
        match globals.json {
            true => output::json(
                &serde_json::json!({ "path": shown.to_string(), "fan_out": self.fan_out, "inherit": self.inherit }),
            ),
            false => output::line(format!(
                "{shown} is spread; its entries move in the background, and `rdfs shard list` shows where"
            )),
        }
    }

    async fn spread(&self, router: &Router, path: &Path) -> Result<()> {
        let attr = answer(router.resolve(path.as_os_str().as_bytes())).await?;
        ensure!(attr.kind == Kind::Directory, "it is not a directory");
        if attr.spread.is_some() {
            bail!("it is already spread");
        }
        let placing = Placing::Spread {
            fan_out: self.fan_out,
            is_inherited: self.inherit,
        };
        match answer(router.ask_shard(
            attr.ino.shard(),
            SetPlacing {
                directory: attr.ino,
                placing,
            },
        ))
        .await
        {
            // An earlier try of this request succeeded, but its answer was lost.
            Err(error) if error.downcast_ref() == Some(&Refusal::Fs(FsError::Spread)) => Ok(()),
            result => result,
        }
    }
}

pub async fn list(router: &Router, shards: Vec<ShardId>) -> Result<Vec<Directory>> {
    let (mut directories, mut names) = (Vec::new(), HashMap::new());
    for shard in shards {
        let mut from = Some(Ino(0));
        while let Some(after) = from {
            let some = answer(router.ask_shard(shard, ListSpread { after })).await?;
            from = some.last().copied();
            for inode in some {
                let (path, shards) = (
                    path_of(router, inode, &mut names).await?,
                    shares(router, inode).await?,
                );
                directories.push(Directory {
                    path,
                    inode,
                    shards,
                });
            }
        }
    }
    directories.sort_by(|one, other| one.path.cmp(&other.path));
    Ok(directories)
}

async fn shares(router: &Router, directory: Ino) -> Result<Vec<Share>> {
    let Some(own) = read_part(router, directory).await? else {
        return Ok(Vec::new());
    };
    let mut shares = vec![Share {
        id: directory.shard(),
        entries: own.entries,
    }];
    for part in own.others {
        shares.extend(read_part(router, part).await?.map(|report| Share {
            id: part.shard(),
            entries: report.entries,
        }));
    }
    shares.sort_by_key(|share| share.id);
    Ok(shares)
}

/// An inode does not store its name, so each parent is listed. `names` caches what that finds.
async fn path_of(
    router: &Router,
    mut ino: Ino,
    names: &mut HashMap<Ino, String>,
) -> Result<Option<String>> {
    let mut path = String::new();
    for _ in 0..MAX_DEPTH {
        if ino == Ino::ROOT {
            return Ok(Some(if path.is_empty() { "/".into() } else { path }));
        }
        let Some(held) =
            unless_gone(router.ask_shard(ino.shard(), GetAttr { caller: None, ino })).await?
        else {
            break;
        };
        let mut entries = Entries::of(held.attr.parent);
        while !names.contains_key(&ino)
            && let Some(some) = entries.next(router).await?
        {
            let directories = some
                .iter()
                .filter(|listed| listed.entry.kind == Kind::Directory);
            names.extend(directories.map(|listed| {
                (
                    listed.entry.ino,
                    String::from_utf8_lossy(&listed.name).into(),
                )
            }));
        }
        let Some(name) = names.get(&ino) else { break };
        (path, ino) = (format!("/{name}{path}"), held.attr.parent);
    }
    Ok(None)
}

pub fn print(directories: &[Directory]) -> Result<()> {
    if directories.is_empty() {
        return Ok(());
    }
    output::line("")?;
    let rows = directories.iter().flat_map(|directory| {
        let path = directory
            .path
            .clone()
            .unwrap_or_else(|| format!("inode {}", directory.inode));
        directory.shards.iter().map(move |share| {
            [
                path.clone(),
                share.id.to_string(),
                share.entries.to_string(),
            ]
        })
    });
    output::table(["SPREAD", "SHARD", "ENTRIES"], rows)
}
