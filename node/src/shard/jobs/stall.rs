//! Notices that a job keeps failing while nothing changes. Its work then counts as stuck, and is
//! tried again only after a pause.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::policy::ClusterView;

const RETRY_AFTER: Duration = Duration::from_secs(20);
/// So that a passing hitch does not end `rdfs wait`.
const TRIES: u32 = 5;

/// All that could make a new attempt end differently.
#[derive(Clone)]
pub struct Situation {
    pub cluster: Arc<ClusterView>,
    pub map_version: u64,
    /// Changes when the work does.
    pub work: u64,
}

impl Situation {
    pub fn is_like(&self, other: &Self) -> bool {
        (self.map_version, self.work) == (other.map_version, other.work)
            && self.cluster.is_like(&other.cluster)
    }
}

/// When the work last failed, in what situation, and how often in a row.
#[derive(Default)]
pub struct Stall(Mutex<Option<(Instant, Situation, u32)>>);

impl Stall {
    pub fn note_failure(&self, situation: Situation) {
        let mut stall = self.0.lock();
        let before = stall
            .take()
            .filter(|(_, then, _)| then.is_like(&situation))
            .map_or(0, |(_, _, failures)| failures);
        *stall = Some((Instant::now(), situation, before.saturating_add(1)));
    }

    pub fn is_stuck(&self, now: &Situation) -> bool {
        let stall = self.0.lock();
        stall.as_ref().is_some_and(|(when, then, failures)| {
            *failures >= TRIES && when.elapsed() < RETRY_AFTER && then.is_like(now)
        })
    }
}
