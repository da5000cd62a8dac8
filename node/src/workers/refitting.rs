//! Brings a file's blocks in line with its tier and its policy: codes them, decodes them, or gives
//! them a new count of copies, which repair and deletion then see to.

use std::sync::Arc;
use std::time::Duration;

use rdfs_common::beat::nap;
use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::Extent;
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::tier::{Code, Want};
use rdfs_common::wire::Refusal;

use super::rewriting::EXTENTS_PER_PAGE;
use super::stall::Situation;
use crate::namespace::{Command, Inode, Misfit, query};
use crate::policy::ClusterView;
use crate::policy::compaction::Run;
use crate::policy::gears::is_filling;
use crate::policy::heat::Turn;
use crate::policy::safety::Rule;
use crate::policy::stripes::{Layout, Mend, choose_code, saves_space};
use crate::service::tenure::Tenure;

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
pub struct Refits {
    blocks: Vec<BlockId>,
    done: Vec<Misfit>,
    deferred: Vec<(Ino, Turn)>,
}

impl Tenure {
    fn misfits_situation(&self, cluster: &Arc<ClusterView>) -> Result<Situation, Refusal> {
        Ok(Situation {
            cluster: cluster.clone(),
            map_version: self.node.router.map().version,
            work: self.read(query::header)?.last_misfit_ticket,
        })
    }

    pub fn misfits_pending(&self, cluster: &Arc<ClusterView>) -> Result<u64, Refusal> {
        let misfits = self.read(query::header)?.misfits;
        Ok(
            if misfits == 0 || self.misfits_stall.holds(&self.misfits_situation(cluster)?) {
                0
            } else {
                misfits
            },
        )
    }

    pub async fn refit(&self) -> Result<(), Refusal> {
        loop {
            nap(INTERVAL).await;
            let cluster = self.node.peers.settled_view().await;
            if self.misfits_pending(&cluster)? == 0 {
                continue;
            }
            let (situation, mut after, mut failed) =
                (self.misfits_situation(&cluster)?, Some(Ino(0)), false);
            while let Some(from) = after {
                let (page, mut refits) = (
                    self.read(|view| query::misfits(view, from, FILES_PER_PAGE))?,
                    Refits::default(),
                );
                after = page.get(FILES_PER_PAGE - 1).map(|last| last.ino);
                for misfit in page {
                    match self.refit_file(misfit.ino, &mut refits).await? {
                        true => refits.done.push(misfit),
                        false => failed = true,
                    }
                }
                self.commit_refits(&mut refits).await?;
            }
            if failed {
                self.misfits_stall.note_failure(situation);
            }
        }
    }

    pub async fn commit_refits(&self, refits: &mut Refits) -> Result<(), Refusal> {
        let Refits {
            blocks,
            done,
            deferred,
        } = std::mem::take(refits);
        if !deferred.is_empty() {
            self.commit(Command::Temper {
                interval: 0,
                turns: deferred,
            })
            .await?;
        }
        if !blocks.is_empty() || !done.is_empty() {
            self.commit(Command::Refit { blocks, done }).await?;
        }
        Ok(())
    }

    /// False if some of it could not be done now.
    pub async fn refit_file(&self, ino: Ino, refits: &mut Refits) -> Result<bool, Refusal> {
        let (mut plain, mut coded, mut at, mut is_done) =
            (Run::default(), Run::default(), Some(0), true);
        let mut is_urgent = false;
        while let Some(offset) = at {
            let Some(inode) = self.read(|view| query::inode_as_is(view, ino))? else {
                break;
            };
            let cluster = self.node.peers.view();
            let goal = Goal::of(&cluster, &inode);
            let page =
                self.read(|view| query::extents_from(view, ino, offset, EXTENTS_PER_PAGE))?;
            at = page.get(EXTENTS_PER_PAGE - 1).map(Extent::end);
            for extent in page {
                let Some(stored) = self.read(|view| query::block(view, extent.block))? else {
                    continue;
                };
                // Other work may matter more now.
                if !self.node.peers.view().is_like(&cluster) {
                    return Ok(false);
                }
                match stored.layout().map(|layout| goal.rejects(&cluster, layout)) {
                    Some(Some(urgent)) => {
                        is_urgent |= urgent;
                        is_done &= self
                            .recode(ino, &goal, &coded.push(extent), is_urgent)
                            .await?;
                    }
                    None if goal.wants_code == Some(true) => {
                        is_done &= self.code(ino, &goal, &plain.push(extent)).await?
                    }
                    _ => {}
                }
                if !stored.files().is_empty() && stored.want != goal.want {
                    refits.blocks.push(extent.block);
                }
            }
            if at.is_none() {
                is_done &= self.recode(ino, &goal, &coded.extents, is_urgent).await?
                    & self.code(ino, &goal, &plain.extents).await?;
                if goal.wants_code == Some(true) && choose_code(&cluster, cluster.copies).is_err() {
                    refits.deferred.push((ino, Turn::Defer));
                }
            }
            if refits.blocks.len() >= BLOCKS_PER_COMMAND {
                self.commit_refits(refits).await?;
            }
            tokio::task::yield_now().await;
        }
        Ok(is_done)
    }

    /// What no code would make smaller keeps its copies.
    async fn code(&self, ino: Ino, goal: &Goal, run: &[Extent]) -> Result<bool, Refusal> {
        match goal.code_for(run) {
            Some(code) => self.rewrite(ino, run, Some(code)).await,
            None => Ok(true),
        }
    }

    /// Copies take more space than any code, so they must not be what fills a disk.
    async fn recode(
        &self,
        ino: Ino,
        goal: &Goal,
        run: &[Extent],
        is_urgent: bool,
    ) -> Result<bool, Refusal> {
        let code = goal.code_for(run);
        if run.is_empty() || code.is_some() && self.rewrite(ino, run, code).await? {
            return Ok(true);
        }
        let may_copy =
            (code.is_none() || is_urgent) && !self.node.peers.view().nodes.iter().any(is_filling);
        Ok(may_copy && self.rewrite(ino, run, None).await?)
    }
}
