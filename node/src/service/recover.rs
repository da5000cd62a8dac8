//! Recovery of groups from a survivor, when their voters are lost for good.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::map::{ClusterMap, RECOVERY_LEAP};
use rdfs_common::wire::{Reconcile, Recover, RecoverMap, Refusal, ReplicaReport};
use tokio::time::sleep;

use super::peer_wire::KnowsTransaction;
use super::tenure::Tenure;
use crate::consensus::{log_end, seize};
use crate::namespace::{Command, Logged, query};
use crate::node::{Node, NodeError};
use crate::policy::map::rejected;
use crate::storage::{Database, DatabaseError};

const ORDER: &str = "recover";
/// For the answer to the order to get out.
const FAREWELL: Duration = Duration::from_millis(200);

/// Carries out an order that was stored before the node restarted. Doing so twice is harmless.
pub fn finish_recovery(database: &Database, me: DiskId) -> Result<(), DatabaseError> {
    let Some(Ok(Recover { map, groups })) = database
        .get_local(ORDER)?
        .map(|bytes| postcard::from_bytes(&bytes))
    else {
        return Ok(());
    };
    for group in groups {
        tracing::warn!("recovering {group} from this node's state");
        match group {
            GroupId::Map => seize(database, group, me, &map)?,
            GroupId::Shard(_) => seize(
                database,
                group,
                me,
                &Logged {
                    now: SystemTime::now().into(),
                    command: Command::Recovered,
                },
            )?,
        }
    }
    database.put_local(ORDER, &[])
}

impl Node {
    pub fn replica_reports(&self) -> Result<Vec<ReplicaReport>, Refusal> {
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
                voters: members.voters,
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
                map.clone_from(&recovered);
            }
            Ok(())
        })
        .await
    }

    pub async fn recover(self: &Arc<Self>, order: Recover) -> Result<(), Refusal> {
        if order.map.founders != self.router.map().founders || order.map.holder(self.disk).is_none()
        {
            return Err(Refusal::Malformed);
        }
        if !order.groups.is_empty() {
            let bytes = postcard::to_stdvec(&order).map_err(rejected)?;
            self.database
                .unblock(move |database| database.put_local(ORDER, &bytes))
                .await
                .map_err(rejected)?;
        }
        let restarts = !order.groups.is_empty();
        self.adopt_map(order.map).await;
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
    pub async fn reconcile(&self, _: Reconcile) -> Result<(), Refusal> {
        self.confirm().await?;
        if self.read(query::header)?.unreconciled {
            self.commit(Command::Reconciled).await.map(drop)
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
        let mut maps = self.node.router.watch_map();
        loop {
            self.abort_forsaken_parts_once().await?;
            // A recovery changes the map. The sender lives as long as this node.
            let _ = maps.changed().await;
        }
    }

    async fn abort_forsaken_parts_once(&self) -> Result<(), Refusal> {
        for coordinator in self.node.router.map().shards.iter().map(|shard| shard.id) {
            for id in self.read(|view| query::prepared_parts(view, coordinator))? {
                if self.node.ask_shard(coordinator, KnowsTransaction(id)).await == Ok(false) {
                    self.commit(Command::Finish {
                        id,
                        commit: false,
                        made: None,
                    })
                    .await?;
                }
            }
        }
        Ok(())
    }
}
