//! Has the disks delete the copies that their shard has given up.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use rdfs_common::beat;
use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::map::NodeInfo;
use rdfs_common::wire::Refusal;
use tokio::time::{timeout, timeout_at};

use super::mover::Mover;
use super::spares::Spares;
use super::strays::find_strays;
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::namespace::splitting::ROWS_PER_COMMAND;
use crate::namespace::{Command, CopyId, query};
use crate::peer_wire::{DatedDrop, DropCopies, FindStrays};
use crate::policy::ClusterView;
use crate::policy::sweep::{Worth, worth};
use crate::shard::leader::ShardLeader;

const INTERVAL: Duration = Duration::from_millis(500);
const COPIES_PER_DROP: usize = 512;
const DROP_TIMEOUT: Duration = Duration::from_secs(20);

pub struct GarbageCollector {
    mover: Arc<Mover>,
}

impl GarbageCollector {
    pub fn new(mover: Arc<Mover>) -> Self {
        Self { mover }
    }
}

impl Job for GarbageCollector {
    const NAME: &'static str = "deletion";
    /// The disks that have been up since they last had no garbage, so that none of theirs is old.
    type Notes = HashSet<DiskId>;

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let leader = self.mover.leader();
        let cluster = leader.local().peers().settled_view().await;
        let (lists, copies) = (
            next_garbage(leader, &cluster)?,
            leader.read(query::header)?.garbage,
        );
        // Only the total is counted, so a disk with a long list is taken to have all the rest.
        let lengths = lists.iter().map(|(_, garbage)| garbage.len());
        let pending = match lengths.clone().any(|length| length == COPIES_PER_DROP) {
            true => copies,
            false => lengths.sum::<usize>() as u64,
        };
        Ok(Backlog {
            pending,
            ..Backlog::waiting(copies.saturating_sub(pending))
        })
    }

    async fn step(&self, prompt: &mut HashSet<DiskId>) -> Result<Outcome, Refusal> {
        let leader = self.mover.leader();
        let cluster = leader.local().peers().settled_view().await;
        let is_paused = leader.read(query::header)?.unreconciled;
        let lists = next_garbage(leader, &cluster)?;
        let has_garbage = |disk: DiskId| lists.iter().any(|(listed, _)| *listed == disk);
        *prompt = (cluster.nodes.iter())
            .filter(|node| node.is_up() && !is_paused)
            .map(|node| node.disk)
            .filter(|disk| prompt.contains(disk) || !has_garbage(*disk))
            .collect();
        let drops = lists.into_iter().map(|(disk, garbage)| {
            let is_old = !prompt.contains(&disk) && cluster.holder(disk).is_some();
            let cluster = &cluster;
            async move {
                let garbage = match is_old {
                    true => reconsider(&self.mover, cluster, disk, garbage).await?,
                    false => garbage,
                };
                Ok::<_, Refusal>((disk, drop_from(&self.mover, disk, garbage).await))
            }
        });
        let (mut gone, mut outcome) = (Vec::new(), Ok(()));
        for (disk, dropped) in try_join_all(drops).await? {
            let dropped = dropped.unwrap_or_else(|obstacle| {
                outcome = Err(obstacle);
                Vec::new()
            });
            if dropped.is_empty() {
                prompt.remove(&disk);
            }
            gone.extend(dropped);
        }
        for some in gone.chunks(ROWS_PER_COMMAND) {
            let garbage = some.to_vec();
            leader.commit(Command::Dropped { garbage }).await?;
        }
        if gone.is_empty() {
            let _ = timeout_at(beat::after(INTERVAL), self.mover.await_trim()).await;
        }
        Ok(outcome)
    }
}

/// Some garbage of each disk that is up, or gone for good.
pub fn next_garbage(
    leader: &ShardLeader,
    cluster: &ClusterView,
) -> Result<Vec<(DiskId, Vec<CopyId>)>, Refusal> {
    let mut lists = Vec::new();
    let header = leader.read(query::header)?;
    let mut from = (header.garbage > 0 && !header.unreconciled).then_some(0);
    while let Some(start) = from {
        let garbage = leader.read(|view| query::garbage(view, DiskId(start), COPIES_PER_DROP))?;
        let Some(disk) = garbage.first().map(|first| first.copy.disk) else {
            break;
        };
        if cluster.holder(disk).is_none_or(|node| node.is_up()) {
            lists.push((disk, garbage));
        }
        from = disk.0.checked_add(1);
    }
    Ok(lists)
}

