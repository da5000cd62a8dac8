//! Has each group's leader compare its replicas.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdfs_common::ids::GroupId;
use rdfs_common::router::Router;
use rdfs_common::wire;
use rdfs_common::wire::admin::CompareReplicas;
use serde::Serialize;
use tokio::time::sleep;

/// Long enough for a node that was found wrong to restart, and for its groups to elect leaders.
const TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(300);

#[derive(Default, Serialize)]
pub struct Findings {
    pub compared_replicas: u64,
    /// Each of these is replaced with a copy from its group's leader.
    pub differing_replicas: Vec<Replica>,
    /// Their replicas differ, and no majority agrees.
    pub undecided_groups: Vec<String>,
    /// They have no leader, or one whose build cannot compare.
    pub uncompared_groups: Vec<String>,
}

#[derive(Serialize)]
pub struct Replica {
    pub group: String,
    pub node: String,
}

pub async fn compare(router: &Router) -> Findings {
    let map = router.map();
    let shards = map.shards.iter().map(|shard| GroupId::Shard(shard.id));
    let mut left: Vec<GroupId> = shards.chain([GroupId::Map]).collect();
    let (mut findings, mut last_answer) = (Findings::default(), Instant::now());
    while !left.is_empty() && last_answer.elapsed() < TIMEOUT {
        let asks = map.awake_nodes().map(|node| {
            wire::admin::begin(
                router.transport(),
                &node.address,
                CompareReplicas(left.clone()),
            )
        });
        let answers = join_all(asks).await.into_iter().flatten().flatten();
        for compared in answers.flat_map(|(groups, _)| groups) {
            left.retain(|group| *group != compared.group);
            last_answer = Instant::now();
            let group = compared.group.to_string();
            findings.compared_replicas += u64::from(compared.replicas);
            for id in compared.differing {
                let node = map
                    .node(id)
                    .map_or_else(|| format!("#{id}"), |it| it.name.clone());
                let group = group.clone();
                findings.differing_replicas.push(Replica { group, node });
            }
            findings
                .undecided_groups
                .extend(compared.is_undecided.then_some(group));
        }
        if !left.is_empty() {
            sleep(RETRY_PAUSE).await;
        }
    }
    findings.uncompared_groups = left.iter().map(GroupId::to_string).collect();
    findings
}
