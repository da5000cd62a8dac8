//! Reads the whole database now and then. Small files and all metadata are in it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use rdfs_common::beat;
use rdfs_common::environment::unblock;
use rdfs_common::inode::Timestamp;
use rdfs_common::wire::{CheckDatabase, Refusal};
use tokio::sync::Notify;
use tokio::time::timeout_at;

use super::comparing::compare_led;
use super::context::Local;
use crate::job::{Backlog, Job, Outcome};

pub const DUE_POLL: Duration = Duration::from_secs(1);
const DATABASE_CHECKED: &str = "database checked";

pub fn is_due(last: SystemTime, interval: Duration) -> bool {
    // A clock that has gone back must not put the scrub off for years.
    last.elapsed().unwrap_or_else(|future| future.duration()) >= interval
}

pub struct DatabaseScrub {
    local: Arc<Local>,
    wanted: Notify,
    is_under_way: AtomicBool,
}

impl DatabaseScrub {
    pub fn new(local: Arc<Local>) -> Self {
        Self {
            local,
            wanted: Notify::new(),
            is_under_way: AtomicBool::new(false),
        }
    }

    fn last_check(&self) -> Option<SystemTime> {
        let stored = self.local.database().get_record(DATABASE_CHECKED);
        stored.ok()?.map(|checked: Timestamp| checked.into())
    }

    /// Whether the database is sound, if the caller waits to hear.
    pub async fn check_database(
        &self,
        CheckDatabase { wait }: CheckDatabase,
    ) -> Result<bool, Refusal> {
        if wait {
            return Ok(self.verify_database().await);
        }
        self.wanted.notify_one();
        Ok(true)
    }

    async fn verify_database(&self) -> bool {
        let database = self.local.database().clone();
        let verify = move || {
            database.verify()?;
            database.put_record(DATABASE_CHECKED, &Timestamp::from(SystemTime::now()))
        };
        let Ok(Err(error)) = unblock(verify).await else {
            return true;
        };
        self.local.fail(error);
        false
    }
}

impl Job for DatabaseScrub {
    const NAME: &'static str = "database scrub";
    /// When the last check ended.
    type Notes = Option<SystemTime>;

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        Ok(Backlog::waiting(
            self.is_under_way.load(Ordering::Relaxed).into(),
        ))
    }

    /// Damage is no obstacle: it stops the node, which then rebuilds its database.
    async fn step(&self, last: &mut Self::Notes) -> Result<Outcome, Refusal> {
        *last = last.or_else(|| self.last_check());
        let asked = timeout_at(beat::after(DUE_POLL), self.wanted.notified())
            .await
            .is_ok();
        let interval = self.local.map().settings.scrub_interval();
        if asked || last.is_none_or(|last| is_due(last, interval)) {
            self.is_under_way.store(true, Ordering::Relaxed);
            // The first check is of a new database, whose replicas are still being made.
            if self.verify_database().await && (asked || last.is_some()) {
                compare_led(&self.local, |_| true).await;
            }
            self.is_under_way.store(false, Ordering::Relaxed);
            *last = Some(SystemTime::now());
        }
        Ok(Ok(()))
    }
}
