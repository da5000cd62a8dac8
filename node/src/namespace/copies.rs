//! Adding, dropping and doubting the copies of blocks that exist.
//!
//! A copy's generation is an upper bound on the one in its file. Each new attempt at a copy gets
//! a higher one than all before it, so no drop that was queued earlier can hit it.

use rdfs_common::ids::{BlockCopy, BlockId, DiskId};
use rdfs_common::inode::Location;

use super::state::State;
use super::{CopyId, Cut, StoredBlock, keys, query};
use crate::table::TableError;

impl StoredBlock {
    fn lists(&self, file: BlockId, disk: DiskId) -> bool {
        self.file_on(disk)
            .is_some_and(|listed| listed.block == file)
    }

    /// Records a sound file, and returns the one that is then left over: a fragment's earlier
    /// file, or this one if it has no place.
    fn list(&mut self, file: CopyId) -> Option<CopyId> {
        let (CopyId { block, copy }, disk) = (file, file.copy.disk);
        if self
            .file_on(disk)
            .is_some_and(|listed| listed.block != block)
        {
            return Some(file);
        }
        let displaced = match (&mut self.block.location, block.fragment_index()) {
            (Location::Copies(copies), None) => {
                copies.retain(|old| old.disk != disk);
                copies.push(copy);
                None
            }
            (Location::Coded(stripe), Some(index)) if index < stripe.fragments.len() => {
                Some(std::mem::replace(&mut stripe.fragments[index].copy, copy))
            }
            _ => return Some(file),
        };
        self.damaged
            .retain(|damaged| *damaged != disk && displaced.is_none_or(|old| old.disk != *damaged));
        displaced
            .filter(|old| old.disk != disk)
            .map(|copy| CopyId { block, copy })
    }

    fn unlist(&mut self, disk: DiskId) -> Option<CopyId> {
        let file = self.file_on(disk);
        let Location::Copies(copies) = &mut self.block.location else {
            return None;
        };
        copies.retain(|copy| copy.disk != disk);
        self.damaged.retain(|damaged| *damaged != disk);
        file
    }
}

impl State<'_> {
    /// Changes the block that a file belongs to, if it still exists, and keeps the indexes in step.
    pub fn edit_block<T>(
        &mut self,
        file: BlockId,
        edit: impl FnOnce(&mut StoredBlock) -> T,
    ) -> Result<Option<T>, TableError> {
        let id = file.whole();
        let Some(old) = query::block(self.view(), id)?.filter(|stored| !stored.files().is_empty())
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

    /// Ends attempts. After one that is not known to have worked, the disk may have a sound file all
    /// the same, even from before. It is left to the sweep, which reads it if the block needs it.
    pub fn settle_copies(&mut self, attempts: &[(CopyId, bool)]) -> Result<(), TableError> {
        for &(attempt, worked) in attempts {
            let CopyId { block, copy } = attempt;
            if keys::attempt(block, copy.disk).get(self.view())? != Some(attempt) {
                continue;
            }
            self.delete(keys::attempt(block, copy.disk))?;
            let left_over = self.edit_block(block, |stored| {
                if !worked && !stored.lists(block, copy.disk) {
                    return None;
                }
                let stays_damaged = !worked && stored.damaged.contains(&copy.disk);
                let left_over = stored.list(attempt);
                stored.damaged.extend(stays_damaged.then_some(copy.disk));
                left_over
            })?;
            if worked {
                self.settle_offload(block, copy.disk)?;
            }
            if let Some(file) = left_over.unwrap_or(Some(attempt)) {
                self.discard(file)?;
            }
        }
        Ok(())
    }

    pub fn trim(
        &mut self,
        Cut {
            block,
            want,
            holders,
            drops,
        }: &Cut,
    ) -> Result<(), TableError> {
        if holders.iter().all(|holder| drops.contains(holder)) {
            return Ok(());
        }
        for &disk in drops {
            // The drop would wait behind the attempt's higher generation, or be undone by it.
            if keys::attempt(*block, disk).get(self.view())?.is_some() {
                return Ok(());
            }
        }
        // The count may have been raised, with the file still waiting its turn.
        self.refit(&[*block], &[])?;
        let dropped = self.edit_block(*block, |stored| {
            let is_as_seen = stored.want == *want && stored.sound_holders() == *holders;
            Vec::from_iter(
                drops
                    .iter()
                    .filter(|_| is_as_seen)
                    .filter_map(|disk| stored.unlist(*disk)),
            )
        })?;
        dropped
            .into_iter()
            .flatten()
            .try_for_each(|file| self.discard(file))
    }

    /// A damaged copy stays on its disk until it is replaced or surplus: most of it may be good.
    pub fn mark_copies(&mut self, marks: &[(CopyId, bool)]) -> Result<(), TableError> {
        for &(CopyId { block, copy }, damaged) in marks {
            self.edit_block(block, |stored| {
                if stored.file_on(copy.disk) == Some(CopyId { block, copy }) {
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
            let file = CopyId { block, copy };
            // One that cannot be listed stays on its disk, as the stripe may yet need it.
            if query::is_stray(self.view(), block, disk)?
                && let Some(Some(left_over)) = self.edit_block(block, |stored| stored.list(file))?
                && left_over != file
            {
                self.discard(left_over)?;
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
