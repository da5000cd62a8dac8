//! A shard's part in taking a snapshot. Whatever it holds back, it lets go again by itself, so a
//! coordinator that dies leaves nothing frozen.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdfs_common::ids::SnapshotId;
use rdfs_common::wire::{RecallClaims, Refusal};
use tokio::time::{sleep_until, timeout_at};

use crate::fault::{self, crash_point};
use crate::namespace::{Command, query, snapshots};
use crate::peer_wire::{
    HoldChanges, Holding, KeepSnapshots, Quiesce, Resume, SealHold, TakeSnapshot,
};
use crate::shard::leader::ShardLeader;
use crate::shard::pause::ChangesHeld;
use crate::shard::requests::claims::recall_claims;

/// Outlasts the slowest shard's recall.
const CLAIM_PAUSE: Duration = Duration::from_secs(4);
const LONGEST_HOLD: Duration = Duration::from_secs(5);

pub struct Participant {
    leader: Arc<ShardLeader>,
    hold: Arc<Mutex<Option<Hold>>>,
}

struct Hold {
    token: u64,
    _changes: ChangesHeld,
    prepares: Option<ChangesHeld>,
}

impl Participant {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self {
            leader,
            hold: Arc::default(),
        }
    }

    pub async fn quiesce(&self, _: Quiesce) -> Result<bool, Refusal> {
        if fault::is_on(fault::NO_SNAPSHOT_RECALL) {
            return Ok(true);
        }
        (self.leader.pause()).refuse_claims(Some(Instant::now() + CLAIM_PAUSE));
        recall_claims(&self.leader, RecallClaims).await
    }

    /// Once every shard has answered, no transaction is under way in any, since its coordinator
    /// forgets it only when all the others have finished.
    pub async fn hold(&self, HoldChanges(limit): HoldChanges) -> Result<Option<Holding>, Refusal> {
        let deadline = (Instant::now() + limit.min(LONGEST_HOLD)).into();
        let held = match timeout_at(deadline, self.come_to_rest()).await {
            Ok(held) => held?,
            Err(_) => None,
        };
        let Some(held) = held else {
            return Ok(None);
        };
        let (token, hold) = (fastrand::u64(..), self.hold.clone());
        *hold.lock() = Some(Hold {
            token,
            _changes: held,
            prepares: None,
        });
        tokio::spawn(async move {
            sleep_until(deadline).await;
            hold.lock().take_if(|hold| hold.token == token);
        });
        let map = self.leader.local().map();
        let last_shard = map.shards.iter().map(|shard| shard.id).max();
        Ok(last_shard.map(|last_shard| Holding { token, last_shard }))
    }

    async fn come_to_rest(&self) -> Result<Option<ChangesHeld>, Refusal> {
        let leader = &self.leader;
        let held = leader.pause().hold_changes().await;
        // A claim that was on its way has been granted since the recall.
        if !leader.read(query::claims)?.is_empty() && !fault::is_on(fault::NO_SNAPSHOT_RECALL) {
            return Ok(None);
        }
        loop {
            let committed = leader.next_commit();
            if leader.read(query::header)?.intents == 0 && leader.read(query::edits)?.is_empty() {
                return Ok(Some(held));
            }
            committed.await;
        }
    }

    /// A shard that has logged the snapshot goes on at once. What it then begins must wait here, until
    /// this one has logged it too.
    pub async fn seal(&self, SealHold(token): SealHold) -> Result<bool, Refusal> {
        let is_open = |hold: &Hold| hold.token == token && hold.prepares.is_none();
        if self.hold.lock().as_ref().is_some_and(is_open) && !fault::is_on(fault::NO_SNAPSHOT_SEAL)
        {
            let held = self.leader.pause().hold_prepares().await;
            if let Some(hold) = self.hold.lock().as_mut().filter(|hold| is_open(hold)) {
                hold.prepares = Some(held);
            }
        }
        Ok((self.hold.lock().as_ref()).is_some_and(|hold| hold.token == token))
    }

    pub async fn take(&self, TakeSnapshot { id, token }: TakeSnapshot) -> Result<bool, Refusal> {
        let held = (self.hold.lock()).take_if(|hold| hold.token == token);
        if let Some(_held) = held {
            crash_point("crash-before-snapshot");
            self.leader.commit(Command::TakeSnapshot(id)).await?;
            self.leader.pause().refuse_claims(None);
        }
        Ok(self.leader.read(snapshots::epochs)?.of(id).is_some())
    }

    pub fn resume(&self, _: Resume) -> Result<(), Refusal> {
        *self.hold.lock() = None;
        self.leader.pause().refuse_claims(None);
        Ok(())
    }

    pub async fn keep(&self, order: KeepSnapshots) -> Result<SnapshotId, Refusal> {
        self.leader.confirm().await?;
        let is_unwanted = |id: &SnapshotId| *id <= order.through && !order.wanted.contains(id);
        let epochs = self.leader.read(snapshots::epochs)?;
        let (unwanted, kept): (Vec<_>, Vec<_>) = epochs.ids().partition(is_unwanted);
        if !unwanted.is_empty() {
            (self.leader.commit(Command::DeleteSnapshots(unwanted))).await?;
        }
        Ok(kept.into_iter().max().unwrap_or_default())
    }
}
