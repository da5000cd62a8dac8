//! Reads all that is stored now and then, so that damage is found while good copies remain.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rdfs_common::beat::nap;
use rdfs_common::inode::Timestamp;
use rdfs_common::wire::{CheckBlocks, Refusal, StartScrub};
use tokio::time::sleep;

use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::local::database_scrub::{DUE_POLL, is_due};
use crate::namespace::{Command, Scrub, query};
use crate::shard::blocks::checks::check_blocks;
use crate::shard::leader::ShardLeader;

pub struct Scrubber {
    leader: Arc<ShardLeader>,
}

impl Scrubber {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self { leader }
    }
}

impl Job for Scrubber {
    const NAME: &'static str = "scrub";
    /// The position is logged, so a scrub outlasts any number of leaders.
    type Notes = ();

    /// A scrub may take days, so `rdfs wait` does not wait for one.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let is_under_way = matches!(self.leader.read(query::header)?.scrub, Scrub::Under { .. });
        Ok(Backlog::waiting(is_under_way.into()))
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        let leader = &self.leader;
        let (header, map) = (leader.read(query::header)?, leader.local().map());
        let (settings, interval) = (&map.settings, map.settings.scrub_interval());
        let (after, previous, is_started) = match header.scrub {
            Scrub::Under { after, previous } => (after, previous, true),
            Scrub::Done(when) => (None, when, is_due(when.into(), interval)),
        };
        // It waits for sleeping nodes, or a weekly scrub could miss for ever one that sleeps nightly.
        let all_awake = map.awake_nodes().count() == map.present_nodes().count();
        if !is_started || !all_awake && !is_due(previous.into(), interval.saturating_mul(2)) {
            nap(DUE_POLL).await;
            return Ok(Ok(()));
        }
        let checked = check_blocks(leader, CheckBlocks { after, deep: true }).await?;
        let to = match checked.last {
            None => Scrub::Done(SystemTime::now().into()),
            after => Scrub::Under { after, previous },
        };
        let from = Some(header.scrub);
        leader.commit(Command::SetScrub { from, to }).await?;
        if let Some(rate) = settings.scrub_rate() {
            sleep(Duration::from_secs_f64(
                checked.bytes as f64 / rate.get() as f64,
            ))
            .await;
        }
        Ok(match checked.skipped {
            0 => Ok(()),
            _ => Err(Obstacle::Other(
                "copies on nodes that are not up were skipped".into(),
            )),
        })
    }
}

pub async fn start_scrub(leader: &ShardLeader, _: StartScrub) -> Result<(), Refusal> {
    leader
        .commit(Command::SetScrub {
            from: None,
            to: Scrub::Under {
                after: None,
                previous: Timestamp::default(),
            },
        })
        .await
        .map(drop)
}
