//! The gear log: copies that sleepers are owed. A record is made with its block and goes with it,
//! so a block that is deleted before its node wakes is never sent.

use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::wire::{GearRecord, Offload};

use super::state::State;
use super::{keys, query};
use crate::table::TableError;

impl State<'_> {
    pub fn log_offloads(&mut self, block: BlockId, offloads: &[Offload]) -> Result<(), TableError> {
        if offloads.is_empty() {
            return Ok(());
        }
        let Some(mut stored) = query::block(self.view(), block)? else {
            return Ok(());
        };
        for &offload in offloads {
            if !stored.owed_to.contains(&offload.intended) {
                stored.owed_to.push(offload.intended);
                self.header.offloaded += 1;
                self.put(
                    keys::gear_record(offload.intended, block),
                    &GearRecord {
                        block,
                        length: stored.block.length,
                        offload,
                    },
                )?;
            }
        }
        self.put(keys::blocks().block(block), &stored)
    }

    /// For a record whose block is going.
    pub fn unlog(&mut self, block: BlockId, intended: DiskId) -> Result<(), TableError> {
        self.header.offloaded = self.header.offloaded.saturating_sub(1);
        self.delete(keys::gear_record(intended, block))
    }

    /// The disk has its copy, or will never get one. In that case the stand-in's stays.
    pub fn settle_offload(&mut self, block: BlockId, intended: DiskId) -> Result<(), TableError> {
        let Some(mut stored) =
            query::block(self.view(), block)?.filter(|stored| stored.owed_to.contains(&intended))
        else {
            return Ok(());
        };
        stored.owed_to.retain(|disk| *disk != intended);
        self.unlog(block, intended)?;
        self.put(keys::blocks().block(block), &stored)
    }
}
