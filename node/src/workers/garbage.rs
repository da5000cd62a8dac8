//! Has the disks delete the copies that their shard has given up.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::future::try_join_all;
use rdfs_common::beat;
use rdfs_common::ids::{BlockId, DiskId};
use rdfs_common::transport::TransportError;
use rdfs_common::wire::Refusal;
use tokio::time::{timeout, timeout_at};

use super::spares::Spares;
use crate::namespace::splitting::ROWS_PER_COMMAND;
use crate::namespace::strays::{Worth, worth};
use crate::namespace::{Command, CopyId, query};
use crate::policy::ClusterView;
use crate::service::peer_wire::{DropCopies, FindStrays};
use crate::service::tenure::Tenure;

const INTERVAL: Duration = Duration::from_millis(500);
const COPIES_PER_DROP: usize = 512;
const DROP_TIMEOUT: Duration = Duration::from_secs(20);

impl Tenure {
    pub async fn drop_garbage(&self) -> Result<(), Refusal> {
        // The disks that have been up since they last had no garbage, so that none of it is old.
        let mut prompt: HashSet<DiskId> = HashSet::new();
        loop {
            let cluster = self.node.peers.settled_view().await;
            let is_paused = self.read(query::header)?.unreconciled;
            let lists = self.next_garbage(&cluster)?;
            let has_garbage = |disk: DiskId| lists.iter().any(|(listed, _)| *listed == disk);
            prompt = (cluster.nodes.iter())
                .filter(|node| node.is_up() && !is_paused)
                .map(|node| node.disk)
                .filter(|disk| prompt.contains(disk) || !has_garbage(*disk))
                .collect();
            let drops = lists.into_iter().map(|(disk, garbage)| {
                let is_old = !prompt.contains(&disk) && cluster.holder(disk).is_some();
                let cluster = &cluster;
                async move {
                    let garbage = match is_old {
                        true => reconsider(self, cluster, disk, garbage).await?,
                        false => garbage,
                    };
                    Ok::<_, Refusal>((disk, self.drop_from(disk, garbage).await))
                }
            });
            let mut gone = Vec::new();
            for (disk, dropped) in try_join_all(drops).await? {
                if dropped.is_empty() {
                    prompt.remove(&disk);
                }
                gone.extend(dropped);
            }
            for some in gone.chunks(ROWS_PER_COMMAND) {
                let garbage = some.to_vec();
                self.commit(Command::Dropped { garbage }).await?;
            }
            if gone.is_empty() {
                let _ = timeout_at(beat::after(INTERVAL), self.trimmed.notified()).await;
            }
        }
    }

    /// Some garbage of each disk that is up, or gone for good.
    pub fn next_garbage(
        &self,
        cluster: &ClusterView,
    ) -> Result<Vec<(DiskId, Vec<CopyId>)>, Refusal> {
        let mut lists = Vec::new();
        let header = self.read(query::header)?;
        let mut from = (header.garbage > 0 && !header.unreconciled).then_some(0);
        while let Some(start) = from {
            let garbage = self.read(|view| query::garbage(view, DiskId(start), COPIES_PER_DROP))?;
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

    pub fn droppable_garbage(&self, cluster: &ClusterView) -> Result<u64, Refusal> {
        Ok(self
            .next_garbage(cluster)?
            .iter()
            .map(|(_, garbage)| garbage.len() as u64)
            .sum())
    }

    /// Returns the copies that are gone.
    async fn drop_from(&self, disk: DiskId, garbage: Vec<CopyId>) -> Vec<CopyId> {
        let map = self.node.router.map();
        let Some(node) = map.holder(disk).filter(|_| !garbage.is_empty()) else {
            return garbage;
        };
        let blocks = garbage
            .iter()
            .map(|garbage| (garbage.block, garbage.copy.generation))
            .collect();
        match timeout(
            DROP_TIMEOUT,
            self.node
                .ask_peer(&node.address, DropCopies { disk, blocks }),
        )
        .await
        {
            Ok(Ok(())) => garbage,
            _ => Vec::new(),
        }
    }
}

/// The node then sweeps until none of its files is garbage or undecided.
async fn start_sweep(tenure: &Tenure, disk: DiskId) -> Result<(), Refusal> {
    let map = tenure.node.router.map();
    let node = map.holder(disk).ok_or(Refusal::NotReady)?;
    let nothing = DropCopies {
        disk,
        blocks: Vec::new(),
    };
    match tenure.node.call_peer(&node.address, nothing).await {
        Ok(answer) => answer,
        // A node of release 1 cannot be asked. It sweeps when it starts, and after it takes blocks.
        Err(TransportError::RequestTooNew { .. }) => Ok(()),
        Err(_) => Err(Refusal::NotReady),
    }
}

/// Adopts what can be adopted now, since the next sweep may be a while off.
async fn adopt(tenure: &Tenure, disk: DiskId, blocks: Vec<BlockId>) -> Result<(), Refusal> {
    loop {
        let blocks = blocks.clone();
        let (adopted, undecided) = tenure.find_strays(FindStrays { disk, blocks }).await?;
        if adopted == 0 || undecided == 0 {
            return Ok(());
        }
    }
}

/// A drop may have waited weeks for its node, and its block may have lost copies since. Returns
/// the garbage that can still go, and hands what a block may need to the sweep.
async fn reconsider(
    tenure: &Tenure,
    cluster: &ClusterView,
    disk: DiskId,
    garbage: Vec<CopyId>,
) -> Result<Vec<CopyId>, Refusal> {
    let (mut sure, mut kept, mut spares) = (Vec::new(), Vec::new(), Spares::default());
    for &file in &garbage {
        let stored = tenure.read(|view| query::block(view, file.block.whole()))?;
        // A file that is listed again has a later generation, which the drop cannot hit.
        let is_listed = tenure.read(|view| query::is_listed(view, file.block, disk))?;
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
    if !kept.is_empty() && timeout(DROP_TIMEOUT, start_sweep(tenure, disk)).await == Ok(Ok(())) {
        let blocks = kept.iter().map(|file| file.block).collect();
        tenure.commit(Command::Dropped { garbage: kept }).await?;
        let _ = timeout(DROP_TIMEOUT, adopt(tenure, disk, blocks)).await;
    }
    let (confirmed, _) = spares.confirm(tenure, cluster).await?;
    sure.extend(
        garbage
            .iter()
            .filter(|file| confirmed.contains(&file.block)),
    );
    Ok(sure)
}
