//! Waiting for the cluster's background work, with a rate and an estimate.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use indicatif::ProgressBar;
use rdfs_common::router::Router;
use rdfs_common::status::{Status, gather};
use rdfs_common::units::format_duration;
use rdfs_common::wire::{NodeRequest, RecallClaims, Request, Sweep};

use crate::output;
use crate::routine::Routine;

const POLL: Duration = Duration::from_millis(200);
const RECALL_TIMEOUT: Duration = Duration::from_secs(3);
const LOG_INTERVAL: Duration = Duration::from_secs(5);
/// How long the nodes are given to notice that one of them has gone or returned.
const NOTICE_TIMEOUT: Duration = Duration::from_secs(10);

/// A line that is redrawn on a terminal, and printed now and then anywhere else.
pub struct Progress {
    spinner: ProgressBar,
    printed: Instant,
}

impl Progress {
    pub fn start() -> Self {
        Self {
            spinner: ProgressBar::new_spinner(),
            printed: Instant::now(),
        }
    }

    pub fn show(&mut self, text: String) {
        if !std::io::stderr().is_terminal() && self.printed.elapsed() >= LOG_INTERVAL {
            self.printed = Instant::now();
            output::to_stderr(&(output::plain(&text) + "\n"));
        }
        self.spinner.set_message(output::plain(&text));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.spinner.finish_and_clear();
    }
}

/// Estimates the rate and the time left from a falling count of blocks.
#[derive(Default)]
struct Pace {
    /// The highest count, and when it was last seen.
    peak: Option<(u64, Instant)>,
}

impl Pace {
    fn describe(&mut self, left: u64, now: Instant) -> String {
        let (peak, since) = self
            .peak
            .filter(|(peak, _)| *peak > left)
            .unwrap_or((left, now));
        self.peak = Some((peak, since));
        if peak == left {
            return format!("{left} blocks to copy");
        }
        let rate = (peak - left) as f64 / (now - since).as_secs_f64();
        let estimate = format_duration(Duration::from_secs((left as f64 / rate).ceil() as u64));
        format!("{left} of {peak} blocks to copy, {rate:.1} a second, about {estimate} left")
    }
}

pub fn obstacle(status: &Status) -> String {
    match status.silent_shards().next() {
        Some(shard) => format!("shard {} has no leader", shard.id),
        None => format!("{} background tasks are pending", status.pending),
    }
}

/// Returns once no work is pending but the [`Routine`] of running programs, and `awaited` names
/// nothing to wait for, with true; or at the deadline, with false.
pub async fn settle(
    router: &Router,
    deadline: Option<Instant>,
    awaited: impl Fn(&Status) -> Option<String>,
) -> (Status, bool) {
    settle_unless(router, deadline, awaited, |_, _| false).await
}

/// Like [`settle`], but also gives up once `is_hopeless`, which is called with every status and
/// whether the work is done.
pub async fn settle_unless(
    router: &Router,
    deadline: Option<Instant>,
    awaited: impl Fn(&Status) -> Option<String>,
    mut is_hopeless: impl FnMut(&Status, bool) -> bool,
) -> (Status, bool) {
    let (start, mut progress, mut pace) = (Instant::now(), Progress::start(), Pace::default());
    // Work that mounts have queued and not yet sent is pending too.
    recall_claims(router).await;
    let (mut swept, mut routine) = (false, Routine::default());
    loop {
        let status = gather(router).await;
        let unnoticed = start.elapsed() < NOTICE_TIMEOUT && status.has_unnoticed_change();
        let awaited = awaited(&status);
        let is_idle = routine.is_all_that_is_left(&status) || status.is_idle();
        let done = is_idle && !unnoticed && awaited.is_none();
        if done && !std::mem::replace(&mut swept, true) {
            let limit = deadline.map_or(Duration::MAX, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            });
            // What the sweep finds is pending in the next status.
            let _ = tokio::time::timeout(limit, sweep(router, &status)).await;
            continue;
        }
        let is_late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
        if done || is_late || is_hopeless(&status, is_idle) {
            return (status, is_idle && awaited.is_none());
        }
        progress.show(match status.blocks_to_copy {
            0 => awaited.unwrap_or_else(|| obstacle(&status)),
            left => pace.describe(left, Instant::now()),
        });
        tokio::time::sleep(POLL).await;
    }
}

/// Has the mounts send the work that they have written behind. A silent one is not waited for.
pub async fn recall_claims(router: &Router) {
    let map = router.map();
    let recalls = (map.shards.iter()).map(|shard| router.ask_shard(shard.id, RecallClaims));
    let _ = tokio::time::timeout(RECALL_TIMEOUT, join_all(recalls)).await;
}

/// Has the nodes look for block files that no shard lists. Those then count as pending deletions.
pub async fn sweep(router: &Router, status: &Status) {
    let (map, request) = (router.map(), Request::Node(NodeRequest::Sweep(Sweep)));
    let up = status
        .nodes
        .iter()
        .filter(|node| node.answers())
        .filter_map(|node| map.node_named(&node.name));
    join_all(up.map(|node| router.transport().call::<()>(&node.address, &request))).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_gives_a_rate_and_an_estimate_once_it_has_moved() {
        let (mut pace, start) = (Pace::default(), Instant::now());
        assert_eq!(pace.describe(100, start), "100 blocks to copy");
        let later = pace.describe(80, start + Duration::from_secs(4));
        assert_eq!(
            later,
            "80 of 100 blocks to copy, 5.0 a second, about 16s left"
        );
    }
}
