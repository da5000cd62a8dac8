//! Gives a nearly full disk the space back that the database no longer needs.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdfs_common::beat::nap;

use super::context::Local;
use crate::storage::database::{Database, DatabaseError};

const INTERVAL: Duration = Duration::from_secs(1);
/// On a small disk it is done within this time, and users are waiting for the space.
const QUICK: Duration = Duration::from_secs(3);
/// Beyond that, it takes about one part in this many of the time.
const REST_PER_WORK: u32 = 10;

pub async fn shrink_database_when_full(local: &Local) -> DatabaseError {
    let mut seen = None;
    loop {
        nap(INTERVAL).await;
        let writes = Some(local.database().writes());
        if std::mem::replace(&mut seen, writes) == writes {
            continue;
        }
        match shrink(local).await {
            Ok(Duration::ZERO) => {}
            Ok(took) => nap(took + took.saturating_sub(QUICK) * REST_PER_WORK).await,
            Err(error) => return error,
        }
    }
}

/// Returns how long the database worked.
async fn shrink(local: &Local) -> Result<Duration, DatabaseError> {
    let pressure = local.database().unblock(Database::pressure).await?;
    if !pressure.on_logs && !pressure.on_state {
        return Ok(Duration::ZERO);
    }
    if pressure.on_logs {
        let cluster = local.peers().view();
        let mut replicas = local.replicas().shards();
        replicas.retain(|replica| {
            let members = replica.members();
            (members.voters.iter().chain(&members.learners)).all(|disk| cluster.is_up(*disk))
        });
        join_all(replicas.iter().map(|replica| replica.purge_log())).await;
    }
    let started = Instant::now();
    let shrink = move |database: &Database| database.shrink(pressure);
    local.database().unblock(shrink).await?;
    Ok(started.elapsed())
}