/// Returns the copies that are gone.
async fn drop_from(
    mover: &Mover,
    disk: DiskId,
    garbage: Vec<CopyId>,
) -> Result<Vec<CopyId>, Obstacle> {
    let map = mover.leader().local().map();
    let Some(node) = map.holder(disk).filter(|_| !garbage.is_empty()) else {
        return Ok(garbage);
    };
    match timeout(DROP_TIMEOUT, order_drop(mover, node, garbage)).await {
        Ok(Ok(gone)) => Ok(gone),
        _ => Err(Obstacle::NotDeleted),
    }
}

async fn order_drop(
    mover: &Mover,
    node: &NodeInfo,
    listed: Vec<CopyId>,
) -> Result<Vec<CopyId>, Refusal> {
    let leader = mover.leader();
    // The date comes first, so that it is no later than the look at the copies.
    let (issued, mut garbage) = (leader.read(query::header)?.last_generation, Vec::new());
    for file in listed {
        garbage.extend((leader.read(|view| query::is_garbage(view, file))?).then_some(file));
    }
    if garbage.is_empty() {
        return Ok(garbage);
    }
    let order = DropCopies {
        disk: node.disk,
        blocks: Vec::from_iter(garbage.iter().map(|it| (it.block, it.copy.generation))),
    };
    tracing::debug!(node = node.name, blocks = ?order.blocks, issued, "dropping copies");
    let (calls, undated) = (leader.local().calls(), order.clone());
    let dated = DatedDrop { order, issued };
    match calls.ask_peer_unless_old(&node.address, dated).await? {
        Some(true) => Ok(garbage),
        // It was cancelled just now.
        Some(false) if leader.read(query::header)?.last_generation > issued => Ok(Vec::new()),
        // The shard has gone back in time, and must catch up with a date that it once gave out.
        Some(false) => mover.new_generation().await.and(Err(Refusal::NotReady)),
        None => (calls.ask_peer(&node.address, undated).await).map(|()| garbage),
    }
}

/// The node then sweeps until none of its files is garbage or undecided.
async fn start_sweep(leader: &ShardLeader, disk: DiskId) -> Result<(), Refusal> {
    let map = leader.local().map();
    let node = map.holder(disk).ok_or(Refusal::NotReady)?;
    let nothing = DropCopies {
        disk,
        blocks: Vec::new(),
    };
    // A node of release 1 cannot be asked. It sweeps when it starts, and after it takes blocks.
    let calls = leader.local().calls();
    calls.ask_peer_unless_old(&node.address, nothing).await?;
    Ok(())
}

/// Adopts what can be adopted now, since the next sweep may be a while off.
async fn adopt(mover: &Mover, disk: DiskId, blocks: Vec<BlockId>) -> Result<(), Refusal> {
    loop {
        let blocks = blocks.clone();
        let (adopted, undecided) = find_strays(mover, FindStrays { disk, blocks }).await?;
        if adopted == 0 || undecided == 0 {
            return Ok(());
        }
    }
}

/// A drop may have waited weeks for its node, and its block may have lost copies since. Returns
/// the garbage that can still go, and hands what a block may need to the sweep.
async fn reconsider(
    mover: &Mover,
    cluster: &ClusterView,
    disk: DiskId,
    garbage: Vec<CopyId>,
) -> Result<Vec<CopyId>, Refusal> {
    let leader = mover.leader();
    let (mut sure, mut kept, mut spares) = (Vec::new(), Vec::new(), Spares::default());
    for &file in &garbage {
        let stored = leader.read(|view| query::block(view, file.block.whole()))?;
        // A file that is listed again has a later generation, which the drop cannot hit.
        let is_listed = leader.read(|view| query::is_listed(view, file.block, disk))?;
        let Some(stored) = stored.filter(|_| !is_listed) else {
            sure.push(file);
            continue;
        };
        match worth(cluster, &stored, file.block, disk) {
            Worth::Spare { read_first } if read_first.is_empty() => sure.push(file),
            Worth::Spare { read_first } => _ = spares.add(file.block, stored, read_first),
            Worth::Needed | Worth::Uncertain => kept.push(file),
        }
    }
    // The sweep comes first: once the drop is forgotten, only the node knows of these files.
    if !kept.is_empty() && timeout(DROP_TIMEOUT, start_sweep(leader, disk)).await == Ok(Ok(())) {
        let blocks = kept.iter().map(|file| file.block).collect();
        leader.commit(Command::Dropped { garbage: kept }).await?;
        let _ = timeout(DROP_TIMEOUT, adopt(mover, disk, blocks)).await;
    }
    let (confirmed, _) = spares.confirm(leader, cluster).await?;
    sure.extend(
        garbage
            .iter()
            .filter(|file| confirmed.contains(&file.block)),
    );
    Ok(sure)
}
