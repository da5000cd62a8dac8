//! `rdfs shard`

mod spread;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Subcommand;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Kind;
use rdfs_common::map::{ClusterMap, Partition, PartitionRule};
use rdfs_common::partition::normalize_path;
use rdfs_common::router::Router;
use rdfs_common::spelling::suggest;
use rdfs_common::status::gather;
use rdfs_common::wire::{FsError, Placing, Refusal, SetPartition, SetPlacing};
use serde::Serialize;

use super::status::print_shards;
use crate::admin::{self, answer};
use crate::{Globals, cluster_path, output};

const EXAMPLES: &str = "\
Examples:
  rdfs shard list
  rdfs shard assign /projects/render n2
  rdfs shard scatter /home
  rdfs shard spread /datasets/images";

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Shard {
    /// Show the shards, the rules made by `assign` and `scatter`, and the spread directories
    #[command(after_help = EXAMPLES)]
    List,
    /// Put a directory in a node's shard; if it exists, only new files and directories go there
    #[command(after_help = EXAMPLES)]
    Assign {
        /// A path under a local mount, or else from the file system's root. It need not exist yet
        path: PathBuf,
        /// The shard's home node, as shown by `rdfs shard list`
        node: String,
    },
    /// Distribute a directory's new subdirectories over all shards, round-robin
    #[command(after_help = EXAMPLES)]
    Scatter {
        /// A path under a local mount, or else from the file system's root. It need not exist yet
        path: PathBuf,
    },
    /// Split one huge directory over all shards, by ranges of names
    #[command(after_help = EXAMPLES)]
    Spread(spread::Spread),
}

#[derive(Serialize)]
struct Row {
    path: String,
    rule: &'static str,
    shard: Option<ShardId>,
}

impl From<&Partition> for Row {
    fn from(partition: &Partition) -> Self {
        let (rule, shard) = match partition.rule {
            PartitionRule::Assign(shard) => ("assign", Some(shard)),
            PartitionRule::Scatter => ("scatter", None),
        };
        let path = partition.path.clone();
        Self { path, rule, shard }
    }
}

impl Shard {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let (path, rule) = match self {
            Self::List => return list(&router, globals.json).await,
            Self::Spread(spread) => return spread.run(&router, globals).await,
            Self::Assign { path, node } => {
                (path, PartitionRule::Assign(shard_of(&router.map(), &node)?))
            }
            Self::Scatter { path } => (path, PartitionRule::Scatter),
        };
        let path = table_path(&cluster_path::from_root(&path, &globals.config)?)?;
        let partition = Partition { path, rule };
        let existing = (apply(&router, &partition).await)
            .with_context(|| format!("cannot set a rule for {}", partition.path))?;
        if globals.json {
            output::json(&Row::from(&partition))
        } else {
            output::line(effect(&partition, existing))
        }
    }
}

async fn list(router: &Router, json: bool) -> Result<()> {
    let shards = gather(router).await.shards;
    let rows: Vec<Row> = router.map().partitions.iter().map(Row::from).collect();
    // A shard with no leader cannot say, and the table shows that it has none.
    let answering = shards
        .iter()
        .filter(|shard| shard.leader.is_some())
        .map(|shard| shard.id);
    let spread = spread::list(router, answering.collect()).await;
    let spread = spread.unwrap_or_else(|error| {
        output::warn(format!("cannot list the spread directories: {error}"));
        Vec::new()
    });
    if json {
        return output::json(
            &serde_json::json!({ "shards": shards, "partitions": rows, "spread": spread }),
        );
    }
    print_shards(&shards)?;
    spread::print(&spread)?;
    if rows.is_empty() {
        return Ok(());
    }
    output::line("")?;
    let rows = rows.into_iter().map(|Row { path, rule, shard }| {
        let shard = shard.map_or("all".into(), |shard| shard.to_string());
        [path, rule.into(), shard]
    });
    output::table(["PATH", "RULE", "SHARD"], rows)
}

fn shard_of(map: &ClusterMap, name: &str) -> Result<ShardId> {
    let Some(node) = map.node_named(name) else {
        let names = map.present_nodes().map(|node| &*node.name);
        bail!("there is no node {name}; {}", suggest(name, names));
    };
    let shard = map.shards.iter().find(|shard| shard.home == node.id);
    Ok((shard.with_context(|| format!("{name} is not the home node of any shard"))?).id)
}

fn table_path(path: &Path) -> Result<String> {
    let text = (path.to_str()).with_context(|| {
        format!(
            "{}: a path in a partition rule must be UTF-8",
            path.display()
        )
    })?;
    normalize_path(text).context(text.to_owned())
}

/// Returns the directory, if it exists already. The rule in the map applies only when its path is
/// created, so an existing directory is changed directly.
async fn apply(router: &Router, partition: &Partition) -> Result<Option<Ino>> {
    let existing = match answer(router.resolve(partition.path.as_bytes())).await {
        Ok(attr) if attr.spread.is_some() => {
            bail!("it is spread over all shards, so its files are placed by name")
        }
        Ok(attr) if attr.kind == Kind::Directory => Some(attr.ino),
        Ok(_) => bail!("it exists and is not a directory"),
        Err(error) if error.downcast_ref() == Some(&Refusal::Fs(FsError::NotFound)) => None,
        Err(error) => return Err(error),
    };
    answer(router.ask_map(SetPartition(partition.clone()))).await?;
    // A mount that holds a claim on the parent does not know the new rule. This lookup recalls the
    // claim.
    let _ = answer(router.resolve(partition.path.as_bytes())).await;
    if let Some(directory) = existing {
        let placing = match partition.rule {
            PartitionRule::Scatter => Placing::Scatter,
            PartitionRule::Assign(shard) if shard == directory.shard() => Placing::Here,
            PartitionRule::Assign(shard) => Placing::Shard(shard),
        };
        answer(router.ask_shard(directory.shard(), SetPlacing { directory, placing })).await?;
    }
    Ok(existing)
}

fn effect(Partition { path, rule }: &Partition, existing: Option<Ino>) -> String {
    const STAYS: &str = "existing files stay where they are";
    match (rule, existing) {
        (PartitionRule::Assign(shard), None) => {
            format!("{path} goes to shard {shard} when it is created")
        }
        (PartitionRule::Assign(shard), Some(_)) => {
            format!("new files and directories in {path} go to shard {shard}; {STAYS}")
        }
        (PartitionRule::Scatter, None) => {
            format!(
                "once {path} is created, its subdirectories will be distributed over all shards"
            )
        }
        (PartitionRule::Scatter, Some(_)) => {
            format!("new subdirectories of {path} will be distributed over all shards; {STAYS}")
        }
    }
}
