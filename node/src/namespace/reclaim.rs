//! The end of an inode. It becomes an orphan when its last name goes, and is reclaimed only when
//! the leader has seen that no mount holds it.

use rdfs_common::ids::Ino;

use super::state::State;
use super::{Inode, keys, query};
use crate::table::TableError;

/// Extents, xattrs and entries that one command deletes, so that a huge file does not stall the shard.
const RECORDS_PER_RECLAIM: usize = 4096;
/// A record that a snapshot saves, or whose block is shared, takes several times as many rows.
const SHARED_RECORDS_PER_RECLAIM: usize = 1024;

impl State<'_> {
    pub fn orphan(&mut self, ino: Ino) -> Result<(), TableError> {
        self.header.orphans += 1;
        self.put(keys::orphans().number(ino.0), &ino)
    }

    /// Takes an inode off the list of orphans.
    pub fn adopt(&mut self, ino: Ino) -> Result<(), TableError> {
        self.header.orphans = self.header.orphans.saturating_sub(1);
        self.delete(keys::orphans().number(ino.0))
    }

    pub fn reclaim(&mut self, inodes: &[Ino]) -> Result<(), TableError> {
        let mut budget =
            match self.extras.snapshots.newest.is_some() || self.extras.sharing.blocks > 0 {
                true => SHARED_RECORDS_PER_RECLAIM,
                false => RECORDS_PER_RECLAIM,
            };
        for ino in query::reclaimable(self.view(), inodes)? {
            let inode = keys::inode(ino).get(self.view())?;
            // A scan costs far more than a read, so there is none for what the inode shows it lacks.
            let limit = |has: fn(&Inode) -> bool, budget| {
                if inode.as_ref().is_none_or(has) {
                    budget
                } else {
                    0
                }
            };
            if let Some(inode) = &inode {
                self.untier(inode)?;
                // The inode goes first, so that nobody ever sees the file half deleted.
                self.delete(keys::inode(ino))?;
                self.header.inodes = self.header.inodes.saturating_sub(1);
                self.store_locks(ino, &[])?;
            }
            for extent in query::extents_from(
                self.view(),
                ino,
                0,
                limit(|inode| inode.attr.stored_bytes > 0, budget),
            )? {
                self.delete(keys::extents(ino).number(extent.end()))?;
                self.release_bytes(ino, extent.block, extent.length)?;
                budget = budget.saturating_sub(1);
            }
            for name in keys::xattr_names(ino).list(
                self.view(),
                limit(|inode| inode.attr.xattr_list_bytes > 0, budget),
            )? {
                self.delete_xattr(ino, &name)?;
                budget = budget.saturating_sub(1);
            }
            // Only a part that `fsck` has discarded has any.
            for (cookie, name, _) in query::listing(
                self.view(),
                ino,
                0,
                limit(|inode| inode.entries > 0, budget),
            )? {
                self.delete(keys::entry(ino, &name))?;
                self.delete(keys::listing(ino).number(cookie))?;
                self.header.entries = self.header.entries.saturating_sub(1);
                budget = budget.saturating_sub(1);
            }
            if budget == 0 {
                break;
            }
            self.unqueue_compaction(ino)?;
            self.adopt(ino)?;
        }
        Ok(())
    }
}
