//! Opening a node's database, and what to do when that fails.

use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use rdfs_common::address::Address;
use rdfs_common::config::NodeConfig;
use rdfs_common::environment::unblock;
use rdfs_common::identity::Identity;
use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::router::Router;
use rdfs_common::wire::{GetNodeReport, GetShardReport};
use tokio::time::{sleep, timeout};

use crate::storage::data_dir::KnownNodes;
use crate::storage::data_dir::salvage::{Condition, forbid_founding, set_aside};
use crate::storage::runs;
use crate::storage::{DataDir, Database, DatabaseError};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);

/// With `suspect`, the last run ended in a storage error, so every byte is read first.
///
/// A full disk is waited out. A damaged or outdated database is set aside and rebuilt from the
/// other nodes, but only once they have shown that they hold everything.
pub async fn open_database(
    config: &NodeConfig,
    identity: &Identity,
    directory: &mut DataDir,
    suspect: bool,
) -> Result<Database, DatabaseError> {
    let known = KnownNodes::read(directory.path());
    let is_alone = known.addresses.len() <= 1
        && (config.founding.as_ref()).is_some_and(|founding| founding.nodes.len() == 1);
    let seeds = [&known.addresses[..], &config.seeds].concat();
    let mut warned = false;
    loop {
        let error = match open_once(directory, suspect) {
            Ok(database) => return Ok(database),
            Err(error) => error,
        };
        if error.is_corruption() && others_suffice(&seeds, &known, identity, directory.disk()).await
        {
            tracing::warn!("{error}; setting it aside, to be rebuilt from the other nodes");
            match set_aside(directory, Condition::after(&error)) {
                Ok(()) => {
                    forbid_founding(directory)?;
                    continue;
                }
                Err(error) => tracing::warn!("{error}"),
            }
        } else if error.is_corruption() && !is_alone || error.is_out_of_space() {
            if !std::mem::replace(&mut warned, true) {
                let awaited = if error.is_corruption() {
                    "the other nodes to serve without this one (if they never can, see `rdfs backup prepare --help`)"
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

fn open_once(directory: &DataDir, suspect: bool) -> Result<Database, DatabaseError> {
    let database = Database::open(directory)?;
    if let Some(how) = runs::outdated(&database)? {
        return Err(DatabaseError::Outdated(how));
    }
    if suspect {
        database.verify()?;
    }
    Ok(database)
}

/// Whether every group has a leader while we are away. A leader has all that was ever committed.
async fn others_suffice(
    seeds: &[Address],
    known: &KnownNodes,
    identity: &Identity,
    ours: DiskId,
) -> bool {
    let Ok(router) = Router::connect(identity, seeds).await else {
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
    known.may_belong_to(&map)
        && reports
            .iter()
            .flatten()
            .any(|report| report.leads.contains(&GroupId::Map) && report.map_version == map.version)
        && shards.iter().all(|report| matches!(report, Ok(Ok(_))))
}

/// Keeps the file in which [`open_database`] finds the other nodes up to date. Never returns.
pub async fn remember_nodes(router: &Router, data: &Path) {
    let (mut maps, mut stored) = (router.watch_map(), KnownNodes::read(data));
    loop {
        let known = KnownNodes::of(&maps.borrow_and_update());
        if known != stored {
            let (data, written) = (data.to_owned(), known.clone());
            // If this fails, the next map or the next start tries again.
            if let Ok(Ok(())) = unblock(move || written.write(&data)).await {
                stored = known;
            }
        }
        // The sender lives as long as the router.
        let _ = maps.changed().await;
    }
}
