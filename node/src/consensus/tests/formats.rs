//! What a newer build has written stops a replica, and is not taken for damage.

use super::cluster::Cluster;
use super::*;
use crate::consensus::ConsensusError;
use crate::consensus::types::Command;
use crate::storage::database::store::{Batch, Family};
use crate::storage::{DatabaseError, keys};

async fn assert_needs_upgrade(cluster: &Cluster, node: usize) {
    let stopped = tokio::time::timeout(PATIENCE, cluster.group(node).stopped());
    let cause = stopped.await.unwrap();
    assert!(cause.contains("upgrade this node"), "{cause}");
    assert!(cluster.group(node).needs_upgrade());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_command_stops_a_replica_at_each_start_and_is_not_applied() {
    let known = postcard::to_stdvec(&Change::Count).unwrap();
    let (new_variant, new_field) = (vec![100], [&known[..], &[7]].concat());
    for command in [new_variant, new_field] {
        let mut cluster = Cluster::founded(1).await;
        cluster.put(1, "kept").await;
        let proposing = (cluster.group(0).replica).propose(None, Command(command.into()));
        assert!(proposing.await.is_err());
        assert_needs_upgrade(&cluster, 0).await;

        cluster.stop(0).await;
        cluster.start(0).await;
        assert_needs_upgrade(&cluster, 0).await;
        assert_eq!(count(&cluster.group(0).view()), 0);
        assert_eq!(cluster.get(0, 1).unwrap(), b"kept");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_with_an_unknown_field_stops_the_replica_that_reads_it() {
    let cluster = Cluster::founded(1).await;
    cluster.put(1, vec![7]).await;
    cluster.put(2, vec![7, 8]).await;
    cluster.group(0).propose(&Change::Read(1)).await.unwrap();
    cluster
        .group(0)
        .propose(&Change::Read(2))
        .await
        .unwrap_err();
    assert_needs_upgrade(&cluster, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_of_a_later_version_keeps_a_replica_from_opening() {
    const VERSION_2: [u8; 2] = [1, 0];
    let cluster = Cluster::founded(1).await;
    cluster.put(1, "kept").await;
    cluster.group(0).shutdown().await;
    let (database, consensus) = (&cluster.running(0).database, &cluster.running(0).consensus);
    for key in [keys::vote, keys::applied, keys::purged, keys::floor].map(|key| key(GROUP)) {
        let (mut change, mut undo) = (Batch::default(), Batch::default());
        change.put(key, VERSION_2);
        match database.store().get(Family::State, &key).unwrap() {
            Some(value) => undo.put(key, value),
            None => undo.delete(key),
        }
        database.write_blocking(change).unwrap();
        let Err(ConsensusError::Database(error)) = consensus.open::<Store>(GROUP).await else {
            panic!("{key:?} was not refused");
        };
        assert!(matches!(&error, DatabaseError::NewerRecord(at) if *at == key));
        assert!(!error.is_corruption());
        database.write_blocking(undo).unwrap();
    }
}
