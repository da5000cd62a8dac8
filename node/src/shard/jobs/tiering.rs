//! Brings a file's blocks in line with its tier and its policy: codes them, decodes them, or gives
//! them a new count of copies, which repair and deletion then see to.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rdfs_common::beat::nap;
use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::Extent;
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::tier::{Code, Want};
use rdfs_common::wire::Refusal;

use super::stall::{Situation, Stall};
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::namespace::{Command, HeatChange, Inode, Layout, Misfit, query};
use crate::policy::ClusterView;
use crate::policy::compaction::Run;
use crate::policy::gears::is_filling;
use crate::policy::safety::Rule;
use crate::policy::stripes::{Mend, choose_code, saves_space};
use crate::shard::blocks::mover::Mover;
use crate::shard::blocks::rewrite::{EXTENTS_PER_PAGE, rewrite};
use crate::shard::leader::ShardLeader;

const INTERVAL: Duration = Duration::from_millis(250);
const FILES_PER_PAGE: usize = 256;
const BLOCKS_PER_COMMAND: usize = 1024;

/// What a file's blocks should be like.
struct Goal {
    want: Want,
    wants_code: Option<bool>,
    /// Without those for being hot.
    copies: usize,
    code: Option<Code>,
}

impl Goal {
    fn of(cluster: &ClusterView, Inode { heat, policy, .. }: &Inode) -> Self {
        let (want, wants_code) = (heat.want(*policy), heat.wants_code(*policy));
        let copies = Rule::of(cluster).wanting(want.without_extra()).copies();
        let code = choose_code(cluster, copies)
            .ok()
            .filter(|_| wants_code != Some(false));
        Self {
            want,
            wants_code,
            copies,
            code,
        }
    }

    /// `None` if the stripe can stay, and else whether copies are better than waiting for a code.
    fn rejects(&self, cluster: &ClusterView, layout: Layout) -> Option<bool> {
        match (Layout {
            copies: self.want.copies,
            ..layout
        })
        .mend(cluster)
        {
            Some(Mend::Recode { is_urgent }) => Some(is_urgent),
            _ => (self.wants_code == Some(false)).then_some(true),
        }
    }

    fn code_for(&self, run: &[Extent]) -> Option<Code> {
        let length: u32 = run.iter().map(|extent| extent.length).sum();
        self.code.filter(|code| {
            length as usize > MAX_INLINE_BYTES && saves_space(*code, length, self.copies)
        })
    }
}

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
        while let Some(offset) = at {
            let Some(inode) = self.leader.read(|view| query::inode_as_is(view, ino))? else {
                break;
            };
            let cluster = self.leader.local().peers().view();
            let goal = Goal::of(&cluster, &inode);
            let page = self
                .leader
                .read(|view| query::extents_from(view, ino, offset, EXTENTS_PER_PAGE))?;
            at = page.get(EXTENTS_PER_PAGE - 1).map(Extent::end);
            for extent in page {
                let Some(stored) = self.leader.read(|view| query::block(view, extent.block))?
                else {
                    continue;
                };
                // Other work may matter more now.
                if !self.leader.local().peers().view().is_like(&cluster) {
                    return Ok(Err(Obstacle::ClusterChanged));
                }
                match stored.layout().map(|layout| goal.rejects(&cluster, layout)) {
                    Some(Some(urgent)) => {
                        is_urgent |= urgent;
                        outcome = outcome.and(
                            self.recode(ino, &goal, &coded.push(extent), is_urgent)
                                .await?,
                        );
                    }
                    None if goal.wants_code == Some(true) => {
                        outcome = outcome.and(self.code(ino, &goal, &plain.push(extent)).await?)
                    }
                    _ => {}
                }
                if !stored.files().is_empty() && stored.want != goal.want {
                    results.blocks.push(extent.block);
                }
            }
            if at.is_none() {
                outcome = outcome
                    .and(self.recode(ino, &goal, &coded.extents, is_urgent).await?)
                    .and(self.code(ino, &goal, &plain.extents).await?);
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

    /// What no code would make smaller keeps its copies.
    async fn code(&self, ino: Ino, goal: &Goal, run: &[Extent]) -> Result<Outcome, Refusal> {
        match goal.code_for(run) {
            Some(code) => rewrite(&self.mover, ino, run, Some(code)).await,
            None => Ok(Ok(())),
        }
    }

    /// Copies take more space than any code, so they must not be what fills a disk.
    async fn recode(
        &self,
        ino: Ino,
        goal: &Goal,
        run: &[Extent],
        is_urgent: bool,
    ) -> Result<Outcome, Refusal> {
        let code = goal.code_for(run);
        let coded = match code {
            _ if run.is_empty() => Ok(()),
            Some(_) => rewrite(&self.mover, ino, run, code).await?,
            None => Err(Obstacle::NoDestination),
        };
        let cluster = self.leader.local().peers().view();
        let may_copy = (code.is_none() || is_urgent) && !cluster.nodes.iter().any(is_filling);
        match coded {
            Err(_) if may_copy => rewrite(&self.mover, ino, run, None).await,
            outcome => Ok(outcome),
        }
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
