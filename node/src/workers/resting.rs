//! Gives memory back once writing has stopped, and again once reading has.

use std::time::Duration;

use rdfs_common::beat::nap;

use crate::node::Node;
use crate::storage::database::Database;

const QUIET: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Activity {
    writes: u64,
    requests: u64,
}

impl Node {
    pub async fn rest_when_quiet(&self) {
        let (mut seen, mut rested) = (Activity::default(), Activity::default());
        loop {
            nap(QUIET).await;
            let now = Activity {
                writes: self.database.writes(),
                requests: self.blocks.load.total_requests(),
            };
            let has_stopped_writing = now.writes == seen.writes && now.writes != rested.writes;
            if has_stopped_writing || now == seen && now != rested {
                rested = now;
                self.shed_memory().await;
            }
            seen = now;
        }
    }

    async fn shed_memory(&self) {
        for tenure in self.tenures() {
            tenure.leases.lock().shed_memory();
        }
        if let Err(error) = self.database.unblock(Database::shed_memory).await {
            self.fail(error);
        }
    }
}
