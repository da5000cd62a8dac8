//! Sends a shard's table out for a backup.

use rdfs_common::level::Level;
use rdfs_common::transport::Stream;
use rdfs_common::wire::Refusal;
use rdfs_common::wire::admin::{SaveShard, SavedShard, TableChunk};
use serde::Serialize;
use tokio::time::timeout;

use crate::consensus::{Export, Exported};
use crate::local::reply::{FRAME_PATIENCE, send};
use crate::namespace::{Header, query};
use crate::policy::map::rejected;
use crate::shard::running::Shards;

pub const GO_ON: Result<(), Refusal> = Ok(());

pub async fn tell(stream: &mut Stream, frame: &(impl Serialize + Sync)) -> Result<(), Refusal> {
    match timeout(FRAME_PATIENCE, stream.send.frame(frame)).await {
        Ok(Ok(())) => Ok(()),
        _ => Err(Refusal::NotReady),
    }
}

/// Once it is confirmed, the table is read to its end whoever leads.
async fn send_table(
    stream: &mut Stream,
    (header, level): (Header, Level),
    mut export: Export,
) -> Result<(), Refusal> {
    tell(stream, &GO_ON).await?;
    loop {
        match export.part().await.map_err(rejected)? {
            Exported::Rows(rows) => tell(stream, &TableChunk::Rows(rows)).await?,
            Exported::End(end, digest) => {
                let saved = SavedShard {
                    shard: header.shard,
                    format: level.0,
                    end,
                    incarnation: header.incarnation,
                    inodes: header.inodes,
                    changed: header.changed,
                    digest,
                };
                return tell(stream, &TableChunk::End(saved)).await;
            }
        }
    }
}

pub async fn save_shard(shards: &Shards, SaveShard(shard): SaveShard, mut stream: Stream) {
    let opening = async {
        let service = shards.led(shard).await?;
        let leader = service.leader();
        leader.confirm().await?;
        let begin = || Ok::<_, Refusal>((leader.read(query::header)?, leader.group().export()));
        let (header, export) = service.mover().begin_backup(begin).await?;
        // Read after the export has begun, so that it is not below the level of any row.
        Ok(((header, leader.read(query::extras)?.level), export))
    };
    let (header, export) = match opening.await {
        Ok(opened) => opened,
        Err(refusal) => return send::<()>(stream, Err(refusal)).await,
    };
    if let Err(refusal) = send_table(&mut stream, header, export).await {
        tracing::warn!("a backup of shard {shard} was cut short: {refusal}");
        stream.send.abandon();
    }
}
