//! Recovers groups whose voters are lost for good: from a surviving replica, or from a backup.

use std::iter::repeat_n;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::map::{ClusterMap, RECOVERY_LEAP};
use rdfs_common::transport::Stream;
use rdfs_common::wire::admin::{SavedShard, StageShard, TableChunk};
use rdfs_common::wire::{Recover, RecoverMap, Refusal, ReplicaReport};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::backup::{GO_ON, tell};
use crate::cluster::leader::MapLeader;
use crate::consensus::restoration::{self, Staging};
use crate::consensus::{log_end, seize};
use crate::error::NodeError;
use crate::local::context::Local;
use crate::local::maps::{MapStore, store_map, stored_map};
use crate::local::reply::{FRAME_PATIENCE, send};
use crate::local::sweep::Sweeper;
use crate::namespace::{Command, Logged, query};
use crate::policy::map::rejected;
use crate::storage::Database;
use crate::storage::data_dir::{FORMAT, NEWEST_FORMAT};

const ORDER: &str = "recover";
/// For the answer to the order to get out.
const FAREWELL: Duration = Duration::from_millis(200);

/// Carries out an order that was stored before the node restarted. Doing so twice is harmless.
pub fn finish_recovery(database: &Database, me: DiskId) -> Result<(), NodeError> {
    let Some(Recover {
        map,
        groups,
        restored,
    }) = database.get_record(ORDER)?
    else {
        return Ok(restoration::clear_staged(database)?);
    };
    if map.version > stored_map(database)?.version {
        store_map(database, &map)?;
    }
    let recovered = Logged {
        now: SystemTime::now().into(),
        command: Command::Recovered,
    };
    for group in groups {
        tracing::warn!("recovering {group} from this node's state");
        match group {
            GroupId::Map if log_end(database, group)?.is_none() => {
                restoration::restart(database, group, me, &map)?
            }
            GroupId::Map => seize(database, group, me, &map)?,
            GroupId::Shard(_) => seize(database, group, me, &recovered)?,
        }
    }
    for saved in &restored {
        tracing::warn!("restoring shard {} from a backup", saved.shard);
        // Each raises the incarnation by one, and others may have been used since the backup.
        let raises = map.incarnation.saturating_sub(saved.incarnation).max(1);
        restoration::restore(database, saved, me, repeat_n(&recovered, raises.into()))?;
    }
    restoration::clear_staged(database)?;
    Ok(database.put_local(ORDER, &[])?)
}

pub async fn recover_map(
    leader: &MapLeader,
    RecoverMap(recovered): RecoverMap,
) -> Result<ClusterMap, Refusal> {
    leader
        .edit_map(|map| {
            if recovered.founders != map.founders || recovered.version > map.version + RECOVERY_LEAP
            {
                return Err(Refusal::Malformed);
            }
            if recovered.version > map.version {
                // A revocation may have come since the recovery was planned.
                let (credentials, level) =
                    (std::mem::take(&mut map.credentials), map.settings.level());
                *map = ClusterMap {
                    credentials,
                    ..(*recovered).clone()
                };
                map.settings.raise_level(level);
            }
            Ok(())
        })
        .await
}

/// Takes an operator's orders to recover. The node carries one out as it restarts.
pub struct Recovery {
    local: Arc<Local>,
    maps: Arc<MapStore>,
    sweeper: Arc<Sweeper>,
    /// Held while a table is staged for a restore, or an order to recover is stored.
    staging: Mutex<()>,
}

impl Recovery {
    pub fn new(local: Arc<Local>, maps: Arc<MapStore>, sweeper: Arc<Sweeper>) -> Self {
        Self {
            local,
            maps,
            sweeper,
            staging: Mutex::default(),
        }
    }

    /// Refuses while the node is about to restart with other state than it shows.
    fn ensure_no_order(&self) -> Result<(), Refusal> {
        let order: Option<Recover> = (self.local.database().get_record(ORDER)).map_err(rejected)?;
        order.map_or(Ok(()), |_| Err(Refusal::NotReady))
    }

