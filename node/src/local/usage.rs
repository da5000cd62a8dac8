//! The cluster's space, as `df` shows it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdfs_common::ids::ShardId;
use rdfs_common::router::Router;
use rdfs_common::wire::{Fact, GetFacts, Refusal, Usage};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::context::Local;
use crate::policy::{ClusterView, space};

/// How long one round of questions answers every mount.
const FRESH_FOR: Duration = Duration::from_secs(1);
const NODE_PATIENCE: Duration = Duration::from_millis(500);

/// Remembers the bytes of small files in every shard, as its leader last reported them.
#[derive(Default)]
pub struct UsageCache(Mutex<Heard>);

#[derive(Default)]
struct Heard {
    when: Option<Instant>,
    /// A shard keeps its figure while it has no leader, so that a failover frees no space.
    bytes: HashMap<ShardId, u64>,
}

impl UsageCache {
    pub async fn usage(&self, local: &Local) -> Result<Usage, Refusal> {
        let cluster = local.peers().settled_view().await;

        let small_bytes = self.small_file_bytes(local.router(), &cluster).await;
        Ok(Usage {
            used_bytes: space::used_bytes(&cluster).saturating_add(small_bytes),
            free_bytes: space::free_bytes(&cluster),
            inodes: local.peers().inodes(),
        })
    }

    async fn small_file_bytes(&self, router: &Router, cluster: &ClusterView) -> u64 {
        let (mut heard, map) = (self.0.lock().await, router.map());
        if heard.when.is_none_or(|when| when.elapsed() >= FRESH_FOR) {
            let up = map.present_nodes().filter(|node| cluster.is_up(node.disk));
            let call = GetFacts {
                only_small_files: true,
                ..GetFacts::default()
            };
            let ask = |node| timeout(NODE_PATIENCE, router.ask_node(node, call.clone()));
            for facts in join_all(up.map(ask)).await.into_iter().flatten().flatten() {
                for fact in facts.known() {
                    if let Fact::SmallFiles { shard, bytes } = fact {
                        heard.bytes.insert(shard, bytes);
                    }
                }
            }
            heard.bytes.retain(|shard, _| map.shard(*shard).is_some());
            heard.when = Some(Instant::now());
        }
        heard.bytes.values().copied().fold(0, u64::saturating_add)
    }
}
