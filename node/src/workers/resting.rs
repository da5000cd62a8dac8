//! Gives the database's memory back once writing has stopped.

use std::time::Duration;

use rdfs_common::beat::nap;

use crate::node::Node;

const QUIET: Duration = Duration::from_secs(4);

impl Node {
    pub async fn rest_when_quiet(&self) {
        let (mut seen, mut rested) = (None, None);
        loop {
            nap(QUIET).await;
            let writes = Some(self.database.writes());
            if writes == seen && writes != rested {
                rested = writes;
                if let Err(error) = self
                    .database
                    .unblock(|database| database.shed_memory())
                    .await
                {
                    self.fail(error);
                }
            }
            seen = writes;
        }
    }
}
