//! Opens this node's replicas, and does a leader's work whenever one of them leads.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use rdfs_common::beat::nap;
use rdfs_common::ids::{GroupId, ShardId};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::consensus::Group;
use crate::map_machine::MapMachine;
use crate::namespace::Namespace;
use crate::node::{Node, NodeError, Replica};
use crate::service::tenure::Tenure;
use crate::table::Machine;

/// How long the other founders of a group leave it to the first to start it.
const FOUNDER_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const PUBLISH_INTERVAL: Duration = Duration::from_secs(1);

impl Node {
    /// Opens the groups that have state here, that we are a founder of, or that ask for us.
    pub async fn run_replicas(self: Arc<Self>, mut wanted: mpsc::Receiver<GroupId>) -> NodeError {
        let mut due = match self.database.groups() {
            Ok(groups) => groups,
            Err(error) => return error.into(),
        };
        let mut maps = self.router.watch_map();
        maps.mark_changed();
        let mut opened = HashSet::new();
        let mut replicas = JoinSet::new();
        loop {
            for id in due.drain(..).filter(|id| opened.insert(*id)) {
                replicas.spawn(self.clone().run_replica(id));
            }
            tokio::select! {
                Some(id) = wanted.recv() => due.extend(self.router.map().founders_of(id).map(|_| id)),
                Ok(()) = maps.changed() => {
                    let map = self.router.map();
                    let groups = map.shards.iter().map(|shard| GroupId::Shard(shard.id)).chain([GroupId::Map]);
                    due.extend(groups.filter(|id| map.founders_of(*id).is_some_and(|disks| disks.contains(&self.disk))));
                }
                Some(ended) = replicas.join_next() => {
                    return ended.unwrap_or_else(|error| NodeError::Crashed(error.to_string()));
                }
            }
        }
    }

    async fn run_replica(self: Arc<Self>, id: GroupId) -> NodeError {
        let result = match id {
            GroupId::Map => self.run_map().await,
            GroupId::Shard(shard) => self.run_shard(shard).await,
        };
        result.map_or_else(
            |error| error,
            |cause| NodeError::Replica { group: id, cause },
        )
    }

    async fn run_map(&self) -> Result<String, NodeError> {
        let group = self.consensus.open::<MapMachine>(GroupId::Map).await?;
        *self.map_group.write() = Some(group.clone());
        let lead = |_| async {
            tokio::join!(
                self.keep_members(GroupId::Map, &group),
                self.publish_map(&group),
                self.coordinate(),
                self.shift_gears()
            );
        };
        Ok(self.follow(GroupId::Map, &group, lead).await)
    }

    /// Spreads a map that an earlier leader committed and told nobody of.
    async fn publish_map(&self, group: &Group<MapMachine>) {
        loop {
            let logged = MapMachine::read(&group.view());
            match logged {
                Ok(Some(map)) => self.adopt_map(map).await,
                Ok(None) => {}
                Err(error) => self.fail(error),
            }
            nap(PUBLISH_INTERVAL).await;
        }
    }

    async fn run_shard(self: &Arc<Self>, shard: ShardId) -> Result<String, NodeError> {
        let id = GroupId::Shard(shard);
        let group = self.consensus.open::<Namespace>(id).await?;
        let replica = Arc::new(Replica {
            group: group.clone(),
            tenure: watch::Sender::new(None),
        });
        self.replicas.write().insert(shard, replica.clone());
        // Boxed, or each frame of an unoptimised build holds a copy of all the workers' state.
        Ok(self
            .follow(id, &group, |term| {
                Box::pin(self.lead_shard(shard, &replica, term))
            })
            .await)
    }

    async fn lead_shard(self: &Arc<Self>, shard: ShardId, replica: &Replica, term: u64) {
        let Some(tenure) = Tenure::begin(self.clone(), shard, replica.group.clone(), term).await
        else {
            return;
        };
        if tenure.skip_lost_numbers().await.is_err() {
            return;
        }
        let _in_office = InOffice::enter(replica, &tenure);
        let keep_members = async {
            self.keep_members(tenure.id(), &tenure.group).await;
            Ok(())
        };
        let work = async {
            tenure.resume_transactions()?;
            try_join_all([
                keep_members.boxed(),
                tenure.fence_silent_mounts().boxed(),
                tenure.reclaim_orphans().boxed(),
                tenure.drop_garbage().boxed(),
                tenure.trim_surplus().boxed(),
                tenure.scrub().boxed(),
                tenure.compact().boxed(),
                tenure.refit().boxed(),
                tenure.mend_stripes().boxed(),
                tenure.reflect().boxed(),
                tenure.shape_trees().boxed(),
                tenure.abort_forsaken_parts().boxed(),
            ])
            .await
        };
        // The work ends only with the tenure, and the next one starts it afresh.
        let _ = tenure.during(work).await;
    }

    /// Runs `lead` during each term in which we lead. Returns why the replica stopped.
    async fn follow<M: Machine, F: Future<Output = ()>>(
        &self,
        id: GroupId,
        group: &Group<M>,
        lead: impl Fn(u64) -> F,
    ) -> String {
        let terms = async {
            let mut leadership = group.leadership();
            loop {
                let now = *leadership.borrow_and_update();
                let leading = async {
                    if now.leader != Some(self.disk) {
                        std::future::pending::<()>().await;
                    }
                    lead(now.term).await;
                    sleep(RETRY_PAUSE).await;
                };
                tokio::select! {
                    Ok(()) = leadership.changed() => {}
                    () = leading => {}
                }
            }
        };
        tokio::select! {
            cause = group.stopped() => cause,
            (_, ()) = futures_util::future::join(terms, self.start_group(id, group)) => String::new(),
        }
    }

    async fn start_group<M: Machine>(&self, id: GroupId, group: &Group<M>) {
        let map = self.router.map();
        let Some(founders) = map
            .founders_of(id)
            .filter(|founders| founders.contains(&self.disk))
        else {
            return;
        };
        if founders.first() != Some(&self.disk) {
            sleep(FOUNDER_PATIENCE).await;
        }
        if let Err(error) = group.initialize(founders).await {
            tracing::debug!(group = %id, %error, "the group was not started from here");
        }
    }
}

/// Offers a tenure to requests, and ends it however its work stops.
struct InOffice<'a>(&'a Replica);

impl<'a> InOffice<'a> {
    fn enter(replica: &'a Replica, tenure: &Arc<Tenure>) -> Self {
        replica.tenure.send_replace(Some(tenure.clone()));
        Self(replica)
    }
}

impl Drop for InOffice<'_> {
    fn drop(&mut self) {
        if let Some(tenure) = self.0.tenure.send_replace(None) {
            tenure.end();
        }
    }
}
