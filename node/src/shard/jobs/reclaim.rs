//! Deletes orphans: the files that have no name left, once no mount has them open.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdfs_common::beat::nap;
use rdfs_common::ids::Ino;
use rdfs_common::wire::{RecallReason, Refusal};
use tokio::time::{sleep, timeout};

use crate::job::{Backlog, Job, Outcome};
use crate::namespace::{Command, query};
use crate::shard::leader::ShardLeader;
use crate::shard::leases::{Author, Awaited};
use crate::shard::requests::batches::Batches;
use crate::shard::requests::claims::has_room_for_claims;

const INTERVAL: Duration = Duration::from_millis(500);
/// An open that has just looked up a name must still find the inode, though the name is gone.
const ORPHAN_GRACE: Duration = Duration::from_secs(1);
/// Reclaiming a file costs as much as removing it. A pass waits this long in all for mounts to pause.
const DEFERENCE: Duration = Duration::from_secs(2);
const LULL: Duration = Duration::from_millis(100);
const ORPHANS_PER_PASS: usize = 16_384;
const ORPHANS_PER_COMMAND: usize = 256;
const ANSWER_PATIENCE: Duration = Duration::from_millis(400);

pub struct Reclaimer {
    leader: Arc<ShardLeader>,
    batches: Arc<Batches>,
}

impl Reclaimer {
    pub fn new(leader: Arc<ShardLeader>, batches: Arc<Batches>) -> Self {
        Self { leader, batches }
    }

    /// Whether mounts are making changes, and have the room for them.
    fn has_better_to_do(&self) -> bool {
        self.batches.has_served_within(LULL) && has_room_for_claims(&self.leader)
    }

    fn orphans(&self, from: Ino) -> Result<Vec<Ino>, Refusal> {
        self.leader.read(|view| match query::header(view)?.orphans {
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
            .leader
            .leases()
            .recall(Author::Cluster, &asked, Instant::now());
        if !awaited.is_empty() {
            self.leader.announce_recalls();
        }
        awaited
    }

    async fn reclaim(&self, orphans: &[Ino]) -> Result<(), Refusal> {
        let mut inodes = self.doom(orphans)?;
        // One command deletes only so much.
        while !inodes.is_empty() {
            self.leader
                .commit(Command::Reclaim {
                    inodes: inodes.clone(),
                })
                .await?;
            inodes = self.doom(&inodes)?;
        }
        Ok(())
    }

    /// A file born unnamed may have gained a name since it was listed, so look again.
    fn doom(&self, orphans: &[Ino]) -> Result<Vec<Ino>, Refusal> {
        let mut leases = self.leader.leases();
        leases.end_doom();
        Ok(leases.doom(&self.leader.read(|view| query::reclaimable(view, orphans))?))
    }
}

impl Job for Reclaimer {
    const NAME: &'static str = "reclaim";
    /// Where the next pass starts.
    type Notes = Ino;

    /// Orphans that a mount has open are waiting.
    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let orphans = self.orphans(Ino(0))?;
        let awaited = self.ask_holders(&orphans);
        let _ = timeout(ANSWER_PATIENCE, self.leader.await_answers(&awaited)).await;
        let leases = self.leader.leases();
        // A mount that does not answer will be fenced, and then what it held is collected too.
        let all_heard =
            leases.all_reported() && awaited.iter().all(|recall| leases.is_answered(recall));
        let open = (orphans.iter()).filter(|ino| all_heard && leases.is_held(**ino));
        let waiting = open.count() as u64;
        Ok(Backlog {
            waiting,
            ..Backlog::pending(orphans.len() as u64 - waiting)
        })
    }

    async fn step(&self, from: &mut Ino) -> Result<Outcome, Refusal> {
        let orphans = self.orphans(*from)?;
        *from = (orphans.get(ORPHANS_PER_PASS - 1).copied()).unwrap_or_default();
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
        Ok(Ok(()))
    }
}
