//! The shard's record of its blocks: where each is, and how much of it is still in use.

use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino};
use rdfs_common::inode::{Block, Location};
use rdfs_common::tier::Want;

use super::data::is_well_formed;
use super::state::State;
use super::{CopyId, Layout, StoredBlock, keys, query, sharing};
use crate::table::TableError;

/// The `live_bytes` of a block whose count has proved too low. Nobody knows how much of it is still
/// in use, so it is kept.
const MISCOUNTED: u32 = u32::MAX;

/// The disks of these copies, sorted, each once.
pub fn holders(copies: &[BlockCopy]) -> Vec<DiskId> {
    let mut disks: Vec<DiskId> = copies.iter().map(|copy| copy.disk).collect();
    disks.sort_unstable();
    disks.dedup();
    disks
}

impl StoredBlock {
    pub(super) fn new(owner: Ino, want: Want, block: Block) -> Self {
        Self {
            live_bytes: block.length,
            damaged: Vec::new(),
            owed_to: Vec::new(),
            block,
            owner,
            want,
        }
    }

    /// For reading a block that a mount has stored. `None` if no write could commit it.
    pub fn uncommitted(owner: Ino, block: &Block) -> Option<Self> {
        (is_well_formed(block) && block.stripe().is_none())
            .then(|| Self::new(owner, Want::default(), block.clone()))
    }

    /// None for a block that is kept inline, or coded.
    pub fn copies(&self) -> &[BlockCopy] {
        match &self.block.location {
            Location::Inline { .. } | Location::Coded(_) => &[],
            Location::Copies(copies) => copies,
        }
    }

    /// Its copies or its fragments.
    pub fn files(&self) -> Vec<CopyId> {
        self.block
            .files()
            .into_iter()
            .map(|(block, copy)| CopyId { block, copy })
            .collect()
    }

    /// No disk has more than one.
    pub fn file_on(&self, disk: DiskId) -> Option<CopyId> {
        self.files().into_iter().find(|file| file.copy.disk == disk)
    }

    /// Of plain copies. Sorted.
    pub fn sound_holders(&self) -> Vec<DiskId> {
        let mut disks = holders(self.copies());
        disks.retain(|disk| !self.damaged.contains(disk));
        disks
    }

    /// `None` unless it is coded.
    pub fn layout(&self) -> Option<Layout> {
        let stripe = self.block.stripe()?;
        let disks = holders(&Vec::from_iter(
            stripe.fragments.iter().map(|fragment| fragment.copy),
        ));
        let (damaged, sound) = disks
            .into_iter()
            .partition(|disk| self.damaged.contains(disk));
        Some(Layout {
            code: stripe.code,
            copies: self.want.copies,
            sound,
            damaged,
        })
    }

    /// Rewriting the live part would give back more than it takes.
    pub fn is_wasteful(&self) -> bool {
        self.live_bytes < self.block.length / 2
    }
}

impl State<'_> {
    pub fn add_block(&mut self, owner: Ino, want: Want, block: Block) -> Result<(), TableError> {
        self.insert_block(&StoredBlock::new(owner, want, block))
    }

    pub fn insert_block(&mut self, stored: &StoredBlock) -> Result<(), TableError> {
        self.extras.small_files.note(stored, true);
        self.index_holders(stored, true)?;
        self.put(keys::blocks().block(stored.block.id), stored)
    }

    /// No extent of the file points to these bytes of the block any more. Returns whether its count
    /// held them.
    pub fn release_bytes(&mut self, ino: Ino, id: BlockId, bytes: u32) -> Result<bool, TableError> {
        if self.extras.sharing.blocks > 0 && sharing::is_shared(self.view(), id)? {
            return sharing::release_live(self, id, ino, bytes);
        }
        let stored = query::require_block_of(self.view(), id)?;
        let left =
            (stored.live_bytes.checked_sub(bytes)).filter(|_| stored.live_bytes != MISCOUNTED);
        let owner = stored.owner;
        self.count_live_bytes(id, stored, owner, left.unwrap_or(MISCOUNTED))?;
        Ok(left.is_some())
    }

    /// For a block that is not shared. This is the one place where a block's data is given up.
    pub fn count_live_bytes(
        &mut self,
        id: BlockId,
        mut stored: StoredBlock,
        owner: Ino,
        live_bytes: u32,
    ) -> Result<(), TableError> {
        if live_bytes == 0 {
            if stored.block.id != id {
                self.delete(keys::successor(id))?;
                self.delete(keys::origin(stored.block.id))?;
            }
            return self.remove_block(&stored);
        }
        self.extras.small_files.note(&stored, false);
        (stored.owner, stored.live_bytes) = (owner, live_bytes);
        self.extras.small_files.note(&stored, true);
        if stored.is_wasteful() {
            self.queue_compaction(owner)?;
        }
        self.put(keys::blocks().block(stored.block.id), &stored)
    }

    /// Deletes the record, and queues its files to be dropped.
    pub fn remove_block(&mut self, stored: &StoredBlock) -> Result<(), TableError> {
        let id = stored.block.id;
        self.extras.small_files.note(stored, false);
        self.delete(keys::blocks().block(id))?;
        self.index_holders(stored, false)?;
        (stored.owed_to.iter()).try_for_each(|disk| self.unlog(id, *disk))?;
        (stored.files().into_iter()).try_for_each(|file| self.discard(file))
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
                self.delete(garbage.key())?;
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
