//! What a shard asks of a node that holds its blocks: to send them on, and to check them.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use rdfs_common::block::{self, Outcome, PutStream};
use rdfs_common::identity::Identity;
use rdfs_common::ids::BlockId;
use rdfs_common::level::Level;
use rdfs_common::transport::Transport;
use rdfs_common::wire::Refusal;
use tokio::time::timeout;

use super::context::Local;
use crate::peer_wire::{CheckCopies, ReadLabels, SendCopies, Sent};
use crate::storage::blocks::{BlockStore, ReadError};

const LOAD_TIMEOUT: Duration = Duration::from_secs(30);

/// Whether each copy is sound.
pub async fn check_copies(
    local: &Local,
    CheckCopies { disk, blocks, deep }: CheckCopies,
) -> Result<Vec<bool>, Refusal> {
    let is_sound = move |store: &BlockStore, block: BlockId| match deep {
        true => store
            .verify(block)
            .inspect_err(|error| complain(block, error))
            .is_ok(),
        false => store.has(block),
    };
    local
        .on_disk(disk, move |store| {
            blocks.iter().map(|block| is_sound(store, *block)).collect()
        })
        .await
}

pub async fn read_labels(
    local: &Local,
    ReadLabels { disk, blocks }: ReadLabels,
) -> Result<Vec<Bytes>, Refusal> {
    let read = move |store: &BlockStore| blocks.iter().map(|block| store.label(*block)).collect();
    local.on_disk(disk, read).await
}

/// Streams blocks to another node, without waiting for one to be synced before the next.
pub async fn send_copies(
    local: &Local,
    identity: &Identity,
    SendCopies {
        from,
        to,
        generation,
        blocks,
        connection_per_block,
    }: SendCopies,
) -> Result<Vec<Sent>, Refusal> {
    let map = local.map();
    let receiver = map.holder(to).ok_or(Refusal::NotReady)?;
    let _slot = local
        .throttle()
        .stream(to, map.settings.repair_streams())
        .await;
    let has_labels = map.settings.level() >= Level::TWO;
    let transport = local.router().transport();
    let mut stream = PutStream::open_for(transport, &receiver.address, has_labels).await;
    let (mut fates, mut outcomes) = (HashMap::new(), Vec::new());
    for &block in &blocks {
        if stream.is_broken() {
            break;
        }
        let Ok(loaded) = timeout(
            LOAD_TIMEOUT,
            local.on_disk(from, move |store| store.load_labelled(block)),
        )
        .await
        else {
            // A disk that hangs must not hold up the shard's other repairs.
            local.store().note_failure();
            break;
        };
        match loaded? {
            Ok((sealed, label)) => {
                local
                    .throttle()
                    .admit(sealed.data.len(), local.map().settings.repair_rate())
                    .await;
                if connection_per_block {
                    let transport = Transport::client(identity).map_err(|_| Refusal::NotReady)?;
                    let results = block::put_labelled(
                        &transport,
                        &sealed,
                        label,
                        generation,
                        &[(to, receiver.address.clone())],
                    )
                    .await;
                    outcomes.push(Outcome { id: block, results });
                } else {
                    stream.label_next(label);
                    outcomes.extend(stream.send(&sealed, generation, &[to]).await);
                }
            }
            Err(error) => {
                complain(block, &error);
                fates.insert(block, Sent::SourceDamaged);
            }
        }
    }
    outcomes.extend(stream.finish().await);
    let stored = outcomes
        .iter()
        .filter(|outcome| outcome.results == [(to, Ok(()))]);
    fates.extend(stored.map(|outcome| (outcome.id, Sent::Stored)));
    Ok(blocks
        .iter()
        .map(|block| fates.get(block).copied().unwrap_or(Sent::Failed))
        .collect())
}

/// A missing file is not worth a warning: its block may have been deleted just now.
fn complain(block: BlockId, error: &ReadError) {
    if !matches!(error, ReadError::Missing) {
        tracing::warn!(%block, "a copy on this node is unsound: {error}");
    }
}
