//! Drops the copies that blocks can do without. Where there is a choice, the map's leader makes it.

use std::collections::HashMap;
use std::time::Duration;

use rdfs_common::beat::nap;
use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::wire::Refusal;

use super::mover::Picker;
use crate::fault::crash_point;
use crate::namespace::{Command, CopyId, Cut, StoredBlock, query};
use crate::policy::ClusterView;
use crate::policy::safety::{COPIES_TAKEN_ON_TRUST, DropPermit, Rule};
use crate::service::peer_wire::Reductions;
use crate::service::tenure::Tenure;

const BLOCKS_PER_TRIM: usize = 128;
const INTERVAL: Duration = Duration::from_millis(500);

/// A block as the safety rule saw it, and its leave.
pub struct Permitted(StoredBlock, DropPermit);

impl Permitted {
    pub fn ask(rule: Rule, stored: StoredBlock, drops: &[DiskId]) -> Option<Self> {
        let mut listed = stored.sound_holders();
        listed.extend(drops.iter().filter(|disk| stored.damaged.contains(disk)));
        let permit = rule.wanting(stored.want).may_drop(&listed, drops).ok()?;
        Some(Self(stored, permit))
    }

    fn cut(&self) -> Cut {
        let Self(stored, permit) = self;
        Cut {
            block: stored.block.id,
            want: stored.want,
            holders: stored.sound_holders(),
            drops: permit.disks().to_vec(),
        }
    }
}

impl Tenure {
    /// Those on disks that are gone, draining or overdue, and those that are damaged.
    pub async fn trim_surplus(&self) -> Result<(), Refusal> {
        self.abandon_attempts().await?;
        loop {
            let one_at_a_time = self.moving.lock().await;
            let cluster = self.node.peers.settled_view().await;
            let (rule, mut trimmed) = (
                Rule::of(&cluster),
                self.trim(&cluster, &self.damaged_cuts(&cluster)?).await?,
            );
            let mut due = Vec::new();
            for class in self.read(query::classes)? {
                if let Some(permit) = rule.wanting(class.want).stale(&class.holders) {
                    let blocks = self
                        .read(|view| query::blocks_of_class(view, &class, None, BLOCKS_PER_TRIM))?;
                    due.extend(
                        blocks
                            .into_iter()
                            .map(|block| (block, permit.disks().to_vec())),
                    );
                }
            }
            trimmed += self.drop_if_safe(&due).await?;
            drop(one_at_a_time);
            if trimmed == 0 {
                nap(INTERVAL).await;
            }
        }
    }

    pub fn damaged_cuts(&self, cluster: &ClusterView) -> Result<Vec<Permitted>, Refusal> {
        let (rule, damaged) = (
            Rule::of(cluster),
            self.read(|view| query::damaged_blocks(view, BLOCKS_PER_TRIM))?,
        );
        Ok(damaged
            .into_iter()
            .filter_map(|stored| Permitted::ask(rule, stored.clone(), &stored.damaged))
            .collect())
    }

    pub async fn reduce(&self, Reductions(reductions): Reductions) -> Result<u64, Refusal> {
        let _one_at_a_time = self.moving.lock().await;
        let (mut picker, mut due) = (Picker::default(), Vec::new());
        for (class, drops) in &reductions {
            due.extend(
                picker
                    .pick(self, class)?
                    .into_iter()
                    .map(|block| (block, drops.clone())),
            );
        }
        self.drop_if_safe(&due).await
    }

    /// Asks the rule afresh for each block. The caller holds `moving`.
    pub async fn drop_if_safe(&self, due: &[(BlockId, Vec<DiskId>)]) -> Result<u64, Refusal> {
        let mut trimmed = 0;
        for some in due.chunks(BLOCKS_PER_TRIM) {
            let (cluster, mut permitted) = (self.node.peers.settled_view().await, Vec::new());
            let rule = Rule::of(&cluster);
            for (block, drops) in some {
                permitted.extend(
                    self.read(|view| query::block(view, *block))?
                        .and_then(|stored| Permitted::ask(rule, stored, drops)),
                );
            }
            trimmed += self.trim(&cluster, &permitted).await?;
        }
        Ok(trimmed)
    }

    /// Says for how many blocks it got as far as dropping.
    async fn trim(&self, cluster: &ClusterView, permitted: &[Permitted]) -> Result<u64, Refusal> {
        let unreconciled = self.read(query::header)?.unreconciled;
        let mut cuts: Vec<Cut> = permitted.iter().map(Permitted::cut).collect();
        let mut to_read: HashMap<BlockId, Vec<DiskId>> = HashMap::new();
        for Cut {
            block,
            holders,
            drops,
            ..
        } in &cuts
        {
            let left: Vec<DiskId> = holders
                .iter()
                .copied()
                .filter(|disk| !drops.contains(disk) && cluster.is_up(*disk))
                .collect();
            if (left.len() < COPIES_TAKEN_ON_TRUST || unreconciled)
                && drops.iter().any(|disk| cluster.holder(*disk).is_some())
            {
                to_read.insert(*block, left);
            }
        }
        let blocks: Vec<StoredBlock> = permitted.iter().map(|it| it.0.clone()).collect();
        let is_to_read = |file: CopyId| {
            to_read
                .get(&file.block)
                .is_some_and(|left| left.contains(&file.copy.disk))
        };
        // A copy found damaged changes its block's holders, and the cut then does not apply.
        if self.check_copies(&blocks, true, is_to_read).await?.skipped > 0 {
            cuts.retain(|cut| !to_read.contains_key(&cut.block));
        }
        // The permits leaned on the nodes that were up.
        if cuts.is_empty() || !self.node.peers.view().is_like(cluster) {
            return Ok(0);
        }
        let trimmed = cuts.len() as u64;
        crash_point("crash-before-trim");
        self.commit(Command::Trim { cuts }).await?;
        crash_point("crash-after-trim");
        self.trimmed.notify_one();
        Ok(trimmed)
    }
}
