//! Changing the cluster map, and taking in the changes of others.

use rdfs_common::map::ClusterMap;
use rdfs_common::wire::Refusal;
use tokio::task::spawn_blocking;

use super::tenure::DEPOSED;
use crate::map_machine::MapMachine;
use crate::node::{Node, NodeError};
use crate::policy::history::missed_recovery;
use crate::storage::database::Outdated;
use crate::storage::{Database, DatabaseError};

const STORED_MAP: &str = "map";

/// The last map that this node knew; version 0 if it has known none.
pub fn stored_map(database: &Database) -> Result<ClusterMap, NodeError> {
    let Some(bytes) = database.get_local(STORED_MAP)? else {
        return Ok(ClusterMap::default());
    };
    postcard::from_bytes(&bytes)
        .map_err(|_| crate::table::TableError::Damaged(STORED_MAP.into()).into())
}

/// It blocks until the map is synced.
pub fn store_map(database: &Database, map: &ClusterMap) -> Result<(), DatabaseError> {
    let bytes =
        postcard::to_stdvec(map).map_err(|error| DatabaseError::Failed(error.to_string()))?;
    database.put_local(STORED_MAP, &bytes)
}

impl Node {
    /// Stores a newer map before acting on it, so that a restart never goes back to an older one.
    pub async fn adopt_map(&self, mut map: ClusterMap) {
        if self.is_founding(&map) && !self.complete_founding(&mut map).await {
            return;
        }
        let _one_at_a_time = self.adopting.lock().await;
        let ours = self.router.map();
        if map.version <= ours.version {
            return;
        }
        if ours.version > 0 && map.founders != ours.founders {
            // Greeting its sender shows which of the two has to stop.
            return;
        }
        // The map is not stored, so that the next start can find the same.
        if missed_recovery(&ours, &map, self.disk) {
            return self.fail(DatabaseError::Outdated(Outdated::MissedRecovery));
        }
        let database = self.database.clone();
        match spawn_blocking(move || store_map(&database, &map).map(|()| map)).await {
            Ok(Ok(map)) => {
                self.router.offer_map(map);
                self.peers.refresh(&self.router.map());
            }
            Ok(Err(error)) => self.fail(error),
            Err(_) => {}
        }
    }

    /// As the map's leader. Returns once the nodes that are up have the result.
    pub async fn edit_map(
        &self,
        edit: impl Fn(&mut ClusterMap) -> Result<(), Refusal>,
    ) -> Result<ClusterMap, Refusal> {
        let group = self.led_map()?;
        loop {
            group.confirm().await.map_err(|_| DEPOSED)?;
            let logged = MapMachine::read(&group.view()).map_err(|error| {
                self.fail(error);
                DEPOSED
            })?;
            // Until the first edit the log is empty, and every node has the founding map.
            let present = logged.unwrap_or_else(|| (*self.router.map()).clone());
            let mut next = present.clone();
            edit(&mut next)?;
            if next != present {
                next.version += 1;
                if !group.propose(&next).await.map_err(|_| DEPOSED)? {
                    continue;
                }
            }
            self.adopt_map(next.clone()).await;
            self.spread_map().await;
            return Ok(next);
        }
    }
}
