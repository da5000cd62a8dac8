//! What a shard does after it has been recovered or restored.

use std::time::Duration;

use rdfs_common::ids::ShardId;
use rdfs_common::wire::{GetShardReport, Reconcile, Refusal};
use tokio::time::timeout;

use super::transactions::Transactions;
use crate::namespace::{Command, query};
use crate::shard::leader::ShardLeader;

const ROOT_PATIENCE: Duration = Duration::from_secs(10);

/// A shard that is made after a restore may have the number of one that the backup predates.
/// So before it first serves, it leaves the inode numbers and block names of that one behind.
pub async fn skip_lost_numbers(leader: &ShardLeader) -> Result<(), Refusal> {
    let (header, map) = (leader.read(query::header)?, leader.local().map());
    let is_new = (header.incarnation, header.last_session, header.last_inode) == (0, 0, 0);
    if !is_new || map.incarnation == 0 {
        return Ok(());
    }
    // The blocks of the lost shard stay until `fsck` has been run, as all others do.
    let root = leader
        .local()
        .router()
        .ask_shard(ShardId::ROOT, GetShardReport);
    let root = timeout(ROOT_PATIENCE, root).await;
    let is_reconciled = matches!(root, Ok(Ok(report)) if !report.unreconciled);
    // The first of these leaps by the clock, which is enough if a crash prevents the rest.
    for _ in 0..map.incarnation {
        leader.commit(Command::Recovered).await?;
    }
    if is_reconciled {
        leader.commit(Command::Reconciled).await?;
    }
    Ok(())
}

pub async fn reconcile(transactions: &Transactions, _: Reconcile) -> Result<(), Refusal> {
    let leader = transactions.leader();
    leader.confirm().await?;
    if leader.read(query::header)?.unreconciled {
        leader
            .commit(Command::Reconciled)
            .await
            .map(|_| transactions.note_tree_change())
    } else {
        Ok(())
    }
}
