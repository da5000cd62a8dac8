//! Takes in newer cluster maps, and stores them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rdfs_common::environment::unblock;
use rdfs_common::identity::Identity;
use rdfs_common::ids::DiskId;
use rdfs_common::level::Level;
use rdfs_common::map::ClusterMap;
use rdfs_common::router::Router;
use rdfs_common::transport::Transport;
use tokio::sync::{Mutex, MutexGuard};

use super::context::Local;
use super::founding::{complete_founding, is_founding};
use crate::error::NodeError;
use crate::policy::history::{may_adopt, missed_recovery};
use crate::storage::data_dir::{KnownNodes, mark_level};
use crate::storage::database::Outdated;
use crate::storage::{Database, DatabaseError};

pub const STORED_MAP: &str = "map";

/// The last map that this node knew; version 0 if it has known none.
pub fn stored_map(database: &Database) -> Result<ClusterMap, NodeError> {
    Ok(database.get_record(STORED_MAP)?.unwrap_or_default())
}

/// It blocks until the map is synced.
pub fn store_map(database: &Database, map: &ClusterMap) -> Result<(), DatabaseError> {
    database.put_record(STORED_MAP, map)
}

/// Shuts out the builds that are too old for the map: from the data directory, and from the network.
pub fn enforce_level(
    data: &Path,
    transport: &Transport,
    map: &ClusterMap,
) -> Result<(), NodeError> {
    let level = map.settings.level();
    if level > Level::TOP {
        return Err(NodeError::TooOld(level));
    }
    mark_level(data, level)?;
    transport.require_version(level.0);
    Ok(())
}

/// The router also fetches maps by itself. Those that the node must act on first are left to
/// [`MapStore::adopt`], which the next ping calls.
pub fn screen_maps(router: &Router, disk: DiskId) {
    let transport = router.transport().clone();
    router.screen_maps(move |ours, theirs| {
        theirs.settings.level().0 <= transport.required_version() && may_adopt(ours, theirs, disk)
    });
}

pub struct MapStore {
    local: Arc<Local>,
    identity: Identity,
    data: PathBuf,
    adopting: Mutex<()>,
}

impl MapStore {
    pub fn new(local: Arc<Local>, identity: Identity, data: PathBuf) -> Self {
        Self {
            local,
            identity,
            data,
            adopting: Mutex::default(),
        }
    }

    /// No map is adopted until the guard is dropped.
    pub async fn freeze(&self) -> MutexGuard<'_, ()> {
        self.adopting.lock().await
    }

    /// Stores a newer map before acting on it, so that a restart never goes back to an older one.
    pub async fn adopt(&self, mut map: ClusterMap) {
        if is_founding(&self.local, &map)
            && !complete_founding(&self.local, &self.identity, &mut map).await
        {
            return;
        }
        let _one_at_a_time = self.adopting.lock().await;
        let ours = self.local.map();
        if map.version <= ours.version {
            return;
        }
        if ours.version > 0 && map.founders != ours.founders {
            // Greeting its sender shows which of the two has to stop.
            return;
        }
        // The map is not stored, so that the next start can find the same.
        if missed_recovery(&ours, &map, self.local.disk()) {
            // That start must find the others, and all that this disk knew of may have left.
            let (known, data) = (KnownNodes::of(&map), self.data.clone());
            let _ = unblock(move || known.write(&data)).await;
            return self
                .local
                .fail(DatabaseError::Outdated(Outdated::MissedRecovery));
        }
        let (local, data) = (self.local.clone(), self.data.clone());
        let store = move || -> Result<ClusterMap, NodeError> {
            if map.settings.level() > ours.settings.level() {
                enforce_level(&data, local.router().transport(), &map)?;
            }
            store_map(local.database(), &map)?;
            Ok(map)
        };
        match unblock(store).await {
            Ok(Ok(map)) => {
                self.local.router().offer_map(map);
                self.local.peers().refresh(&self.local.map());
            }
            Ok(Err(error)) => self.local.fail(error),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::identity::{Authority, Role};

    use super::*;

    #[tokio::test]
    async fn the_router_takes_a_map_of_a_higher_level_only_once_old_peers_are_shut_out() {
        let identity = Identity::new(&Authority::generate().issue(Role::Node, "n1"));
        let transport = Transport::client(&identity).unwrap();
        transport.require_version(Level::ONE.0);
        let router = Router::new(transport.clone(), ClusterMap::default());
        screen_maps(&router, DiskId(1));
        let mut map = ClusterMap {
            version: 1,
            ..ClusterMap::default()
        };
        map.settings.raise_level(Level::TWO);
        router.offer_map(map.clone());
        assert_eq!(router.map().version, 0);
        transport.require_version(Level::TWO.0);
        router.offer_map(map);
        assert_eq!(router.map().version, 1);
    }
}
