//! Sends a shard's table out for a backup, and takes one in for a restore.

use rdfs_common::transport::Stream;
use rdfs_common::wire::Refusal;
use rdfs_common::wire::custody::{SaveShard, SavedShard, StageShard, TablePart};
use serde::Serialize;
use tokio::time::timeout;

use super::FRAME_PATIENCE;
use crate::consensus::restoration::Staging;
use crate::consensus::{Export, Exported};
use crate::namespace::{Header, query};
use crate::node::Node;
use crate::policy::map::rejected;
use crate::service::dispatch::send;
use crate::storage::data_dir::FORMAT;

const GO_ON: Result<(), Refusal> = Ok(());

async fn tell(stream: &mut Stream, frame: &(impl Serialize + Sync)) -> Result<(), Refusal> {
    match timeout(FRAME_PATIENCE, stream.send.frame(frame)).await {
        Ok(Ok(())) => Ok(()),
        _ => Err(Refusal::NotReady),
    }
}

/// Once it is confirmed, the table is read to its end whoever leads.
async fn send_table(
    stream: &mut Stream,
    header: Header,
    mut export: Export,
) -> Result<(), Refusal> {
    tell(stream, &GO_ON).await?;
    loop {
        match export.part().await.map_err(rejected)? {
            Exported::Rows(rows) => tell(stream, &TablePart::Rows(rows)).await?,
            Exported::End(end, digest) => {
                let saved = SavedShard {
                    shard: header.shard,
                    format: FORMAT,
                    end,
                    incarnation: header.incarnation,
                    inodes: header.inodes,
                    changed: header.changed,
                    digest,
                };
                return tell(stream, &TablePart::End(saved)).await;
            }
        }
    }
}

impl Node {
    pub(super) async fn save_shard(&self, SaveShard(shard): SaveShard, mut stream: Stream) {
        let opening = async {
            let tenure = self.tenure(shard).await?;
            tenure.confirm().await?;
            Ok((tenure.read(query::header)?, tenure.group.export()))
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

    pub(super) async fn stage_shard(&self, StageShard(saved): StageShard, mut stream: Stream) {
        let staged = self.take_table(saved, &mut stream).await;
        send(stream, staged).await;
    }

    async fn take_table(&self, saved: SavedShard, stream: &mut Stream) -> Result<(), Refusal> {
        if saved.format != FORMAT {
            return Err(rejected(format!(
                "the backup has records of format {}, and the node keeps format {FORMAT}",
                saved.format
            )));
        }
        if self
            .replica(saved.shard)
            .is_some_and(|replica| replica.group.has_majority())
        {
            return Err(rejected(format!("shard {} is alive", saved.shard)));
        }
        let _one_at_a_time =
            (self.staging.try_lock()).map_err(|_| rejected("another restore is under way"))?;
        self.ensure_no_order()?;
        let mut staging = Staging::begin(&self.database, saved)
            .await
            .map_err(rejected)?;
        tell(stream, &GO_ON).await?;
        loop {
            match timeout(FRAME_PATIENCE, stream.receive.frame()).await {
                Ok(Ok(TablePart::Rows(rows))) => staging.add(&rows).await.map_err(rejected)?,
                Ok(Ok(TablePart::End(_))) => break,
                _ => return Err(Refusal::Malformed),
            }
        }
        let is_whole = staging.finish().await.map_err(rejected)?;
        is_whole
            .then_some(())
            .ok_or_else(|| rejected("the rows did not arrive as they were saved"))
    }
}
