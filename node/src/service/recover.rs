//! Recovery of groups from a survivor, when their voters are lost for good.

use std::iter::repeat_n;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use rdfs_common::ids::{DiskId, GroupId, ShardId};
use rdfs_common::map::{ClusterMap, RECOVERY_LEAP};
use rdfs_common::wire::{GetShardReport, Reconcile, Recover, RecoverMap, Refusal, ReplicaReport};
use tokio::time::{sleep, timeout};

use super::cluster_map::{store_map, stored_map};
use super::custody::MENDER;
use super::peer_wire::KnowsTransaction;
use super::tenure::Tenure;
use crate::consensus::{log_end, restoration, seize};
use crate::namespace::{Command, Logged, TransactionId, query};
use crate::node::{Node, NodeError};
use crate::policy::map::rejected;
use crate::storage::{Database, DatabaseError};

const ORDER: &str = "recover";
/// For the answer to the order to get out.
const FAREWELL: Duration = Duration::from_millis(200);
const ROOT_PATIENCE: Duration = Duration::from_secs(10);

/// Carries out an order that was stored before the node restarted. Doing so twice is harmless.
pub fn finish_recovery(database: &Database, me: DiskId) -> Result<(), NodeError> {
    let Some(Recover {
        map,
        groups,
        restored,
    }) = stored_order(database)?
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

fn stored_order(database: &Database) -> Result<Option<Recover>, DatabaseError> {
    let bytes = database.get_local(ORDER)?;
    Ok(bytes.and_then(|bytes| postcard::from_bytes(&bytes).ok()))
}

impl Node {
    /// Refuses while the node is about to restart with other state than it shows.
    pub(super) fn ensure_no_order(&self) -> Result<(), Refusal> {
        let order = stored_order(&self.database).map_err(rejected)?;
        order.map_or(Ok(()), |_| Err(Refusal::NotReady))
    }

    pub fn replica_reports(&self) -> Result<Vec<ReplicaReport>, Refusal> {
        self.ensure_no_order()?;
        let mut reports = Vec::new();
        for group in self.database.groups().map_err(rejected)? {
            let Some(end) = log_end(&self.database, group).map_err(rejected)? else {
                continue;
            };
            let (members, changed) = match group {
                GroupId::Map => (
                    self.map_group
                        .read()
                        .as_ref()
                        .ok_or(Refusal::NotReady)?
                        .members(),
                    None,
                ),
                GroupId::Shard(shard) => {
                    let replica = self.replica(shard).ok_or(Refusal::NotReady)?;
                    (
                        replica.group.members(),
                        Some(
                            query::header(&replica.group.view())
                                .map_err(rejected)?
                                .changed,
                        ),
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

    pub async fn recover_map(
        &self,
        RecoverMap(recovered): RecoverMap,
    ) -> Result<ClusterMap, Refusal> {
        self.edit_map(|map| {
            if recovered.founders != map.founders || recovered.version > map.version + RECOVERY_LEAP
            {
                return Err(Refusal::Malformed);
            }
            if recovered.version > map.version {
                // A revocation may have come since the recovery was planned.
                let credentials = std::mem::take(&mut map.credentials);
                *map = ClusterMap {
                    credentials,
                    ..(*recovered).clone()
                };
            }
            Ok(())
        })
        .await
    }

    pub async fn recover(self: &Arc<Self>, order: Recover) -> Result<(), Refusal> {
        let ours = self.router.map();
        if ours.version > 0 && order.map.founders != ours.founders
            || order.map.holder(self.disk).is_none()
        {
            return Err(Refusal::Malformed);
        }
        let _no_staging = self.staging.try_lock().map_err(|_| Refusal::NotReady)?;
        for saved in &order.restored {
            if !restoration::is_staged(&self.database, saved).map_err(rejected)? {
                return Err(rejected(format!(
                    "it no longer has the rows of shard {}",
                    saved.shard
                )));
            }
        }
        let restarts = !order.groups.is_empty() || !order.restored.is_empty();
        if restarts {
            self.ensure_no_order()?;
            let bytes = postcard::to_stdvec(&order).map_err(rejected)?;
            self.database
                .unblock(move |database| database.put_local(ORDER, &bytes))
                .await
                .map_err(rejected)?;
        }
        self.adopt_map(*order.map).await;
        // The shards may go back to a state that does not list some of our blocks.
        self.has_offered_blocks.store(false, Ordering::Relaxed);
        self.unswept.store(true, Ordering::Relaxed);
        let node = self.clone();
        tokio::spawn(async move {
            sleep(FAREWELL).await;
            if restarts {
                node.fail(NodeError::Recovering);
            }
        });
        Ok(())
    }
}

impl Tenure {
    /// A shard that is made after a restore may have the number of one that the backup predates.
    /// So before it first serves, it leaves the inode numbers and block names of that one behind.
    pub async fn skip_lost_numbers(&self) -> Result<(), Refusal> {
        let (header, map) = (self.read(query::header)?, self.node.router.map());
        let is_new = (header.incarnation, header.last_session, header.last_inode) == (0, 0, 0);
        if !is_new || map.incarnation == 0 {
            return Ok(());
        }
        // The blocks of the lost shard stay until `fsck` has been run, as all others do.
        let root = self.node.router.ask_shard(ShardId::ROOT, GetShardReport);
        let root = timeout(ROOT_PATIENCE, root).await;
        let is_reconciled = matches!(root, Ok(Ok(report)) if !report.unreconciled);
        // The first of these leaps by the clock, which is enough if a crash prevents the rest.
        for _ in 0..map.incarnation {
            self.commit(Command::Recovered).await?;
        }
        if is_reconciled {
            self.commit(Command::Reconciled).await?;
        }
        Ok(())
    }

    pub async fn reconcile(&self, _: Reconcile) -> Result<(), Refusal> {
        self.confirm().await?;
        if self.read(query::header)?.unreconciled {
            self.commit(Command::Reconciled)
                .await
                .map(|_| self.wake_reshaper())
        } else {
            Ok(())
        }
    }

    pub async fn knows_transaction(
        &self,
        KnowsTransaction(id): KnowsTransaction,
    ) -> Result<bool, Refusal> {
        self.confirm().await?;
        Ok(self.read(|view| query::intent(view, id))?.is_some())
    }

    /// Shards that were recovered from different moments may disagree on whether a transaction
    /// ever began. Nobody would finish our part in such a one, and its inodes would stay reserved.
    pub async fn abort_forsaken_parts(&self) -> Result<(), Refusal> {
        // A mend ends with the tenure that began it.
        for id in self.read(|view| query::prepared_parts(view, MENDER))? {
            self.abort_part(id).await?;
        }
        let mut maps = self.node.router.watch_map();
        loop {
            self.abort_forsaken_parts_once().await?;
            // A recovery changes the map. The sender lives as long as this node.
            let _ = maps.changed().await;
        }
    }

    async fn abort_part(&self, id: TransactionId) -> Result<(), Refusal> {
        let (commit, made) = (false, None);
        self.commit(Command::Finish { id, commit, made })
            .await
            .map(drop)
    }

    async fn abort_forsaken_parts_once(&self) -> Result<(), Refusal> {
        for coordinator in self.node.router.map().shards.iter().map(|shard| shard.id) {
            for id in self.read(|view| query::prepared_parts(view, coordinator))? {
                if self.node.ask_shard(coordinator, KnowsTransaction(id)).await == Ok(false) {
                    self.abort_part(id).await?;
                }
            }
        }
        Ok(())
    }
}
