//! Replicas whose history is not their leader's.

use openraft::storage::RaftLogStorage;

use super::cluster::Cluster;
use super::*;
use crate::consensus::{discard_diverged, force_recover};

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_applied_what_its_leader_lacks_stops_and_is_filled_again() {
    let mut cluster = Cluster::founded(3).await;
    cluster.put(1, "shared").await;
    cluster.sees(2, 1).await;
    cluster.stop(2).await;
    cluster.put(2, "given up").await;
    cluster.sees(0, 2).await;
    cluster.stop(0).await;
    cluster.stop(1).await;

    cluster.start(2).await;
    cluster.group(2).shutdown().await;
    let (database, heir) = (&cluster.running(2).database, cluster.disk(2));
    force_recover(database, GROUP, heir, &Change::Count).unwrap();
    cluster.reopen(2).await;
    cluster.put(3, "after").await;
    cluster.start(0).await;
    let old = cluster.disk(0);
    (cluster.on_leader(async |group| group.add_learner(old).await)).await;
    let cause = tokio::time::timeout(PATIENCE, cluster.group(0).stopped()).await;
    assert!(cause.unwrap().contains("differs"));

    cluster.group(0).shutdown().await;
    let kept = tempfile::tempdir().unwrap();
    discard_diverged(&cluster.running(0).database, || kept.path().join("copy")).unwrap();
    assert!(kept.path().join("copy/CURRENT").exists());
    cluster.reopen(0).await;
    cluster.sees(0, 3).await;
    assert_eq!(cluster.get(0, 2), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_is_never_cut_below_what_was_applied() {
    let cluster = Cluster::founded(1).await;
    cluster.put(1, "applied").await;
    let mut log = cluster.group(0).replica.log.clone();
    let last = log.last().unwrap();
    assert!(log.truncate_after(None).await.is_err());
    assert_eq!(log.last().unwrap(), last);
    log.truncate_after(last.map(Into::into)).await.unwrap();
}
