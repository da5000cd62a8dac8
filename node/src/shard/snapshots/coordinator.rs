//! Takes a snapshot in all shards at one instant, and has them delete those that have no name.
//!
//! Every shard first recalls its claims, and then holds its changes back. When all hold, they keep
//! out each other's transactions too. Then each logs the snapshot and goes on.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use parking_lot::Mutex;
use rdfs_common::beat::nap;
use rdfs_common::ids::{ShardId, SnapshotId};
use rdfs_common::inode::Name;
use rdfs_common::level::Level;
use rdfs_common::router::Backoff;
use rdfs_common::rules::names::check_name;
use rdfs_common::wire::{
    Call, CreateSnapshot, DeleteSnapshot, FsError, GetShardReport, NotTaken, Period, Refusal,
    RenameSnapshot, Snapshot,
};
use tokio::time::timeout;

use crate::fault::crash_point;
use crate::job::{Backlog, Job, Obstacle, Outcome};
use crate::namespace::snapshots::catalog::{self, CatalogEdit, Listed};
use crate::namespace::{Command, keys, query};
use crate::peer_wire::{
    HoldChanges, KeepSnapshots, Quiesce, Resume, SealHold, TakeSnapshot, ToShard,
};
use crate::shard::leader::ShardLeader;

/// No attempt begins after this long. It is enough for a failover.
const PATIENCE: Duration = Duration::from_secs(6);
/// Longer than a shard waits for its claims.
const ROUND_TIMEOUT: Duration = Duration::from_secs(3);
/// The longest that a call waits for an attempt. It doubles whenever that proves too short.
const FIRST_HOLD: Duration = Duration::from_millis(300);
const INTERVAL: Duration = Duration::from_millis(600);

/// A shard must hear of the catalog again when that changes, and after a recovery, which changes the map.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    revision: u64,
    map_version: u64,
}

/// Why an attempt has ended without a snapshot.
enum Stop {
    NotTaken(NotTaken),
    Refused(Refusal),
}

