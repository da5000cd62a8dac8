//! Opening a node's database, and what to do when that fails.

use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::Identity;
use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::router::Router;
use rdfs_common::wire::{GetNodeReport, GetShardReport};
use tokio::time::{sleep, timeout};

use crate::storage::{DataDir, Database, DatabaseError};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);

/// With `suspect`, the last run ended in a storage error, so every byte is read first.
///
/// A full disk is waited out. A damaged database is set aside and rebuilt from the other nodes,
/// but only once they have shown that they hold everything.
pub async fn open_database(
    config: &NodeConfig,
    identity: &Identity,
    directory: &mut DataDir,
    suspect: bool,
) -> Result<Database, DatabaseError> {
    let mut warned = false;
    loop {
        let opened = Database::open(directory).and_then(|database| {
            if suspect {
                database.verify().map(|()| database)
            } else {
                Ok(database)
            }
        });
        let error = match opened {
            Ok(database) => return Ok(database),
            Err(error) => error,
        };
        let is_alone = config
            .founding
            .as_ref()
            .is_some_and(|founding| founding.nodes.len() == 1);
        if error.is_corruption() && others_suffice(config, identity, directory.disk()).await {
            tracing::warn!("{error}; setting it aside, to be rebuilt from the other nodes");
            match directory.start_over() {
                Ok(()) => continue,
                Err(error) => tracing::warn!("{error}"),
            }
        } else if error.is_corruption() && !is_alone || error.is_out_of_space() {
            if !std::mem::replace(&mut warned, true) {
                let awaited = if error.is_corruption() {
                    "the other nodes to serve without this one (if they never can, see `rdfs backup --help`)"
                } else {
                    "space"
                };
                tracing::warn!("{error}; waiting for {awaited}");
            }
        } else {
            return Err(error);
        }
        sleep(RETRY_INTERVAL).await;
    }
}

/// Whether every group has a leader while we are away. A leader has all that was ever committed.
async fn others_suffice(config: &NodeConfig, identity: &Identity, ours: DiskId) -> bool {
    let Ok(router) = Router::connect(identity, &config.seeds).await else {
        return false;
    };
    let map = router.map();
    let others = map.present_nodes().filter(|node| node.id != ours.node());
    let reports = join_all(others.map(|node| router.ask_node(node, GetNodeReport))).await;
    let shards = join_all(
        map.shards
            .iter()
            .map(|shard| timeout(ANSWER_TIMEOUT, router.ask_shard(shard.id, GetShardReport))),
    )
    .await;
    router.transport().close().await;
    reports
        .iter()
        .flatten()
        .any(|report| report.leads.contains(&GroupId::Map) && report.map_version == map.version)
        && shards.iter().all(|report| matches!(report, Ok(Ok(_))))
}
