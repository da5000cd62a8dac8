//! The frame of every move of data: copies, fragments and rewrites all go through here.
//!
//! 1. The intent is logged, so that a file that a crash leaves on a disk is known to be garbage.
//! 2. The caller stores the files.
//! 3. The result is committed, but only for disks whose nodes are still members.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rdfs_common::ids::{BlockId, DiskId, Ino, SessionId};
use rdfs_common::inode::{Attr, Block, Extent};
use rdfs_common::map::{ClusterMap, Standing};
use rdfs_common::tier::{Policy, Want};
use rdfs_common::wire::Refusal;
use tokio::sync::{
    Mutex as AsyncMutex, MutexGuard, Notify, OwnedMutexGuard, RwLock, RwLockReadGuard,
};

use super::placement::Placer;
use crate::fault::crash_point;
use crate::job::{Obstacle, Outcome};
use crate::namespace::labels::version_of;
use crate::namespace::splitting::{self, ROWS_PER_COMMAND};
use crate::namespace::{Command, CopyId, Cut, query};
use crate::shard::leader::ShardLeader;

pub const ORDERS_PER_COMMAND: usize = 2048;

pub struct Mover {
    leader: Arc<ShardLeader>,
    placer: Placer,
    /// Held while copies are made or trimmed, so that the one does not undo the other.
    moving: AsyncMutex<()>,
    /// Shared from the check of a new file's disk until its commit, so that a drain can wait that out.
    placing: RwLock<()>,
    /// Held while a disk's strays are judged, so that none is dropped between its check and its adoption.
    judging: Mutex<HashMap<DiskId, Arc<AsyncMutex<()>>>>,
    /// The sequence numbers of the new blocks that are being stored.
    rewriting: Mutex<HashSet<u64>>,
    /// Notified when copies have become garbage.
    trimmed: Notify,
    backups: AtomicU64,
    /// Shared from the last check of a rewrite until its commit, so that no backup begins between them.
    settling: RwLock<()>,
}

/// The sole right to add and drop files of the shard's existing blocks.
pub struct Moving<'a> {
    mover: &'a Mover,
    _lock: MutexGuard<'a, ()>,
}

/// What a new block takes the place of.
#[derive(Clone)]
pub enum Old {
    /// Of one file, in order.
    Extents(Ino, Vec<Extent>),
    /// For all its holders, by the id that its files have.
    Block {
        id: BlockId,
        length: u32,
        want: Want,
    },
}

impl Old {
    pub fn length(&self) -> u32 {
        match self {
            Self::Extents(_, extents) => extents.iter().map(|extent| extent.length).sum(),
            Self::Block { length, .. } => *length,
        }
    }
}

/// A new block that holds the bytes of `old`.
pub struct Rewritten {
    pub old: Old,
    /// [`Mover::backups`] before the file was looked at, and the file as the block's label has it.
    pub seen: Option<(u64, Attr)>,
    pub block: Block,
}

