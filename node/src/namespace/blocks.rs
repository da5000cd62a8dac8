//! The shard's record of its blocks: where each is, and how much of it is still in use.

use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino};
use rdfs_common::inode::{Block, Location};

use super::state::State;
use super::{CopyId, StoredBlock, keys};
use crate::table::TableError;

/// The disks of these copies, sorted, each once.
pub fn holders(copies: &[BlockCopy]) -> Vec<DiskId> {
    let mut disks: Vec<DiskId> = copies.iter().map(|copy| copy.disk).collect();
    disks.sort_unstable();
    disks.dedup();
    disks
}

impl StoredBlock {
    /// None for a block that is kept inline.
    pub fn copies(&self) -> &[BlockCopy] {
        match &self.block.location {
            Location::Inline { .. } => &[],
            Location::Copies(copies) => copies,
        }
    }

    /// Sorted.
    pub fn sound_holders(&self) -> Vec<DiskId> {
        let mut disks = holders(self.copies());
        disks.retain(|disk| !self.damaged.contains(disk));
        disks
    }

    /// Rewriting the live part would give back more than it takes.
    pub fn is_wasteful(&self) -> bool {
        self.live_bytes < self.block.length / 2
    }
}

impl State<'_> {
    pub fn add_block(&mut self, owner: Ino, block: Block) -> Result<(), TableError> {
        let stored = StoredBlock {
            live_bytes: block.length,
            damaged: Vec::new(),
            owed_to: Vec::new(),
            block,
            owner,
        };
        self.index_holders(&stored, true)?;
        self.put(keys::blocks().block(stored.block.id), &stored)
    }

    /// No extent points to these bytes of the block any more.
    pub fn release_bytes(&mut self, id: BlockId, bytes: u32) -> Result<(), TableError> {
        let key = keys::blocks().block(id);
        let mut stored = key.require(self.view())?;
        stored.live_bytes = stored.live_bytes.saturating_sub(bytes);
        if stored.live_bytes > 0 {
            if stored.is_wasteful() {
                self.queue_compaction(stored.owner)?;
            }
            return self.put(key, &stored);
        }
        self.delete(key);
        self.index_holders(&stored, false)?;
        stored.owed_to.iter().for_each(|disk| self.unlog(id, *disk));
        stored
            .copies()
            .iter()
            .try_for_each(|&copy| self.discard(CopyId { block: id, copy }))
    }

    pub fn index_holders(&mut self, stored: &StoredBlock, present: bool) -> Result<(), TableError> {
        let (id, disks) = (stored.block.id, stored.sound_holders());
        if stored.copies().is_empty() {
            return Ok(());
        }
        match (stored.damaged.is_empty(), present) {
            (true, _) => {}
            (false, true) => self.put(keys::damaged().block(id), &id)?,
            (false, false) => self.delete(keys::damaged().block(id)),
        }
        let key = keys::holder_count(&disks);
        let count = key.get(self.view())?.map_or(0, |(_, count)| count);
        if present {
            self.put(keys::held_by(&disks).block(id), &id)?;
            return self.put(key, &(disks, count + 1));
        }
        self.delete(keys::held_by(&disks).block(id));
        if count > 1 {
            return self.put(key, &(disks, count - 1));
        }
        self.delete(key);
        Ok(())
    }

    /// Queues a copy to be dropped from its disk.
    pub fn discard(&mut self, garbage: CopyId) -> Result<(), TableError> {
        let key = garbage.key();
        match key.get(self.view())? {
            Some(queued) if queued.copy.generation >= garbage.copy.generation => return Ok(()),
            Some(_) => {}
            None => self.header.garbage += 1,
        }
        self.put(key, &garbage)
    }

    pub fn dropped(&mut self, dropped: &[CopyId]) -> Result<(), TableError> {
        for garbage in dropped {
            if garbage.key().get(self.view())? == Some(*garbage) {
                self.delete(garbage.key());
                self.header.garbage = self.header.garbage.saturating_sub(1);
            }
        }
        Ok(())
    }
}

impl CopyId {
    fn key(&self) -> keys::Key<Self> {
        keys::garbage_on(self.block, self.copy.disk)
    }
}
