//! Deletes copies on their shard's word, unless the shard has taken that back.
//!
//! An order may come late: from a deposed leader, or out of a slow disk's queue. A copy that was
//! stored again has a later generation. One that was adopted has not, so its shard first cancels all
//! earlier orders.

use std::fmt::Display;
use std::sync::Arc;

use parking_lot::RwLock;
use rdfs_common::ids::ShardId;
use rdfs_common::wire::Refusal;

use super::context::Local;
use crate::peer_wire::{CancelDrops, DatedDrop, DropCopies};
use crate::storage::blocks::BlockStore;
use crate::storage::database::Database;

pub struct Drops {
    local: Arc<Local>,
    /// Shared from the look at an order's date until its file is gone.
    deleting: Arc<RwLock<()>>,
}

fn record(shard: ShardId) -> String {
    format!("drops of shard {shard} cancelled before")
}

fn cancelled_before(database: &Database, shard: ShardId) -> Result<u64, Refusal> {
    let stored = database.get_record(&record(shard)).map_err(refuse)?;
    Ok(stored.unwrap_or_default())
}

fn refuse(error: impl Display) -> Refusal {
    tracing::warn!(%error, "cannot delete a block, or cancel its deletion");
    Refusal::NotReady
}

impl Drops {
    pub fn new(local: Arc<Local>) -> Self {
        Self {
            local,
            deleting: Arc::default(),
        }
    }

    /// For a leader of release 1, whose orders can only be dated as they arrive.
    pub async fn obey_undated(&self, order: DropCopies) -> Result<(), Refusal> {
        let issued = match order.blocks.first() {
            Some((block, _)) => cancelled_before(self.local.database(), block.shard)?,
            None => {
                self.local.store().request_sweep();
                0
            }
        };
        let is_done = self.obey(DatedDrop { order, issued }).await?;
        is_done.then_some(()).ok_or(Refusal::NotReady)
    }

    pub async fn obey(&self, DatedDrop { order, issued }: DatedDrop) -> Result<bool, Refusal> {
        let (database, deleting) = (self.local.database().clone(), self.deleting.clone());
        let delete = move |store: &BlockStore| {
            for (block, generation) in order.blocks {
                let _deleting = deleting.read();
                if issued < cancelled_before(&database, block.shard)? {
                    return Ok(false);
                }
                store.remove(block, generation).map_err(refuse)?;
            }
            Ok(true)
        };
        self.local.on_disk(order.disk, delete).await?
    }

    pub async fn cancel(&self, call: CancelDrops) -> Result<(), Refusal> {
        let (database, deleting) = (self.local.database().clone(), self.deleting.clone());
        let cancel = move |_: &BlockStore| {
            let _alone = deleting.write();
            let before = call.before.max(cancelled_before(&database, call.shard)?);
            (database.put_record(&record(call.shard), &before)).map_err(refuse)
        };
        self.local.on_disk(call.disk, cancel).await?
    }
}
