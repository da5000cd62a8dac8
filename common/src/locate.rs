//! Which nodes hold a file's bytes, for operators and job schedulers.

use std::collections::HashMap;

use serde::Serialize;

use crate::ids::{DiskId, Ino};
use crate::inode::{Block, Location};
use crate::router::Router;
use crate::wire::{ReadExtents, Refusal};

/// A run of the file's bytes that lies in one block.
#[derive(Serialize)]
pub struct Run {
    pub offset: u64,
    pub length: u32,
    pub block: String,
    pub code: Option<String>,
    /// For a coded block, in the order of its fragments.
    pub nodes: Vec<String>,
    /// Kept in the shard itself, so `nodes` are the shard's voters.
    pub inline: bool,
}

/// The next few runs that end after `offset`, and the offset of the next page, if there is one.
pub async fn runs_from(
    router: &Router,
    ino: Ino,
    offset: u64,
    voters: &[DiskId],
) -> Result<(Vec<Run>, Option<u64>), Refusal> {
    let page = router
        .ask_shard(
            ino.shard(),
            ReadExtents {
                caller: None,
                ino,
                offset,
            },
        )
        .await?;
    if page.end <= offset {
        return Err(Refusal::Malformed);
    }
    let map = router.map();
    let name = |disk: DiskId| map.holder(disk).map(|node| node.name.clone());
    let blocks: HashMap<_, &Block> = page.blocks.iter().map(|block| (block.id, block)).collect();
    let runs = page.extents.iter().filter_map(|extent| {
        let block = blocks.get(&extent.block)?;
        let inline = matches!(block.location, Location::Inline { .. });
        let disks = match inline {
            true => voters.to_vec(),
            false => block.files().iter().map(|(_, copy)| copy.disk).collect(),
        };
        Some(Run {
            offset: extent.offset,
            length: extent.length,
            block: extent.block.to_string(),
            code: block.stripe().map(|stripe| stripe.code.to_string()),
            nodes: disks.into_iter().filter_map(name).collect(),
            inline,
        })
    });
    Ok((runs.collect(), (page.end < u64::MAX).then_some(page.end)))
}
