//! Ends a tiering interval on every shard. Each compares its files with the mean popularity of the
//! whole cluster.

use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::timeout;

use crate::ids::ShardId;
use crate::router::Router;
use crate::wire::{CloseInterval, WeighHeat};

const WEIGH_TIMEOUT: Duration = Duration::from_secs(15);
/// Long, since millions of files may change tier at once.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default, Serialize)]
pub struct IntervalReport {
    pub files: u64,
    pub mean_popularity: f64,
    pub hot_files: u64,
    pub newly_cold_files: u64,
    /// The shards that did not answer, and whose interval has therefore not ended.
    pub silent_shards: Vec<ShardId>,
}

pub async fn close(router: &Router, early: bool) -> IntervalReport {
    let (map, mut report) = (router.map(), IntervalReport::default());
    let weigh = |shard: ShardId| async move {
        let asking = router.ask_shard(shard, WeighHeat { collect: early });
        (shard, timeout(WEIGH_TIMEOUT, asking).await)
    };
    let (mut weighed, mut popularity) = (Vec::new(), 0.0);
    for answer in join_all(map.shards.iter().map(|shard| weigh(shard.id))).await {
        match answer {
            (shard, Ok(Ok(weight))) => {
                weighed.push(shard);
                popularity += weight.popularity;
                report.files = report.files.saturating_add(weight.files);
            }
            (shard, _) => report.silent_shards.push(shard),
        }
    }
    let mean_popularity = popularity / report.files.max(1) as f64;
    let close = |shard: ShardId| async move {
        let asking = router.ask_shard(
            shard,
            CloseInterval {
                mean_popularity,
                early,
            },
        );
        (shard, timeout(CLOSE_TIMEOUT, asking).await)
    };
    for answer in join_all(weighed.into_iter().map(close)).await {
        match answer {
            (_, Ok(Ok(closed))) => {
                report.hot_files = report.hot_files.saturating_add(closed.hot_files);
                report.newly_cold_files = report
                    .newly_cold_files
                    .saturating_add(closed.newly_cold_files);
            }
            (shard, _) => report.silent_shards.push(shard),
        }
    }
    IntervalReport {
        mean_popularity,
        ..report
    }
}
