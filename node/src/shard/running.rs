//! Runs this node's replicas of shards, and finds the leader for a request.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rdfs_common::ids::{GroupId, ShardId};
use rdfs_common::wire::Refusal;

use super::jobs::upgrading::raise_level_if_known;
use super::leader::ShardLeader;
use super::requests::recovery::skip_lost_numbers;
use super::service::ShardService;
use super::small_files::SmallFiles;
use crate::consensus::{Consensus, Group};
use crate::error::NodeError;
use crate::local::context::Local;
use crate::local::leading::{WhileLeading, follow};
use crate::namespace::Namespace;

/// How long a request waits for a leader that has just been elected to start serving.
const START_PATIENCE: Duration = Duration::from_millis(500);

pub struct Shards {
    local: Arc<Local>,
    led: RwLock<HashMap<ShardId, Arc<WhileLeading<ShardService>>>>,
    small_files: SmallFiles,
}

impl Shards {
    pub fn new(local: Arc<Local>) -> Self {
        Self {
            local,
            led: RwLock::default(),
            small_files: SmallFiles::default(),
        }
    }

    /// The shard if this node leads it, or a refusal that names its leader.
    pub async fn led(&self, shard: ShardId) -> Result<Arc<ShardService>, Refusal> {
        let (published, replicas) = (self.led.read().get(&shard).cloned(), self.local.replicas());
        if let Some(published) = published {
            if let Some(led) = published.get() {
                return Ok(led);
            }
            if replicas
                .shard(shard)
                .is_some_and(|group| replicas.leads(&group))
            {
                return published
                    .get_within(START_PATIENCE)
                    .await
                    .ok_or(Refusal::NotReady);
            }
        }
        Err(Refusal::NotLeader(
            replicas.leader_of(GroupId::Shard(shard)),
        ))
    }

    pub fn all_led(&self) -> Vec<Arc<ShardService>> {
        self.led
            .read()
            .values()
            .filter_map(|published| published.get())
            .collect()
    }

    /// `None` until they have been counted.
    pub async fn small_file_bytes(&self, leader: &Arc<ShardLeader>) -> Option<u64> {
        self.small_files.bytes(leader).await
    }

    /// Runs until the replica fails.
    pub async fn run(
        &self,
        consensus: &Consensus,
        shard: ShardId,
    ) -> Result<Infallible, NodeError> {
        let group = consensus.open::<Namespace>(GroupId::Shard(shard)).await?;
        let published = Arc::new(WhileLeading::default());
        self.led.write().insert(shard, published.clone());
        self.local.replicas().add_shard(shard, group.clone());
        // Boxed, or each frame of an unoptimised build holds a copy of all the jobs' state.
        let lead = |term| Box::pin(self.lead(shard, &group, term, &published));
        Err(follow(&self.local, &group, lead).await)
    }

    async fn lead(
        &self,
        shard: ShardId,
        group: &Group<Namespace>,
        term: u64,
        published: &WhileLeading<ShardService>,
    ) {
        let Some(leader) = ShardLeader::begin(self.local.clone(), shard, group.clone(), term).await
        else {
            return;
        };
        if skip_lost_numbers(&leader).await.is_err() || raise_level_if_known(&leader).await.is_err()
        {
            return;
        }
        let _ending = EndOnDrop(&leader);
        let service = Arc::new(ShardService::new(leader.clone()));
        let _published = published.publish(service.clone());
        // The jobs end only with the term, and the next leader starts them afresh.
        let _ = leader.during(service.jobs().run()).await;
    }
}

/// Fails the requests that are under way, however the leader's work stops.
struct EndOnDrop<'a>(&'a ShardLeader);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.end();
    }
}
