//! Drops the copies that blocks can do without: those that are damaged, and those on disks that are
//! gone, draining or overdue. Where there is a choice, the map's leader makes it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use rdfs_common::beat::nap;
use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::wire::Refusal;

use super::checks::check_copies;
use super::mover::{Mover, Moving};
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::local::context::imminent_view;
use crate::namespace::{CopyId, StoredBlock, query};
use crate::policy::ClusterView;
use crate::policy::safety::Rule;
use crate::policy::trim::Permitted;
use crate::shard::leader::ShardLeader;

const BLOCKS_PER_TRIM: usize = 128;
const INTERVAL: Duration = Duration::from_millis(500);

pub struct Trimmer {
    mover: Arc<Mover>,
}

#[derive(Default)]
pub struct Trimmed {
    /// How many blocks got as far as the commit that drops their copies.
    pub blocks: u64,
    obstacle: Option<Obstacle>,
}

impl Trimmed {
    fn add(&mut self, other: Self) {
        self.blocks += other.blocks;
        self.obstacle = other.obstacle.or(self.obstacle.take());
    }
}

impl Trimmer {
    pub fn new(mover: Arc<Mover>) -> Self {
        Self { mover }
    }

    async fn trim_some(&self) -> Result<Trimmed, Refusal> {
        let (leader, moving) = (self.mover.leader(), self.mover.lock().await);
        let cluster = leader.local().peers().settled_view().await;
        let mut trimmed = trim(&moving, &cluster, &damaged_cuts(leader, &cluster)?).await?;
        let (rule, mut due) = (Rule::of(&cluster), Vec::new());
        for class in leader.read(query::classes)? {
            if let Some(permit) = rule.wanting(class.want).stale(&class.holders) {
                let blocks = leader
                    .read(|view| query::blocks_of_class(view, &class, None, BLOCKS_PER_TRIM))?;
                due.extend(
                    blocks
                        .into_iter()
                        .map(|block| (block, permit.disks().to_vec())),
                );
            }
        }
        trimmed.add(drop_if_safe(&moving, &due).await?);
        Ok(trimmed)
    }
}

impl Job for Trimmer {
    const NAME: &'static str = "trim";
    type Notes = ();

    /// A copy that is being made counts too, since it may replace another.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let leader = self.mover.leader();
        let surplus = || count_surplus(leader, &imminent_view(leader.local()));
        let attempts = leader.read(|view| query::attempts(view, 1))?.len() as u64;
        Ok(Backlog::pending(attempts + surplus()?))
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        let trimmed = self.trim_some().await?;
        if trimmed.blocks == 0 {
            nap(INTERVAL).await;
        }
        Ok(trimmed.obstacle.map_or(Ok(()), Err))
    }
}

/// How many blocks have a copy to drop.
pub fn count_surplus(leader: &ShardLeader, cluster: &ClusterView) -> Result<u64, Refusal> {
    let (rule, classes) = (Rule::of(cluster), leader.read(query::classes)?);
    let surplus =
        (classes.iter()).filter(|class| rule.wanting(class.want).has_surplus(&class.holders));
    Ok(
        damaged_cuts(leader, cluster)?.len() as u64
            + surplus.map(|class| class.blocks).sum::<u64>(),
    )
}

fn damaged_cuts(leader: &ShardLeader, cluster: &ClusterView) -> Result<Vec<Permitted>, Refusal> {
    let rule = Rule::of(cluster);
    let damaged = leader.read(|view| query::damaged_blocks(view, BLOCKS_PER_TRIM))?;
    let ask = |stored: StoredBlock| Permitted::ask(rule, stored.clone(), &stored.damaged);
    Ok(damaged.into_iter().filter_map(ask).collect())
}

/// Drops each block's copies on these disks, if the safety rule allows that now.
pub async fn drop_if_safe(
    moving: &Moving<'_>,
    due: &[(BlockId, Vec<DiskId>)],
) -> Result<Trimmed, Refusal> {
    let (leader, mut trimmed) = (moving.leader(), Trimmed::default());
    for some in due.chunks(BLOCKS_PER_TRIM) {
        let cluster = leader.local().peers().settled_view().await;
        let (rule, mut permitted) = (Rule::of(&cluster), Vec::new());
        for (block, drops) in some {
            let stored = leader.read(|view| query::block(view, *block))?;
            permitted.extend(stored.and_then(|stored| Permitted::ask(rule, stored, drops)));
        }
        trimmed.add(trim(moving, &cluster, &permitted).await?);
    }
    Ok(trimmed)
}

async fn trim(
    moving: &Moving<'_>,
    cluster: &ClusterView,
    permitted: &[Permitted],
) -> Result<Trimmed, Refusal> {
    let leader = moving.leader();
    let unreconciled = leader.read(query::header)?.unreconciled;
    let to_read: HashMap<BlockId, Vec<DiskId>> = (permitted.iter())
        .filter_map(|it| Some((it.stored().block.id, it.read_first(cluster, unreconciled)?)))
        .collect();
    let blocks: Vec<StoredBlock> = permitted.iter().map(|it| it.stored().clone()).collect();
    let is_to_read = |file: CopyId| {
        let disks = to_read.get(&file.block);
        disks.is_some_and(|disks| disks.contains(&file.copy.disk))
    };
    let (mut cuts, mut trimmed) = (
        Vec::from_iter(permitted.iter().map(Permitted::cut)),
        Trimmed::default(),
    );
    // A copy found damaged changes its block's holders, and the cut then does not apply.
    if check_copies(leader, &blocks, true, is_to_read)
        .await?
        .skipped
        > 0
    {
        cuts.retain(|cut| !to_read.contains_key(&cut.block));
        trimmed.obstacle = Some(Obstacle::NotChecked);
    }
    // The permits relied on the nodes that were up.
    if !cuts.is_empty() && leader.local().peers().view().is_like(cluster) {
        trimmed.blocks = cuts.len() as u64;
        moving.commit_cuts(cuts).await?;
    }
    Ok(trimmed)
}