impl From<NotTaken> for Stop {
    fn from(reason: NotTaken) -> Self {
        Self::NotTaken(reason)
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

pub struct Coordinator {
    leader: Arc<ShardLeader>,
    /// Held from giving out an id until it is listed or given up.
    taking: tokio::sync::Mutex<()>,
    told: Mutex<HashMap<ShardId, Stamp>>,
}

impl Coordinator {
    pub fn new(leader: Arc<ShardLeader>) -> Self {
        Self {
            leader,
            taking: tokio::sync::Mutex::default(),
            told: Mutex::default(),
        }
    }

    pub async fn create(
        &self,
        CreateSnapshot { name, request }: CreateSnapshot,
        period: Option<Period>,
    ) -> Result<Result<Snapshot, NotTaken>, Refusal> {
        let (deadline, mut backoff) = (Instant::now() + PATIENCE, Backoff::default());
        // Logging the snapshot takes a sync, and so does each step of a transaction that is under way.
        let mut hold = FIRST_HOLD.max(self.leader.local().database().sync_time() * 6);
        loop {
            let reason = match self.attempt(&name, request, period, hold).await {
                Ok(snapshot) => return Ok(Ok(snapshot)),
                Err(Stop::Refused(refusal)) => return Err(refusal),
                Err(Stop::NotTaken(reason)) => reason,
            };
            match reason {
                _ if Instant::now() >= deadline => return Ok(Err(reason)),
                NotTaken::ShardBusy(_) => hold = hold.saturating_mul(2).min(ROUND_TIMEOUT),
                NotTaken::ShardSilent(_) | NotTaken::MountSilent(_) => {}
                _ => return Ok(Err(reason)),
            }
            backoff.pause().await;
        }
    }

    async fn attempt(
        &self,
        name: &Name,
        request: u64,
        period: Option<Period>,
        hold: Duration,
    ) -> Result<Snapshot, Stop> {
        let _alone = self.taking.lock().await;
        self.confirm_root().await?;
        let all = self.leader.read(catalog::all)?;
        let is_ours = |it: &&Listed| it.request == request && it.snapshot.name == name;
        if let Some(made) = all.iter().find(is_ours) {
            return Ok(made.snapshot.clone());
        }
        catalog::check_new(&all, name)?;
        let shards = self.shards();
        // This deletes nothing. It shows that every shard is there, before any is held up.
        let highest = self.round(&shards, |_| KeepSnapshots::default()).await?;
        let above = highest.into_iter().max().unwrap_or_default();
        self.edit(CatalogEdit::Number { above }).await?;
        let id = self.leader.read(query::extras)?.catalog.last;
        if let Err(reason) = self.cut(&shards, id, hold).await {
            let _ = self.round(&shards, |_| Resume).await;
            return Err(reason.into());
        }
        crash_point("crash-before-listing");
        let snapshot = Snapshot {
            id,
            name: name.clone(),
            created: SystemTime::now().into(),
            period,
            last_shard: shards.last().copied().unwrap_or_default(),
        };
        let listed = Listed { snapshot, request };
        self.edit(CatalogEdit::Add(listed.clone())).await?;
        Ok(listed.snapshot)
    }

    async fn cut(
        &self,
        shards: &[ShardId],
        id: SnapshotId,
        hold: Duration,
    ) -> Result<(), NotTaken> {
        let first_to_fail = |replies: Vec<bool>, reason: fn(ShardId) -> NotTaken| {
            let failed = shards.iter().zip(replies).find(|(_, is_done)| !is_done);
            failed.map_or(Ok(()), |(shard, _)| Err(reason(*shard)))
        };
        first_to_fail(
            self.round(shards, |_| Quiesce).await?,
            NotTaken::MountSilent,
        )?;
        let holds = self.round(shards, |_| HoldChanges(hold)).await?;
        let mut tokens = HashMap::new();
        for (shard, holding) in shards.iter().zip(holds) {
            let holding = holding.ok_or(NotTaken::ShardBusy(*shard))?;
            // A shard that we have yet to hear of may have files already.
            if !shards.contains(&holding.last_shard) {
                return Err(NotTaken::ShardSilent(holding.last_shard));
            }
            tokens.insert(*shard, holding.token);
        }
        let seal = |shard| SealHold(tokens[&shard]);
        first_to_fail(self.round(shards, seal).await?, NotTaken::ShardBusy)?;
        let take = |shard| TakeSnapshot {
            id,
            token: tokens[&shard],
        };
        first_to_fail(self.round(shards, take).await?, NotTaken::ShardBusy)
    }

    /// In order.
    fn shards(&self) -> Vec<ShardId> {
        let mut shards = Vec::from_iter(self.leader.local().map().shards.iter().map(|it| it.id));
        shards.sort_unstable();
        shards
    }

    async fn ask<C: Call<ToShard>>(&self, shard: ShardId, call: C) -> Result<C::Reply, NotTaken> {
        let local = self.leader.local();
        let limit = ROUND_TIMEOUT + local.database().sync_time() * 2;
        let reply = timeout(limit, local.calls().ask_shard(shard, call)).await;
        (reply.ok().and_then(Result::ok)).ok_or(NotTaken::ShardSilent(shard))
    }

    async fn round<C: Call<ToShard>>(
        &self,
        shards: &[ShardId],
        call: impl Fn(ShardId) -> C,
    ) -> Result<Vec<C::Reply>, NotTaken> {
        let asks = shards.iter().map(|shard| self.ask(*shard, call(*shard)));
        join_all(asks).await.into_iter().collect()
    }

    /// Whether some shard may have been recovered, and has yet to be checked by `fsck`.
    pub async fn may_be_recovering(&self) -> bool {
        let (local, shards) = (self.leader.local(), self.shards());
        let is_reconciled = async |shard: &ShardId| {
            let asking = local.router().ask_shard(*shard, GetShardReport);
            matches!(timeout(ROUND_TIMEOUT, asking).await, Ok(Ok(report)) if !report.unreconciled)
        };
        local.map().incarnation > 0
            && join_all(shards.iter().map(is_reconciled))
                .await
                .contains(&false)
    }

    async fn confirm_root(&self) -> Result<(), Refusal> {
        if self.leader.shard() != ShardId::ROOT {
            return Err(Refusal::Malformed);
        }
        self.leader.confirm().await
    }

    async fn edit(&self, edit: CatalogEdit) -> Result<(), Refusal> {
        (self.leader.commit(Command::EditCatalog(edit)).await).map(drop)
    }

    /// A shard that does not answer now hears of it later.
    pub async fn delete(&self, DeleteSnapshot(id): DeleteSnapshot) -> Result<(), Refusal> {
        self.confirm_root().await?;
        self.edit(CatalogEdit::Remove(id)).await?;
        timeout(INTERVAL, self.tell_shards())
            .await
            .unwrap_or(Ok(Ok(())))
            .map(drop)
    }

    pub async fn rename(&self, RenameSnapshot { id, name }: RenameSnapshot) -> Result<(), Refusal> {
        check_name(&name)?;
        // An attempt has checked that its name is free.
        let _alone = self.taking.lock().await;
        self.confirm_root().await?;
        (self.leader.read(|view| keys::listed(id).get(view))?).ok_or(FsError::Gone)?;
        self.edit(CatalogEdit::Rename { id, name }).await
    }

    /// The shards that may have snapshots to delete. After a recovery they keep all, until `fsck`.
    fn untold(&self) -> Result<(Stamp, Vec<ShardId>), Refusal> {
        let leader = &self.leader;
        let stamp = Stamp {
            revision: leader.read(query::extras)?.catalog.revision,
            map_version: leader.local().map().version,
        };
        let is_idle = leader.level() < Level::TWO || leader.read(query::header)?.unreconciled;
        let (mut shards, told) = (self.shards(), self.told.lock());
        shards.retain(|shard| !is_idle && told.get(shard) != Some(&stamp));
        Ok((stamp, shards))
    }

    async fn tell_shards(&self) -> Result<Outcome, Refusal> {
        let ((stamp, shards), order) = {
            let _none_half_taken = self.taking.lock().await;
            let untold = self.untold()?;
            if untold.1.is_empty() {
                return Ok(Ok(()));
            }
            // An earlier leader's last edit must be in what is read here.
            self.leader.confirm().await?;
            let listed = self.leader.read(catalog::all)?;
            let order = KeepSnapshots {
                through: self.leader.read(query::extras)?.catalog.last,
                wanted: listed.iter().map(|it| it.snapshot.id).collect(),
            };
            (untold, order)
        };
        let tell = |shard: &ShardId| self.ask(*shard, order.clone());
        let (mut outcome, mut above) = (Ok(()), SnapshotId::default());
        for (shard, reply) in shards.iter().zip(join_all(shards.iter().map(tell)).await) {
            match reply {
                Ok(highest) => {
                    above = above.max(highest);
                    self.told.lock().insert(*shard, stamp);
                }
                Err(_) => outcome = Err(Obstacle::ShardSilent),
            }
        }
        // The catalog was restored from before that snapshot. The next order will cover it.
        let _alone = self.taking.lock().await;
        if above > self.leader.read(query::extras)?.catalog.last {
            self.edit(CatalogEdit::Number { above }).await?;
        }
        Ok(outcome)
    }
}

impl Job for Coordinator {
    const NAME: &'static str = "snapshot list";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let (stamp, shards) = self.untold()?;
        let count = if stamp.revision > 0 { shards.len() } else { 0 };
        Ok(Backlog::pending(count as u64))
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        nap(INTERVAL).await;
        self.tell_shards().await
    }
}
