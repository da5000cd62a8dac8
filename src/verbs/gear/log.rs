//! `rdfs gear log`

use std::collections::BTreeMap;

use anyhow::Result;
use rdfs_common::ids::{DiskId, ShardId};
use rdfs_common::router::Router;
use rdfs_common::units::format_size;
use rdfs_common::wire::{GearRecord, ReadGearLog};
use serde::Serialize;

use crate::{Globals, admin, output};

#[derive(Serialize)]
struct Record {
    shard: ShardId,
    block: String,
    length: u32,
    stand_in: Option<String>,
    intended: String,
}

pub async fn run(router: &Router, globals: &Globals) -> Result<()> {
    let map = router.map();
    let name = |disk: DiskId| {
        map.node(disk.node())
            .map_or_else(|| format!("#{}", disk.node()), |node| node.name.clone())
    };
    let mut records = Vec::new();
    for shard in map.shards.iter().map(|shard| shard.id) {
        let mut after = None;
        loop {
            let page = admin::answer(router.ask_shard(shard, ReadGearLog { after })).await?;
            let Some(last) = page.last() else { break };
            after = Some((last.offload.intended, last.block));
            records.extend(page.into_iter().map(
                |GearRecord {
                     block,
                     length,
                     offload,
                 }| Record {
                    shard,
                    block: block.to_string(),
                    length,
                    stand_in: offload.stand_in.map(name),
                    intended: name(offload.intended),
                },
            ));
        }
    }
    if globals.json {
        return output::json(&serde_json::json!({ "records": records }));
    }
    if records.is_empty() {
        return output::line(
            "the gear log is empty: no blocks are waiting to be copied to sleeping nodes",
        );
    }
    let mut totals: BTreeMap<(&str, ShardId), (u64, u64)> = BTreeMap::new();
    for record in &records {
        let (blocks, bytes) = totals.entry((&record.intended, record.shard)).or_default();
        (*blocks, *bytes) = (*blocks + 1, *bytes + u64::from(record.length));
    }
    let rows = totals.into_iter().map(|((node, shard), (blocks, bytes))| {
        [
            node.into(),
            shard.to_string(),
            blocks.to_string(),
            format_size(bytes),
        ]
    });
    output::table(["FOR NODE", "SHARD", "BLOCKS", "SIZE"], rows)
}
