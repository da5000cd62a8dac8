//! The work that programs leave behind them. It never runs out while they change files.

use std::time::{Duration, Instant};

use rdfs_common::status::Status;

/// None of these makes a copy, or carries out an admin's order.
const JOBS: [&str; 4] = ["compaction", "deletion", "reclaim", "transactions"];
const PATIENCE: Duration = Duration::from_secs(10);

/// Tells a backlog that is being worked off from one that programs keep filling.
#[derive(Default)]
pub struct Routine(Option<Seen>);

struct Seen {
    /// The lowest that each has been.
    sizes: [u64; 3],
    changes: u64,
    last_fall: Instant,
    last_change: Option<Instant>,
}

fn sum(counts: impl Iterator<Item = u64>) -> u64 {
    counts.fold(0, u64::saturating_add)
}

impl Routine {
    /// Whether only such work is pending, and waiting would not shorten it. Give it every status.
    pub fn is_all_that_is_left(&mut self, status: &Status) -> bool {
        let pending = |is_routine: bool| {
            let jobs = status.backlogs.iter();
            let jobs = jobs.filter(|it| JOBS.contains(&&*it.job) == is_routine);
            sum(jobs.map(|it| it.items.pending))
        };
        let (nodes, shards) = (|| status.nodes.iter(), || status.shards.iter());
        // While a large tree is deleted its backlog may grow, but the cluster shrinks.
        let sizes = [
            pending(true),
            sum(shards().map(|shard| shard.inodes)),
            sum(nodes().map(|node| node.blocks)),
        ];
        let changes = sum(nodes().map(|node| node.metrics.traffic.changes.count));
        // The total and the backlogs are read a moment apart, so neither proves it alone.
        self.is_renewed(sizes, changes, Instant::now())
            && status.pending <= pending(true)
            && status.pending == sum(shards().map(|shard| shard.pending))
            && pending(false) == 0
            // A leader of release 1 tells neither its level nor its backlogs.
            && shards().all(|shard| shard.pending == 0 || shard.level.is_some())
            && status.silent_shards().next().is_none()
    }

    fn is_renewed(&mut self, sizes: [u64; 3], changes: u64, now: Instant) -> bool {
        let seen = self.0.get_or_insert(Seen {
            sizes,
            changes,
            last_fall: now,
            last_change: None,
        });
        for (lowest, size) in seen.sizes.iter_mut().zip(sizes) {
            if size < *lowest {
                (*lowest, seen.last_fall) = (size, now);
            }
        }
        if changes > std::mem::replace(&mut seen.changes, changes) {
            seen.last_change = Some(now);
        }
        now - seen.last_fall >= PATIENCE && seen.last_change.is_some_and(|at| now - at < PATIENCE)
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::ids::ShardId;
    use rdfs_common::level::Level;
    use rdfs_common::map::ClusterMap;
    use rdfs_common::status::{BacklogStatus, ShardStatus};
    use rdfs_common::wire::JobBacklog;

    use super::*;

    /// Whether a wait on a cluster that has long been busy ends, with one item left in one shard.
    fn ends_with(job: &str, level: Option<Level>) -> bool {
        let mut status = Status::new(&ClusterMap::default(), Vec::new(), Vec::new());
        status.pending = 1;
        status.backlogs.push(BacklogStatus {
            job: job.into(),
            items: JobBacklog {
                pending: 1,
                ..JobBacklog::default()
            },
            last_error: None,
        });
        status.shards.push(ShardStatus {
            id: ShardId::ROOT,
            home: "n1".into(),
            leader: Some("n1".into()),
            voters: Vec::new(),
            real_voters: Vec::new(),
            entries: 0,
            inodes: 0,
            small_file_bytes: None,
            sessions: 0,
            pending: 1,
            scrubbing: false,
            reflection: Default::default(),
            unreconciled: false,
            level,
        });
        let busy = Seen {
            sizes: [0; 3],
            changes: 0,
            last_fall: Instant::now() - PATIENCE,
            // In the future, so that a slow test cannot make it stale.
            last_change: Some(Instant::now() + 100 * PATIENCE),
        };
        Routine(Some(busy)).is_all_that_is_left(&status)
    }

    #[test]
    fn only_work_that_is_known_to_be_routine_is_left_out() {
        assert!(ends_with("reclaim", Some(Level::ONE)));
        assert!(!ends_with("tiering", Some(Level::ONE)));
        assert!(!ends_with("reclaim", None), "release 1 leads the shard");
    }

    /// The first second at which the work counts as renewed.
    fn given_up_at(sizes: fn(u64) -> [u64; 3], changes: fn(u64) -> u64) -> Option<u64> {
        let (mut routine, start) = (Routine::default(), Instant::now());
        (0..200).find(|&second| {
            let now = start + Duration::from_secs(second);
            routine.is_renewed(sizes(second), changes(second), now)
        })
    }

    #[test]
    fn a_backlog_that_programs_keep_filling_is_given_up() {
        assert_eq!(given_up_at(|t| [1 + t % 3, 9, t], |t| t), Some(10));
    }

    #[test]
    fn a_backlog_that_no_program_fills_is_waited_for() {
        assert_eq!(given_up_at(|_| [5, 9, 9], |_| 7), None);
    }

    #[test]
    fn a_large_deletion_is_waited_for_while_programs_go_on() {
        let blocks_go = |t| [1 + t, 9, 50_u64.saturating_sub(t)];
        assert_eq!(given_up_at(blocks_go, |t| t), Some(60));
    }
}
