//! Raises the cluster's level. These run on the map's leader.

use std::time::Duration;

use rdfs_common::level::Level;
use rdfs_common::map::ClusterMap;
use rdfs_common::status::{Status, gather_until};
use rdfs_common::wire::{FinishUpgrade, Refusal};

use super::leader::MapLeader;
use crate::peer_wire::FollowLevel;
use crate::policy::map::rejected;

/// Outlasts a dial that began while a node was down, and the next one.
const OBSTACLE_PATIENCE: Duration = Duration::from_secs(3);

pub async fn finish_upgrade(
    leader: &MapLeader,
    FinishUpgrade(level): FinishUpgrade,
) -> Result<ClusterMap, Refusal> {
    leader.local().replicas().led_map()?;
    if level != Level::TOP {
        return Err(rejected(format!(
            "this command is for level {level}, and the map's leader for level {}: run the same release on both",
            Level::TOP
        )));
    }
    // The operator's own check may be old by the time that they have confirmed.
    let is_clear = |status: &Status| status.upgrade.obstacles.is_empty();
    let router = leader.local().router();
    let status = Box::pin(gather_until(router, OBSTACLE_PATIENCE, is_clear)).await;
    if !is_clear(&status) {
        return Err(rejected(status.upgrade.obstacles.join("; ")));
    }
    follow_level(leader, FollowLevel(level)).await
}

pub async fn follow_level(
    leader: &MapLeader,
    FollowLevel(level): FollowLevel,
) -> Result<ClusterMap, Refusal> {
    let raise = |map: &mut ClusterMap| {
        map.settings.raise_level(level);
        Ok(())
    };
    if level > Level::TOP {
        return Err(Refusal::Malformed);
    }
    leader.edit_map(raise).await
}
