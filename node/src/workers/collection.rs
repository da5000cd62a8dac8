//! Gives space back: fences silent mounts, reclaims orphans, and drops unused copies.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdfs_common::beat::{self, nap};
use rdfs_common::ids::{DiskId, Ino};
use rdfs_common::wire::{RecallReason, Refusal};
use tokio::time::{sleep, timeout, timeout_at};

use crate::namespace::{Command, CopyId, query};
use crate::policy::ClusterView;
use crate::service::leases::{Author, Awaited};
use crate::service::peer_wire::DropCopies;
use crate::service::tenure::Tenure;

const INTERVAL: Duration = Duration::from_millis(500);
/// An open that has just looked up a name must still find the inode, though the name is gone.
const ORPHAN_GRACE: Duration = Duration::from_secs(1);
/// Reclaiming a file costs as much as removing it. A pass waits this long in all for mounts to pause.
const DEFERENCE: Duration = Duration::from_secs(2);
const LULL: Duration = Duration::from_millis(100);
const ORPHANS_PER_PASS: usize = 16_384;
const ORPHANS_PER_COMMAND: usize = 256;
const COPIES_PER_DROP: usize = 512;
const DROP_TIMEOUT: Duration = Duration::from_secs(20);
const ANSWER_PATIENCE: Duration = Duration::from_millis(400);

impl Tenure {
    pub async fn fence_silent_mounts(&self) -> Result<(), Refusal> {
        let mut watching_since = Instant::now();
        loop {
            let before = Instant::now();
            nap(INTERVAL).await;
            let limit = self.node.router.map().settings.fence_after();
            let is_quiet = self
                .leases
                .lock()
                .is_any_silent(INTERVAL * 2, Instant::now());
            // A mount's silence proves nothing while we were frozen, or had no quorum to serve it.
            if is_quiet && self.confirm().await.is_err() || before.elapsed() > INTERVAL * 4 {
                watching_since = Instant::now();
            }
            if watching_since.elapsed() > limit {
                let silent = self.leases.lock().condemn_silent(limit, Instant::now());
                for session in silent {
                    tracing::warn!(shard = %self.shard, %session, "fencing a mount that has gone silent");
                    self.end_session(session).await?;
                }
            }
        }
    }

    pub async fn reclaim_orphans(&self) -> Result<(), Refusal> {
        let mut from = Ino(0);
        loop {
            let orphans = self.orphans(from)?;
            from = orphans
                .get(ORPHANS_PER_PASS - 1)
                .copied()
                .unwrap_or_default();
            self.ask_holders(&orphans);
            if orphans.is_empty() {
                nap(INTERVAL).await;
            } else {
                sleep(ORPHAN_GRACE).await;
            }
            let (is_behind, latest) = (
                orphans.len() == ORPHANS_PER_PASS,
                Instant::now() + DEFERENCE,
            );
            for some in orphans.chunks(ORPHANS_PER_COMMAND) {
                while !is_behind && Instant::now() < latest && self.has_better_to_do() {
                    sleep(LULL).await;
                }
                self.reclaim(some).await?;
            }
        }
    }

    /// Whether mounts are making changes, and have the room for them.
    fn has_better_to_do(&self) -> bool {
        let last_batch = *self.last_batch.lock();
        last_batch.is_some_and(|when| when.elapsed() < LULL) && self.has_room_for_claims()
    }

    fn orphans(&self, from: Ino) -> Result<Vec<Ino>, Refusal> {
        self.read(|view| match query::header(view)?.orphans {
            0 => Ok(Vec::new()),
            count => query::orphans(view, from, ORPHANS_PER_PASS.min(count as usize)),
        })
    }

    /// Asks the mounts that hold these orphans to let go of those they do not have open.
    fn ask_holders(&self, orphans: &[Ino]) -> Vec<Awaited> {
        let asked: Vec<_> = orphans
            .iter()
            .map(|ino| (*ino, RecallReason::Collect))
            .collect();
        let awaited = self
            .leases
            .lock()
            .recall(Author::Cluster, &asked, Instant::now());
        if !awaited.is_empty() {
            self.recalled.notify_waiters();
        }
        awaited
    }

    async fn reclaim(&self, orphans: &[Ino]) -> Result<(), Refusal> {
        let mut inodes = self.doom(orphans)?;
        // One command deletes only so much.
        while !inodes.is_empty() {
            self.commit(Command::Reclaim {
                inodes: inodes.clone(),
            })
            .await?;
            inodes = self.doom(&inodes)?;
        }
        Ok(())
    }

    /// A file born unnamed may have gained a name since it was listed, so look again.
    fn doom(&self, orphans: &[Ino]) -> Result<Vec<Ino>, Refusal> {
        let mut leases = self.leases.lock();
        leases.end_doom();
        Ok(leases.doom(&self.read(|view| query::reclaimable(view, orphans))?))
    }

    /// The orphans that no mount has open.
    pub async fn collectable_orphans(&self) -> Result<u64, Refusal> {
        let orphans = self.orphans(Ino(0))?;
        let awaited = self.ask_holders(&orphans);
        let _ = timeout(ANSWER_PATIENCE, self.await_answers(&awaited)).await;
        let leases = self.leases.lock();
        // A mount that does not answer will be fenced, and then what it held is collected too.
        let all_heard =
            leases.all_reported() && awaited.iter().all(|recall| leases.is_answered(recall));
        Ok(orphans
            .iter()
            .filter(|ino| !all_heard || !leases.is_held(**ino))
            .count() as u64)
    }

    pub async fn drop_garbage(&self) -> Result<(), Refusal> {
        loop {
            let cluster = self.node.peers.settled_view().await;
            let drops = self
                .next_garbage(&cluster)?
                .into_iter()
                .map(|(disk, garbage)| self.drop_from(disk, garbage));
            let garbage: Vec<CopyId> = join_all(drops).await.concat();
            if garbage.is_empty() {
                let _ = timeout_at(beat::after(INTERVAL), self.trimmed.notified()).await;
            } else {
                self.commit(Command::Dropped { garbage }).await?;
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
        let Some(node) = map.holder(disk) else {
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
