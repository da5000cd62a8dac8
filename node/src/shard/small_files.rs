//! The bytes of small files in the shards that this node leads. A shard of level 1 keeps no such sum,
//! so it is counted: only when somebody asks, only after a change, and for a small share of the time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::environment::unblock;
use rdfs_common::ids::ShardId;
use rdfs_common::inode::Timestamp;
use rdfs_common::wire::Refusal;
use tokio::sync::watch;
use tokio::time::timeout;

use super::leader::ShardLeader;
use crate::namespace::query;
use crate::namespace::small_files::SmallFileCount;

const EXTENTS_PER_PAGE: usize = 4096;
/// A count that takes longer than this serves the next caller instead.
const COUNT_PATIENCE: Duration = Duration::from_millis(250);
/// A count that is this short may be repeated at once.
const CHEAP_COUNT: Duration = Duration::from_millis(20);
const REST_PER_WORK: u32 = 20;

#[derive(Default)]
pub struct SmallFiles(Mutex<HashMap<ShardId, Arc<watch::Sender<Counter>>>>);

#[derive(Default)]
struct Counter {
    last: Option<Count>,
    is_counting: bool,
}

#[derive(Clone, Copy)]
struct Count {
    bytes: u64,
    /// The time of the shard's last change before the count began.
    changed: Timestamp,
    rest_until: Instant,
}

impl Counter {
    /// True if the caller is to count.
    fn start_if_due(&mut self, changed: Timestamp, now: Instant) -> bool {
        let is_due = (self.last).is_none_or(|it| it.changed != changed && now >= it.rest_until);
        is_due && !std::mem::replace(&mut self.is_counting, true)
    }
}

impl SmallFiles {
    /// `None` until the first count has ended.
    pub async fn bytes(&self, leader: &Arc<ShardLeader>) -> Option<u64> {
        if let Some(bytes) = leader.read(query::extras).ok()?.small_files.bytes() {
            return Some(bytes);
        }
        let changed = leader.read(query::header).ok()?.changed;
        let counter = self.0.lock().entry(leader.shard()).or_default().clone();
        if counter.send_if_modified(|counter| counter.start_if_due(changed, Instant::now())) {
            let (leader, sender) = (leader.clone(), counter.clone());
            tokio::spawn(async move {
                let counted = leader.during(count(&leader, changed)).await;
                sender.send_modify(|counter| {
                    counter.last = counted.ok().or(counter.last);
                    counter.is_counting = false;
                });
            });
            let mut counts = counter.subscribe();
            let _ = timeout(COUNT_PATIENCE, counts.wait_for(|it| !it.is_counting)).await;
        }
        let last = counter.borrow().last;
        last.map(|count| count.bytes)
    }
}

async fn count(leader: &Arc<ShardLeader>, changed: Timestamp) -> Result<Count, Refusal> {
    let (start, mut count, mut has_more) = (Instant::now(), SmallFileCount::default(), true);
    while has_more {
        let leader = leader.clone();
        let page = unblock(move || {
            let has_more = leader.read(|view| count.read_page(view, EXTENTS_PER_PAGE));
            has_more.map(|has_more| (count, has_more))
        });
        (count, has_more) = page.await.map_err(|_| Refusal::NotReady)??;
    }
    let rest = start.elapsed().saturating_sub(CHEAP_COUNT) * REST_PER_WORK;
    Ok(Count {
        bytes: count.bytes,
        changed,
        rest_until: Instant::now() + rest,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_is_counted_again_only_after_a_change_and_a_rest_and_by_one_caller() {
        let (now, rest) = (Instant::now(), Duration::from_secs(1));
        let [old, new] = [1, 2].map(|seconds| Timestamp { seconds, nanos: 0 });
        let mut counter = Counter {
            last: Some(Count {
                bytes: 0,
                changed: old,
                rest_until: now + rest,
            }),
            is_counting: false,
        };
        assert!(!counter.start_if_due(old, now + rest));
        assert!(!counter.start_if_due(new, now));
        assert!(counter.start_if_due(new, now + rest));
        assert!(!counter.start_if_due(new, now + rest));
    }
}
