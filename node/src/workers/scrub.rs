//! Reads all that is stored now and then, so that damage is found while good copies remain.

use std::time::{Duration, SystemTime};

use rdfs_common::beat::{self, nap};
use rdfs_common::inode::Timestamp;
use rdfs_common::wire::{CheckBlocks, CheckDatabase, Refusal, StartScrub};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout_at};

use super::comparing::compare_led;
use crate::namespace::{Command, Scrub, query};
use crate::node::Node;
use crate::service::tenure::Tenure;

const DUE_POLL: Duration = Duration::from_secs(1);
const DATABASE_CHECKED: &str = "database checked";

fn is_due(last: SystemTime, interval: Duration) -> bool {
    // A clock that has gone back must not put the scrub off for years.
    last.elapsed().unwrap_or_else(|future| future.duration()) >= interval
}

impl Tenure {
    /// The position is logged, so a scrub outlasts any number of leaders.
    pub async fn scrub(&self) -> Result<(), Refusal> {
        loop {
            let (header, map) = (self.read(query::header)?, self.node.router.map());
            let (settings, interval) = (&map.settings, map.settings.scrub_interval());
            let (after, previous, is_started) = match header.scrub {
                Scrub::Under { after, previous } => (after, previous, true),
                Scrub::Done(when) => (None, when, is_due(when.into(), interval)),
            };
            // It waits for the sleepers, or a weekly scrub could miss a nightly sleeper for ever.
            let all_awake = map.awake_nodes().count() == map.present_nodes().count();
            if !is_started || !all_awake && !is_due(previous.into(), interval.saturating_mul(2)) {
                nap(DUE_POLL).await;
                continue;
            }
            let checked = self.check_blocks(CheckBlocks { after, deep: true }).await?;
            let scrub = checked
                .last
                .map_or(Scrub::Done(SystemTime::now().into()), |last| Scrub::Under {
                    after: Some(last),
                    previous,
                });
            self.commit(Command::SetScrub {
                from: Some(header.scrub),
                to: scrub,
            })
            .await?;
            if let Some(rate) = settings.scrub_rate() {
                sleep(Duration::from_secs_f64(
                    checked.bytes as f64 / rate.get() as f64,
                ))
                .await;
            }
        }
    }

    pub async fn start_scrub(&self, _: StartScrub) -> Result<(), Refusal> {
        self.commit(Command::SetScrub {
            from: None,
            to: Scrub::Under {
                after: None,
                previous: Timestamp::default(),
            },
        })
        .await
        .map(drop)
    }
}

impl Node {
    /// Small files and all metadata are in the database, so this scrubs them.
    pub async fn scrub_database(&self) {
        let stored = self.database.get_local(DATABASE_CHECKED).ok().flatten();
        let mut last = stored
            .and_then(|bytes| postcard::from_bytes::<Timestamp>(&bytes).ok())
            .map(SystemTime::from);
        loop {
            let asked = timeout_at(beat::after(DUE_POLL), self.database_check_wanted.notified())
                .await
                .is_ok();
            if asked
                || last.is_none_or(|last| is_due(last, self.router.map().settings.scrub_interval()))
            {
                // The first check is of a new database, whose replicas are still being made.
                if self.verify_database().await && (asked || last.is_some()) {
                    compare_led(self, |_| true).await;
                }
                last = Some(SystemTime::now());
            }
        }
    }

    /// Whether the database is sound, if the caller waits to hear.
    pub async fn check_database(
        &self,
        CheckDatabase { wait }: CheckDatabase,
    ) -> Result<bool, Refusal> {
        if wait {
            return Ok(self.verify_database().await);
        }
        self.database_check_wanted.notify_one();
        Ok(true)
    }

    async fn verify_database(&self) -> bool {
        let database = self.database.clone();
        let verify = move || {
            database.verify()?;
            database.put_local(
                DATABASE_CHECKED,
                &postcard::to_stdvec(&Timestamp::from(SystemTime::now())).unwrap_or_default(),
            )
        };
        let Ok(Err(error)) = spawn_blocking(verify).await else {
            return true;
        };
        self.fail(error);
        false
    }
}
