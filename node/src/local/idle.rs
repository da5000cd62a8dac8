//! Gives memory back once writing has stopped, and again once reading has.

use std::time::Duration;

use rdfs_common::beat::nap;

use super::context::Local;
use crate::storage::database::Database;

const QUIET: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Activity {
    writes: u64,
    requests: u64,
}

pub async fn shed_memory_when_idle(local: &Local, shed_leases: impl Fn()) {
    let (mut seen, mut rested) = (Activity::default(), Activity::default());
    loop {
        nap(QUIET).await;
        let now = Activity {
            writes: local.database().writes(),
            requests: local.load().total_requests(),
        };
        let has_stopped_writing = now.writes == seen.writes && now.writes != rested.writes;
        if has_stopped_writing || now == seen && now != rested {
            rested = now;
            shed_leases();
            shed_memory(local).await;
        }
        seen = now;
    }
}

async fn shed_memory(local: &Local) {
    if let Err(error) = local.database().unblock(Database::shed_memory).await {
        local.fail(error);
    }
}
