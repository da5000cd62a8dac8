//! Brings a file's blocks in line with its tier and its policy: codes them, decodes them, or gives
//! them a new count of copies, which repair and deletion then see to.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rdfs_common::beat::nap;
use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::Extent;
use rdfs_common::wire::Refusal;

use super::stall::{Situation, Stall};
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::namespace::sharing::{self, Wish};
use crate::namespace::{Command, HeatChange, Misfit, query};
use crate::policy::compaction::Run;
use crate::policy::stripes::choose_code;
use crate::policy::tiering::Goal;
use crate::shard::blocks::forms::{adjust_block, code, recode};
use crate::shard::blocks::mover::{Mover, Old};
use crate::shard::blocks::rewrite::EXTENTS_PER_PAGE;
use crate::shard::leader::ShardLeader;

const INTERVAL: Duration = Duration::from_millis(250);
const FILES_PER_PAGE: usize = 256;
const BLOCKS_PER_COMMAND: usize = 1024;

/// Results that await one commit.
#[derive(Default)]
struct Results {
    blocks: Vec<BlockId>,
    done: Vec<Misfit>,
    deferred: Vec<(Ino, HeatChange)>,
}

pub struct Tierer {
    leader: Arc<ShardLeader>,
    mover: Arc<Mover>,
    stall: Stall,
}

impl Tierer {
    pub fn new(leader: Arc<ShardLeader>, mover: Arc<Mover>) -> Self {
        Self {
            leader,
            mover,
            stall: Stall::default(),
        }
    }

    async fn situation(&self) -> Result<Situation, Refusal> {
        Ok(Situation {
            cluster: self.leader.local().peers().settled_view().await,
            map_version: self.leader.local().map().version,
            work: self.leader.read(query::header)?.last_misfit_ticket,
        })
    }

    /// Brings these files in line now, whether or not they are queued.
    pub async fn adjust(&self, files: BTreeSet<Ino>) -> Result<Outcome, Refusal> {
        let (mut results, mut outcome) = (Results::default(), Ok(()));
        for ino in files {
            outcome = outcome.and(self.adjust_file(ino, &mut results).await?);
        }
        self.commit_results(&mut results).await.map(|()| outcome)
    }

    async fn commit_results(&self, results: &mut Results) -> Result<(), Refusal> {
        let Results {
            blocks,
            done,
            deferred,
        } = std::mem::take(results);
        if !deferred.is_empty() {
            self.leader
                .commit(Command::Temper {
                    interval: 0,
                    changes: deferred,
                })
                .await?;
        }
        if !blocks.is_empty() || !done.is_empty() {
            self.leader.commit(Command::Refit { blocks, done }).await?;
        }
        Ok(())
    }

    async fn adjust_file(&self, ino: Ino, results: &mut Results) -> Result<Outcome, Refusal> {
        let (mut plain, mut coded, mut at, mut outcome) =
            (Run::default(), Run::default(), Some(0), Ok(()));
        let mut is_urgent = false;
        let run = |extents: &[Extent]| Old::Extents(ino, extents.to_vec());
        while let Some(offset) = at {
            let Some(inode) = self.leader.read(|view| query::inode_as_is(view, ino))? else {
                break;
            };
            let cluster = self.leader.local().peers().view();
            let goal = Goal::of(&cluster, Wish::of(&inode));
            let page = self
                .leader
                .read(|view| query::extents_from(view, ino, offset, EXTENTS_PER_PAGE))?;
            at = page.get(EXTENTS_PER_PAGE - 1).map(Extent::end);
            let mut shared = Vec::new();
            for extent in page {
                let Some(stored) = self
                    .leader
                    .read(|view| query::block_of(view, extent.block))?
                else {
                    continue;
                };
                // Other work may matter more now.
                if !self.leader.local().peers().view().is_like(&cluster) {
                    return Ok(Err(Obstacle::ClusterChanged));
                }
                if (self.leader).read(|view| sharing::is_held_by_others(view, ino, &extent))? {
                    shared.extend((!stored.files().is_empty()).then_some(extent.block));
                    continue;
                }
                match stored.layout().map(|layout| goal.rejects(&cluster, layout)) {
                    Some(Some(urgent)) => {
                        is_urgent |= urgent;
                        outcome = outcome.and(
                            recode(&self.mover, run(&coded.push(extent)), &goal, is_urgent).await?,
                        );
                    }
                    None if goal.wants_code == Some(true) => {
                        outcome =
                            outcome.and(code(&self.mover, run(&plain.push(extent)), &goal).await?)
                    }
                    _ => {}
                }
                if !stored.files().is_empty() && stored.want != goal.want {
                    results.blocks.push(stored.block.id);
                }
            }
            outcome = outcome.and(self.adjust_shared(ino, shared).await?);
            if at.is_none() {
                outcome = outcome
                    .and(recode(&self.mover, run(&coded.extents), &goal, is_urgent).await?)
                    .and(code(&self.mover, run(&plain.extents), &goal).await?);
                if goal.wants_code == Some(true) && choose_code(&cluster, cluster.copies).is_err() {
                    results.deferred.push((ino, HeatChange::Defer));
                }
            }
            if results.blocks.len() >= BLOCKS_PER_COMMAND {
                self.commit_results(results).await?;
            }
            tokio::task::yield_now().await;
        }
        Ok(outcome)
    }

    /// Shared blocks follow the wishes of all their holders.
    async fn adjust_shared(&self, ino: Ino, mut blocks: Vec<BlockId>) -> Result<Outcome, Refusal> {
        let mut outcome = Ok(());
        blocks.sort_unstable();
        blocks.dedup();
        if !blocks.is_empty() {
            let blocks = blocks.clone();
            (self.leader.commit(Command::Reconsider { ino, blocks })).await?;
        }
        for id in blocks {
            outcome = outcome.and(adjust_block(&self.mover, id).await?);
        }
        Ok(outcome)
    }
}

impl Job for Tierer {
    const NAME: &'static str = "tiering";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let files = self.leader.read(query::header)?.misfits;
        Ok(
            match files > 0 && self.stall.is_stuck(&self.situation().await?) {
                true => Backlog::stuck(files),
                false => Backlog::pending(files),
            },
        )
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        nap(INTERVAL).await;
        if self.backlog().await?.pending == 0 {
            return Ok(Ok(()));
        }
        let (situation, mut after, mut outcome) = (self.situation().await?, Some(Ino(0)), Ok(()));
        while let Some(from) = after {
            let page = (self.leader).read(|view| query::misfits(view, from, FILES_PER_PAGE))?;
            after = page.get(FILES_PER_PAGE - 1).map(|last| last.ino);
            let mut results = Results::default();
            for misfit in page {
                match self.adjust_file(misfit.ino, &mut results).await? {
                    Ok(()) => results.done.push(misfit),
                    obstacle => outcome = obstacle,
                }
            }
            self.commit_results(&mut results).await?;
        }
        if outcome.is_err() {
            self.stall.note_failure(situation);
        }
        Ok(outcome)
    }
}
