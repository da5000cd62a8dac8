//! Takes and deletes the snapshots of the schedule. All that it goes by is in the catalog, so the
//! next leader carries on where this one stops.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use rdfs_common::beat;
use rdfs_common::level::Level;
use rdfs_common::wire::{CreateSnapshot, DeleteSnapshot, Period, Refusal};
use tokio::time::timeout_at;

use super::coordinator::Coordinator;
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::namespace::snapshots::catalog;
use crate::policy::schedule::{Task, next_task};
use crate::shard::leader::ShardLeader;

const INTERVAL: Duration = Duration::from_secs(10);

pub struct Scheduler {
    leader: Arc<ShardLeader>,
    coordinator: Arc<Coordinator>,
    has_failed: AtomicBool,
}

impl Scheduler {
    pub fn new(leader: Arc<ShardLeader>, coordinator: Arc<Coordinator>) -> Self {
        Self {
            leader,
            coordinator,
            has_failed: AtomicBool::new(false),
        }
    }

    fn tasks(&self) -> Result<Vec<Task>, Refusal> {
        let (leader, map) = (&self.leader, self.leader.local().map());
        let kept = Period::ALL.map(|period| (period, map.settings.snapshots_kept(period)));
        if leader.level() < Level::TWO || kept.iter().all(|(_, count)| *count == 0) {
            return Ok(Vec::new());
        }
        let (catalog, now) = (leader.read(catalog::read)?, SystemTime::now().into());
        let tasks = kept.map(|(period, count)| next_task(&catalog, period, count, now));
        Ok(tasks.into_iter().flatten().collect())
    }

    async fn perform(&self, task: Task) -> Result<Outcome, Refusal> {
        match task {
            // What a recovery has damaged, an older snapshot may still have.
            Task::Delete(_) if self.coordinator.may_be_recovering().await => {
                let why = "after a recovery, none expires until `rdfs fsck` has passed";
                Ok(Err(Obstacle::Other(why.into())))
            }
            Task::Delete(id) => self.coordinator.delete(DeleteSnapshot(id)).await.map(Ok),
            Task::Take { name, period } => {
                let call = CreateSnapshot {
                    name: name.clone().into(),
                    request: fastrand::u64(..),
                };
                let taken = self.coordinator.create(call, Some(period)).await?;
                let obstacle = |reason| Obstacle::Other(format!("cannot take {name}: {reason}"));
                Ok(taken.map(drop).map_err(obstacle))
            }
        }
    }
}

impl Job for Scheduler {
    const NAME: &'static str = "snapshot schedule";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let tasks = self.tasks()?.len() as u64;
        Ok(match self.has_failed.load(Ordering::Relaxed) {
            true => Backlog::stuck(tasks),
            false => Backlog::pending(tasks),
        })
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        let mut maps = self.leader.local().router().watch_map();
        let tasks = self.tasks()?;
        let (is_idle, mut outcome) = (tasks.is_empty(), Ok(()));
        for task in tasks {
            outcome = outcome.and(self.perform(task).await?);
        }
        self.has_failed.store(outcome.is_err(), Ordering::Relaxed);
        if is_idle || outcome.is_err() {
            let _ = timeout_at(beat::after(INTERVAL), maps.changed()).await;
        }
        Ok(outcome)
    }
}
