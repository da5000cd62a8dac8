//! Gives space back: fences silent mounts, and reclaims orphans.

use std::time::{Duration, Instant};

use rdfs_common::beat::nap;
use rdfs_common::ids::Ino;
use rdfs_common::wire::{RecallReason, Refusal};
use tokio::time::{sleep, timeout};

use crate::namespace::{Command, query};
use crate::service::leases::{Author, Awaited};
use crate::service::tenure::Tenure;

const INTERVAL: Duration = Duration::from_millis(500);
/// An open that has just looked up a name must still find the inode, though the name is gone.
const ORPHAN_GRACE: Duration = Duration::from_secs(1);
/// Reclaiming a file costs as much as removing it. A pass waits this long in all for mounts to pause.
const DEFERENCE: Duration = Duration::from_secs(2);
const LULL: Duration = Duration::from_millis(100);
const ORPHANS_PER_PASS: usize = 16_384;
const ORPHANS_PER_COMMAND: usize = 256;
const ANSWER_PATIENCE: Duration = Duration::from_millis(400);

impl Tenure {
    pub async fn fence_silent_mounts(&self) -> Result<(), Refusal> {
        let mut watching_since = Instant::now();
        loop {
            let before = Instant::now();
            nap(INTERVAL).await;
            self.end_if_suspended()?;
            self.owners.forget_departed(self).await;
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
}
