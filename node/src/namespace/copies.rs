//! Adding, dropping and doubting the copies of blocks that exist.
//!
//! A copy's generation is an upper bound on the one in its file. Each new attempt at a copy gets
//! a higher one than all before it, so no drop that was queued earlier can hit it.

use rdfs_common::ids::{BlockCopy, BlockId, DiskId};
use rdfs_common::inode::Location;

use super::state::State;
use super::{CopyId, StoredBlock, keys, query};
use crate::table::TableError;

impl StoredBlock {
    /// Records a sound copy.
    fn list(&mut self, copy: BlockCopy) {
        self.unlist(copy.disk);
        if let Location::Copies(copies) = &mut self.block.location {
            copies.push(copy);
        }
    }

    fn unlist(&mut self, disk: DiskId) {
        self.damaged.retain(|damaged| *damaged != disk);
        if let Location::Copies(copies) = &mut self.block.location {
            copies.retain(|copy| copy.disk != disk);
        }
    }

    pub fn copy_on(&self, disk: DiskId) -> Option<BlockCopy> {
        self.copies().iter().copied().find(|copy| copy.disk == disk)
    }
}

impl State<'_> {
    /// Changes a block that has copies, if it still exists, and keeps the indexes in step.
    fn edit_block<T>(
        &mut self,
        id: BlockId,
        edit: impl FnOnce(&mut StoredBlock) -> T,
    ) -> Result<Option<T>, TableError> {
        let Some(old) = query::block(self.view(), id)?.filter(|stored| !stored.copies().is_empty())
        else {
            return Ok(None);
        };
        let mut new = old.clone();
        let result = edit(&mut new);
        if new != old {
            self.index_holders(&old, false)?;
            self.index_holders(&new, true)?;
            self.put(keys::blocks().block(id), &new)?;
        }
        Ok(Some(result))
    }

    /// Logs the copies that the mover is about to make, and returns their generation.
    pub fn intend_copies(&mut self, copies: &[(BlockId, DiskId)]) -> Result<u64, TableError> {
        self.header.last_generation += 1;
        let generation = self.header.last_generation;
        for &(block, disk) in copies {
            self.put(
                keys::attempt(block, disk),
                &CopyId {
                    block,
                    copy: BlockCopy { disk, generation },
                },
            )?;
        }
        Ok(generation)
    }

    /// Ends attempts. One that is not known to have worked may have left a file all the same.
    pub fn settle_copies(&mut self, attempts: &[(CopyId, bool)]) -> Result<(), TableError> {
        for &(attempt, worked) in attempts {
            let CopyId { block, copy } = attempt;
            if keys::attempt(block, copy.disk).get(self.view())? != Some(attempt) {
                continue;
            }
            self.delete(keys::attempt(block, copy.disk));
            let listed = self.edit_block(block, |stored| {
                let (was_listed, was_damaged) = (
                    stored.copy_on(copy.disk).is_some(),
                    stored.damaged.contains(&copy.disk),
                );
                if worked || was_listed {
                    stored.list(copy);
                    stored
                        .damaged
                        .extend((was_damaged && !worked).then_some(copy.disk));
                }
                worked || was_listed
            })?;
            if worked {
                self.settle_offload(block, copy.disk)?;
            }
            if listed != Some(true) {
                self.discard(attempt)?;
            }
        }
        Ok(())
    }

    /// Drops each block's copy on `disk`, but only while the block's sound copies are still
    /// exactly the `holders` that the safety rule was asked about.
    pub fn trim(
        &mut self,
        blocks: &[BlockId],
        holders: &[DiskId],
        disk: DiskId,
    ) -> Result<(), TableError> {
        for &block in blocks
            .iter()
            .filter(|_| holders.iter().any(|holder| *holder != disk))
        {
            // The drop would wait behind the attempt's higher generation, or be undone by it.
            if keys::attempt(block, disk).get(self.view())?.is_some() {
                continue;
            }
            let dropped = self.edit_block(block, |stored| {
                let copy = stored
                    .copy_on(disk)
                    .filter(|_| stored.sound_holders() == holders)?;
                stored.unlist(disk);
                Some(copy)
            })?;
            if let Some(copy) = dropped.flatten() {
                self.discard(CopyId { block, copy })?;
            }
        }
        Ok(())
    }

    /// A damaged copy stays on its disk until it is replaced or surplus: most of it may be good.
    pub fn mark_copies(&mut self, marks: &[(CopyId, bool)]) -> Result<(), TableError> {
        for &(CopyId { block, copy }, damaged) in marks {
            self.edit_block(block, |stored| {
                if stored.copy_on(copy.disk) == Some(copy) {
                    stored.damaged.retain(|disk| *disk != copy.disk);
                    stored.damaged.extend(damaged.then_some(copy.disk));
                }
            })?;
        }
        Ok(())
    }

    /// Files on a disk that no block lists. The leader has seen that the writers of those in
    /// `drop` are done with them; those in `adopt` are sound copies of blocks that need one.
    pub fn settle_strays(
        &mut self,
        disk: DiskId,
        adopt: &[BlockId],
        drop: &[BlockId],
    ) -> Result<(), TableError> {
        let copy = BlockCopy {
            disk,
            generation: self.header.last_generation,
        };
        for &block in adopt {
            if query::is_stray(self.view(), block, disk)? {
                self.edit_block(block, |stored| stored.list(copy))?;
            }
        }
        for &block in drop {
            if query::is_stray(self.view(), block, disk)? {
                self.discard(CopyId { block, copy })?;
            }
        }
        Ok(())
    }
}
