//! `rdfs backup inspect`

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use rdfs_common::identity::register::format_time;
use rdfs_common::wire::admin::archive::{self, Contents};
use serde_json::json;

use crate::output::age;
use crate::{Globals, output};

#[derive(Args)]
#[command(after_help = "It reads every byte, and needs no cluster.")]
pub struct Inspect {
    /// A file written by `rdfs backup save`
    file: PathBuf,
}

impl Inspect {
    pub fn run(self, globals: &Globals) -> Result<()> {
        show(&open(&self.file)?.1, globals)
    }
}

/// The file stays open, so that what is read later is what was checked.
pub fn open(path: &Path) -> Result<(File, Contents)> {
    let cannot_use = || format!("cannot use {}", path.display());
    let file = File::open(path).with_context(cannot_use)?;
    let contents = archive::verify(BufReader::new(&file)).with_context(cannot_use)?;
    Ok((file, contents))
}

pub fn show(Contents { head, shards }: &Contents, globals: &Globals) -> Result<()> {
    let cluster = format!("{:032x}", u128::from_be_bytes(head.cluster_id));
    let nodes: Vec<_> = head.map.present_nodes().map(|node| &*node.name).collect();
    let taken = format_time(head.taken);
    if globals.json {
        let shards = shards.iter().map(|saved| {
            json!({
                "id": saved.shard,
                "inodes": saved.inodes,
                "incarnation": saved.incarnation,
                "changed": format_time(saved.changed),
            })
        });
        let shards: Vec<_> = shards.collect();
        return output::json(
            &json!({ "cluster": cluster, "taken": taken, "nodes": nodes, "shards": shards }),
        );
    }
    output::line(format!(
        "a sound backup of cluster {cluster} ({})",
        nodes.join(", ")
    ))?;
    output::line(format!("taken at {taken}, {}", age(Some(head.taken))))?;
    let rows = (shards.iter()).map(|saved| {
        [
            saved.shard.to_string(),
            saved.inodes.to_string(),
            format_time(saved.changed),
        ]
    });
    output::table(["SHARD", "INODES", "LAST CHANGE"], rows)
}
