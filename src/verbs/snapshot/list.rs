//! `rdfs snapshot list`

use std::collections::BTreeMap;

use anyhow::Result;
use futures_util::future::join_all;
use rdfs_common::router::Router;
use rdfs_common::status::{SnapshotStatus, SnapshotsStatus};
use rdfs_common::units::format_size;
use rdfs_common::wire::GetSnapshotSpace;

use super::catalog;
use crate::admin::answer;
use crate::{Globals, output};

pub async fn run(router: &Router, globals: &Globals) -> Result<()> {
    let (catalog, map, mut spaces) = (catalog::read(router).await?, router.map(), BTreeMap::new());
    let asks = (map.shards.iter()).map(|it| answer(router.ask_shard(it.id, GetSnapshotSpace)));
    for (shard, reply) in map.shards.iter().zip(join_all(asks).await) {
        match reply {
            Ok(space) => drop(spaces.insert(shard.id, space)),
            Err(error) => output::warn(format!("shard {} is not counted: {error}", shard.id)),
        }
    }
    let status = SnapshotsStatus::new(&map, &catalog.snapshots, &spaces);
    if globals.json {
        return output::json(&status);
    }
    if status.snapshots.is_empty() {
        return output::line("there are no snapshots; take one with `rdfs snapshot create NAME`");
    }
    let row = |it: &SnapshotStatus| {
        let note = match it.complete {
            true => "",
            false => "lost some of its files in a recovery",
        };
        let held = format_size(it.held_bytes);
        [it.name.clone(), it.created.clone(), held, note.into()]
    };
    let headings = ["NAME", "CREATED", "HOLDS ALONE", ""];
    output::table(headings, status.snapshots.iter().map(row))?;
    output::line(format!(
        "together they hold {} that no live file has",
        format_size(status.held_bytes)
    ))
}
