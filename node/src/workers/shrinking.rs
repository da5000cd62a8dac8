//! Gives a nearly full disk the space back that the database no longer needs.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdfs_common::beat::nap;

use crate::node::Node;
use crate::storage::database::{Database, DatabaseError};

const INTERVAL: Duration = Duration::from_secs(1);
/// On a small disk it is done within this time, and users are waiting for the space.
const QUICK: Duration = Duration::from_secs(3);
/// Beyond that, it takes about one part in this many of the time.
const REST_PER_WORK: u32 = 10;

pub async fn shrink_database_when_full(node: &Node) -> DatabaseError {
    let mut seen = None;
    loop {
        nap(INTERVAL).await;
        let writes = Some(node.database.writes());
        if std::mem::replace(&mut seen, writes) == writes {
            continue;
        }
        match shrink(node).await {
            Ok(Duration::ZERO) => {}
            Ok(took) => nap(took + took.saturating_sub(QUICK) * REST_PER_WORK).await,
            Err(error) => return error,
        }
    }
}

/// Returns how long the database worked.
async fn shrink(node: &Node) -> Result<Duration, DatabaseError> {
    let pressure = node.database.unblock(Database::pressure).await?;
    if !pressure.on_logs && !pressure.on_state {
        return Ok(Duration::ZERO);
    }
    if pressure.on_logs {
        let cluster = node.peers.view();
        let mut replicas = Vec::from_iter(node.replicas.read().values().cloned());
        replicas.retain(|replica| {
            let members = replica.group.members();
            (members.voters.iter().chain(&members.learners)).all(|disk| cluster.is_up(*disk))
        });
        join_all(replicas.iter().map(|replica| replica.group.purge_log())).await;
    }
    let started = Instant::now();
    let shrink = move |database: &Database| database.shrink(pressure);
    node.database.unblock(shrink).await?;
    Ok(started.elapsed())
}