impl Mover {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self {
            placer: Placer::new(leader.clone()),
            leader,
            moving: AsyncMutex::default(),
            placing: RwLock::default(),
            settling: RwLock::default(),
            judging: Mutex::default(),
            rewriting: Mutex::default(),
            trimmed: Notify::new(),
            backups: AtomicU64::new(0),
        }
    }

    pub fn leader(&self) -> &ShardLeader {
        &self.leader
    }

    pub fn placer(&self) -> &Placer {
        &self.placer
    }

    pub async fn lock(&self) -> Moving<'_> {
        Moving {
            _lock: self.moving.lock().await,
            mover: self,
        }
    }

    /// The disk must be in the map.
    pub async fn lock_strays(&self, disk: DiskId) -> OwnedMutexGuard<()> {
        let lock = self.judging.lock().entry(disk).or_default().clone();
        lock.lock_owned().await
    }

    /// Keep the guard from checking that a block's nodes are members until its commit.
    pub async fn hold_off_drains(&self) -> RwLockReadGuard<'_, ()> {
        self.placing.read().await
    }

    /// Whatever is committed after this was checked against the present map, or a later one.
    pub async fn await_placements(&self) {
        drop(self.placing.write().await);
    }

    /// How many backups have begun in this term.
    pub fn backups(&self) -> u64 {
        self.backups.load(Ordering::SeqCst)
    }

    /// Calls `begin` while no rewrite is between its last check and its commit.
    pub async fn begin_backup<T>(&self, begin: impl FnOnce() -> T) -> T {
        let _alone = self.settling.write().await;
        let begun = begin();
        self.backups.fetch_add(1, Ordering::SeqCst);
        begun
    }

    pub async fn await_trim(&self) {
        self.trimmed.notified().await;
    }

    /// Higher than the date of any drop so far.
    pub async fn new_generation(&self) -> Result<u64, Refusal> {
        self.log_intent(Vec::new()).await
    }

    /// Names a new block. The sweep leaves its files alone until [`Self::settle_block`].
    pub async fn intend_block(&self) -> Result<BlockId, Refusal> {
        // A generation is a number that this shard never gives out twice, so it can name a block.
        let sequence = self.new_generation().await?;
        self.rewriting.lock().insert(sequence);
        Ok(BlockId {
            shard: self.leader.shard(),
            incarnation: self.leader.read(query::header)?.incarnation,
            session: SessionId::SHARD,
            sequence,
        })
    }

    /// Puts the new block in the place of the old extents, or gives it up. After a refusal the
    /// command may still be applied, so the block then stays protected until the term ends.
    pub async fn settle_block(
        &self,
        id: BlockId,
        stored: Result<Rewritten, Obstacle>,
    ) -> Result<Outcome, Refusal> {
        let outcome = match stored {
            Ok(rewritten) => self.commit_rewrite(rewritten).await?,
            Err(obstacle) => Err(obstacle),
        };
        self.rewriting.lock().remove(&id.sequence);
        Ok(outcome)
    }

    /// The policy by which the block that replaces `old` is placed.
    pub fn policy_for(&self, old: &Old) -> Result<Policy, Refusal> {
        match old {
            Old::Extents(ino, _) => self.placer.policy_of(*ino, None),
            Old::Block { want, .. } => Ok(Policy {
                copies: want.copies,
                ..Policy::default()
            }),
        }
    }

    pub fn is_rewriting(&self, block: BlockId) -> bool {
        self.rewriting.lock().contains(&block.sequence)
    }

    async fn commit_rewrite(&self, rewritten: Rewritten) -> Result<Outcome, Refusal> {
        let Rewritten { old, seen, block } = rewritten;
        let _settling = self.settling.read().await;
        let command = |map: &ClusterMap| {
            if !map.is_on_members(&block) {
                return Ok(Err(Obstacle::ClusterChanged));
            }
            if let Old::Extents(ino, old) = &old {
                let rows = (self.leader).read(|view| splitting::rows_rewritten(view, *ino, old))?;
                let now = self.leader.read(|view| query::inode_as_is(view, *ino))?;
                // A backup may have a version of the file that the label does not match.
                let is_unlabelled = seen.zip(now).is_some_and(|((backups, was), now)| {
                    backups != self.backups() && version_of(&was) != version_of(&now.attr)
                });
                if rows > ROWS_PER_COMMAND || is_unlabelled {
                    return Ok(Err(Obstacle::FileChanged));
                }
            }
            let offloads = self.placer.offloads_for(|| self.policy_for(&old), &block)?;
            crash_point("crash-before-rewrite");
            Ok(Ok(match old {
                Old::Extents(ino, old) => Command::Rewrite {
                    ino,
                    old,
                    block,
                    offloads,
                },
                Old::Block { id, .. } => Command::Recode {
                    old: id,
                    block,
                    offloads,
                },
            }))
        };
        let outcome = self.commit_checked(command).await?;
        Ok(outcome.inspect(|()| crash_point("crash-after-rewrite")))
    }

    /// Returns the generation that the new files get.
    async fn log_intent(&self, copies: Vec<(BlockId, DiskId)>) -> Result<u64, Refusal> {
        self.leader
            .commit_for(Command::IntendCopies { copies })
            .await
    }

    /// The old files may go with this commit, so the new ones must not be on a node that is leaving.
    /// `command` checks that against a map that no drain can overtake.
    async fn commit_checked(
        &self,
        command: impl FnOnce(&ClusterMap) -> Result<Result<Command, Obstacle>, Refusal>,
    ) -> Result<Outcome, Refusal> {
        let _placing = self.hold_off_drains().await;
        match command(&self.leader.local().map())? {
            Ok(command) => self.leader.commit(command).await.map(|_| Ok(())),
            Err(obstacle) => Ok(Err(obstacle)),
        }
    }
}

impl Moving<'_> {
    pub fn leader(&self) -> &ShardLeader {
        &self.mover.leader
    }

    /// Logs that these copies or fragments are about to be stored. Returns their generation.
    pub async fn intend(&self, files: Vec<(BlockId, DiskId)>) -> Result<u64, Refusal> {
        self.mover.log_intent(files).await
    }

    /// Takes each intended file with whether it was stored, and says for each whether it now counts.
    pub async fn settle(&self, mut attempts: Vec<(CopyId, bool)>) -> Result<Vec<bool>, Refusal> {
        let mut counted = Vec::new();
        let command = |map: &ClusterMap| {
            for (attempt, worked) in &mut attempts {
                let node = map.holder(attempt.copy.disk);
                *worked &= node.is_some_and(|node| node.standing == Standing::Member);
                counted.push(*worked);
            }
            Ok(Ok(Command::SettleCopies { attempts }))
        };
        let outcome = self.mover.commit_checked(command).await?;
        Ok(outcome.map(|()| counted).unwrap_or_default())
    }

    /// The attempts of earlier leaders may or may not have worked, so they count as failed.
    pub async fn abandon_attempts(&self) -> Result<(), Refusal> {
        loop {
            let open = self
                .leader()
                .read(|view| query::attempts(view, ORDERS_PER_COMMAND))?;
            if open.is_empty() {
                return Ok(());
            }
            self.settle(open.into_iter().map(|attempt| (attempt, false)).collect())
                .await?;
        }
    }

    pub async fn commit_cuts(&self, cuts: Vec<Cut>) -> Result<(), Refusal> {
        crash_point("crash-before-trim");
        self.leader().commit(Command::Trim { cuts }).await?;
        crash_point("crash-after-trim");
        self.mover.trimmed.notify_one();
        Ok(())
    }
}
