//! Codes the shared blocks that no file will ask to have coded: chiefly those that only snapshots
//! hold. Like files, they first rest for `tier.cold_after` intervals.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rdfs_common::beat::nap;
use rdfs_common::ids::BlockId;
use rdfs_common::wire::Refusal;

use super::stall::{Situation, Stall};
use crate::job::{Backlog, Job, Outcome};
use crate::namespace::{Command, query, sharing};
use crate::policy::stripes::can_code;
use crate::shard::blocks::forms::adjust_block;
use crate::shard::blocks::mover::Mover;

const INTERVAL: Duration = Duration::from_secs(1);
const BLOCKS_PER_PAGE: usize = 64;

pub struct Recoder {
    mover: Arc<Mover>,
    stall: Stall,
}

impl Recoder {
    pub fn new(mover: Arc<Mover>) -> Self {
        Self {
            mover,
            stall: Stall::default(),
        }
    }

    /// Blocks stay in the queue for as long as nothing could be coded.
    fn due(&self, after: Option<(u64, BlockId)>) -> Result<Vec<(u64, BlockId)>, Refusal> {
        let (leader, local) = (self.mover.leader(), self.mover.leader().local());
        let (header, settings) = (leader.read(query::header)?, &local.map().settings);
        if leader.read(query::extras)?.sharing.blocks == 0
            || header.unreconciled
            || !can_code(&local.peers().view(), leader.shard().0)
        {
            return Ok(Vec::new());
        }
        // Intervals in which no file changed its tier are not logged.
        let (logged, ended) = header.interval;
        let since = SystemTime::from(ended).elapsed().unwrap_or_default();
        let now = logged.saturating_add(since.div_duration_f64(settings.tier_interval()) as u64);
        let mut page = leader.read(|view| sharing::resting_blocks(view, after, BLOCKS_PER_PAGE))?;
        page.retain(|(since, _)| since.saturating_add(settings.cold_after()) <= now);
        Ok(page)
    }

    fn situation(&self, due: &[(u64, BlockId)]) -> Situation {
        let local = self.mover.leader().local();
        Situation {
            cluster: local.peers().view(),
            map_version: local.map().version,
            work: due.last().map_or(0, |(_, id)| id.sequence),
        }
    }
}

impl Job for Recoder {
    const NAME: &'static str = "shared tiering";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let due = self.due(None)?;
        Ok(match self.stall.is_stuck(&self.situation(&due)) {
            true => Backlog::stuck(due.len() as u64),
            false => Backlog::pending(due.len() as u64),
        })
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        nap(INTERVAL).await;
        if self.backlog().await?.pending == 0 {
            return Ok(Ok(()));
        }
        let (mut page, mut outcome) = (self.due(None)?, Ok(()));
        while let Some(&last) = page.last() {
            let mut done = Vec::new();
            for (_, id) in page {
                match adjust_block(&self.mover, id).await? {
                    Ok(()) => done.push(id),
                    obstacle => outcome = obstacle,
                }
            }
            if !done.is_empty() {
                self.mover.leader().commit(Command::Rested(done)).await?;
            }
            page = self.due(Some(last))?;
        }
        if outcome.is_err() {
            self.stall.note_failure(self.situation(&self.due(None)?));
        }
        Ok(outcome)
    }
}
