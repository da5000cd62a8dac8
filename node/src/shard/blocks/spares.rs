//! Makes sure that blocks can do without files which they do not list.

use std::collections::HashMap;

use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::wire::Refusal;

use super::checks::check_copies;
use crate::namespace::{CopyId, StoredBlock, query};
use crate::policy::ClusterView;
use crate::shard::leader::ShardLeader;

/// So that the answer comes within a request's time.
const MAX_BLOCKS_TO_READ: usize = 32;

/// Files that may go if the listed ones which stand in for them prove sound.
#[derive(Default)]
pub struct Spares {
    files: Vec<BlockId>,
    blocks: Vec<StoredBlock>,
    read_first: HashMap<BlockId, Vec<DiskId>>,
}

impl Spares {
    /// False if there is enough to read already.
    pub fn add(&mut self, file: BlockId, stored: StoredBlock, read_first: Vec<DiskId>) -> bool {
        let has_room = self.files.len() < MAX_BLOCKS_TO_READ;
        if has_room {
            self.files.push(file);
            self.blocks.push(stored);
            self.read_first.insert(file, read_first);
        }
        has_room
    }

    pub fn count(&self) -> usize {
        self.files.len()
    }

    /// Returns the files that may go, and how many listed ones proved damaged.
    pub async fn confirm(
        self,
        leader: &ShardLeader,
        cluster: &ClusterView,
    ) -> Result<(Vec<BlockId>, u64), Refusal> {
        let is_to_read = |listed: CopyId| {
            let disks = self.read_first.get(&listed.block);
            disks.is_some_and(|disks| disks.contains(&listed.copy.disk))
        };
        let checked = check_copies(leader, &self.blocks, true, is_to_read).await?;
        let mut confirmed = Vec::new();
        if checked.skipped == 0 && leader.local().peers().view().is_like(cluster) {
            for (file, before) in self.files.into_iter().zip(self.blocks) {
                // A file that proved damaged has been marked so, which changes the record.
                if leader.read(|view| query::block(view, file.whole()))? == Some(before) {
                    confirmed.push(file);
                }
            }
        }
        Ok((confirmed, checked.damaged))
    }
}
