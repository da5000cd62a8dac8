//! Nodes that have all lost their databases look like those of a new cluster. Founding one would
//! name new blocks as the old were named, and collect the old. So they wait for a restore instead.

use std::sync::Once;
use std::time::{Duration, SystemTime};

use rdfs_common::identity::{Credentials, Identity};
use rdfs_common::ids::NodeId;
use rdfs_common::level::Level;
use rdfs_common::map::ClusterMap;
use tokio::time::sleep;

use super::context::Local;
use crate::fault;
use crate::storage::data_dir::salvage::awaits_restore;

const REFUSAL_PAUSE: Duration = Duration::from_millis(500);

/// Whether the map is a first one that this node has just drawn up.
pub fn is_founding(local: &Local, map: &ClusterMap) -> bool {
    local.disk().node() == NodeId(1)
        && (local.map().version, map.version) == (0, 1)
        && map.holder(local.disk()).is_some()
}

/// Adds the level and the credentials that the cluster starts with. False if it must not be founded.
pub async fn complete_founding(local: &Local, identity: &Identity, map: &mut ClusterMap) -> bool {
    let has_blocks = |id| {
        local
            .peers()
            .report(id)
            .is_some_and(|report| report.blocks > 0)
    };
    if map.nodes.iter().any(|node| has_blocks(node.id))
        || awaits_restore(local.database()).unwrap_or(true)
    {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            tracing::warn!(
                "no node has a cluster map, and they are not new: waiting for `rdfs backup \
                     restore`. If a node's disk is not mounted, stop the node and mount it. A new \
                     cluster needs other data directories than these"
            )
        });
        sleep(REFUSAL_PAUSE).await;
        return false;
    }
    if !fault::is_on(fault::FOUND_AT_LEVEL_1) {
        map.settings.raise_level(Level::TOP);
    }
    map.credentials.authority_expires = Some(identity.authority_expires());
    for holder in identity
        .source()
        .map(Credentials::roster)
        .unwrap_or_default()
    {
        // One that does not fit is tried again when it first connects, and then complained of.
        let _ = map.credentials.record(&holder, SystemTime::now().into());
    }
    true
}
