//! The state machine of the cluster map's Raft group: one record, replaced whole.

use rdfs_common::map::{ClusterMap, RECOVERY_LEAP};

use crate::table::{Machine, Table, TableError, View, decode};

const KEY: &[u8] = b"map";

pub struct MapMachine;

impl MapMachine {
    pub fn read(view: &dyn View) -> Result<Option<ClusterMap>, TableError> {
        view.get(KEY)?.map(|bytes| decode(KEY, &bytes)).transpose()
    }
}

impl Machine for MapMachine {
    type Command = ClusterMap;
    /// Whether the map was the very next version or a recovery's, and so was taken.
    type Outcome = bool;

    fn apply(table: &mut dyn Table, next: ClusterMap) -> Result<bool, TableError> {
        let follows = Self::read(table)?.is_none_or(|map| {
            map.version + 1 == next.version || next.version > map.version + RECOVERY_LEAP / 2
        });
        if follows {
            let bytes =
                postcard::to_stdvec(&next).map_err(|_| TableError::Damaged(KEY.to_vec()))?;
            table.put(KEY.to_vec(), bytes);
        }
        Ok(follows)
    }
}