    pub fn replica_reports(&self) -> Result<Vec<ReplicaReport>, Refusal> {
        self.ensure_no_order()?;
        let mut reports = Vec::new();
        for group in self.local.database().groups().map_err(rejected)? {
            let Some(end) = log_end(self.local.database(), group).map_err(rejected)? else {
                continue;
            };
            let (members, changed) = match group {
                GroupId::Map => (
                    self.local
                        .replicas()
                        .map()
                        .ok_or(Refusal::NotReady)?
                        .members(),
                    None,
                ),
                GroupId::Shard(shard) => {
                    let replica = self
                        .local
                        .replicas()
                        .shard(shard)
                        .ok_or(Refusal::NotReady)?;
                    (
                        replica.members(),
                        Some(query::header(&replica.view()).map_err(rejected)?.changed),
                    )
                }
            };
            reports.push(ReplicaReport {
                group,
                end,
                electorates: members.electorates,
                changed,
            });
        }
        Ok(reports)
    }

    pub async fn recover(&self, order: Recover) -> Result<(), Refusal> {
        let ours = self.local.map();
        if ours.version > 0 && order.map.founders != ours.founders
            || order.map.holder(self.local.disk()).is_none()
        {
            return Err(Refusal::Malformed);
        }
        let _no_staging = self.staging.try_lock().map_err(|_| Refusal::NotReady)?;
        for saved in &order.restored {
            if !restoration::is_staged(self.local.database(), saved).map_err(rejected)? {
                return Err(rejected(format!(
                    "it no longer has the rows of shard {}",
                    saved.shard
                )));
            }
        }
        let restarts = !order.groups.is_empty() || !order.restored.is_empty();
        if restarts {
            self.ensure_no_order()?;
            let stored = order.clone();
            self.local
                .database()
                .unblock(move |database| database.put_record(ORDER, &stored))
                .await
                .map_err(rejected)?;
        }
        self.maps.adopt(*order.map).await;
        self.sweeper.offer_blocks_again();
        let local = self.local.clone();
        tokio::spawn(async move {
            sleep(FAREWELL).await;
            if restarts {
                local.fail(NodeError::Recovering);
            }
        });
        Ok(())
    }

    pub async fn stage_shard(&self, StageShard(saved): StageShard, mut stream: Stream) {
        let staged = self.take_table(saved, &mut stream).await;
        send(stream, staged).await;
    }

    async fn take_table(&self, saved: SavedShard, stream: &mut Stream) -> Result<(), Refusal> {
        if !(FORMAT..=NEWEST_FORMAT).contains(&saved.format) {
            return Err(rejected(format!(
                "the backup has records of format {}, which this build does not know: upgrade this node",
                saved.format
            )));
        }
        if self
            .local
            .replicas()
            .shard(saved.shard)
            .is_some_and(|replica| replica.has_majority())
        {
            return Err(rejected(format!("shard {} is alive", saved.shard)));
        }
        let _one_at_a_time =
            (self.staging.try_lock()).map_err(|_| rejected("another restore is under way"))?;
        self.ensure_no_order()?;
        let mut staging = Staging::begin(self.local.database(), saved)
            .await
            .map_err(rejected)?;
        tell(stream, &GO_ON).await?;
        loop {
            match timeout(FRAME_PATIENCE, stream.receive.frame()).await {
                Ok(Ok(TableChunk::Rows(rows))) => staging.add(&rows).await.map_err(rejected)?,
                Ok(Ok(TableChunk::End(_))) => break,
                _ => return Err(Refusal::Malformed),
            }
        }
        let is_whole = staging.finish().await.map_err(rejected)?;
        is_whole
            .then_some(())
            .ok_or_else(|| rejected("the rows did not arrive as they were saved"))
    }
}
