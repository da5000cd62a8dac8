//! Committing, reading, and catching up.

use futures_util::future::join_all;
use rdfs_common::limits::{MAX_FRAME_BYTES, MIB};

use super::cluster::Cluster;
use super::*;
use crate::consensus::{ConsensusError, GroupError, MAX_COMMAND_BYTES};

#[tokio::test(flavor = "multi_thread")]
async fn each_command_is_applied_once_and_in_the_same_order_everywhere() {
    let cluster = Cluster::founded(3).await;
    let group = cluster.group(cluster.leader().await.0);
    let proposals = (0..200).map(|_| async {
        let outcome = group.propose(&Change::Count).await.ok()?;
        assert!(count(&group.view()) >= outcome);
        Some(outcome)
    });
    let mut outcomes: Vec<u64> = join_all(proposals).await.into_iter().flatten().collect();
    outcomes.sort_unstable();
    assert!(outcomes.is_sorted_by(|a, b| a < b));
    cluster.put(1, "last").await;
    let total = count(&cluster.group(cluster.leader().await.0).view());
    assert!((outcomes.len() as u64..=200).contains(&total));
    for node in 0..3 {
        cluster.sees(node, 1).await;
        assert_eq!(count(&cluster.group(node).view()), total);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_survive_a_restart_of_every_node_which_begins_a_new_term() {
    for size in [1, 3] {
        let mut cluster = Cluster::founded(size).await;
        cluster.put(1, "kept").await;
        let (_, old_term) = cluster.leader().await;
        for node in 0..size {
            cluster.stop(node).await;
        }
        for node in 0..size {
            cluster.start(node).await;
            assert_eq!(cluster.running(node).database.groups().unwrap(), [GROUP]);
        }
        cluster
            .group(0)
            .initialize(&cluster.disks([0]))
            .await
            .unwrap();
        let (leader, term) = cluster.leader().await;
        assert!(term > old_term);
        assert_eq!(cluster.get(leader, 1).unwrap(), b"kept");
        assert_eq!(
            cluster.group(leader).members().voters,
            cluster.disks(0..size)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_leader_is_replaced_and_catches_up_when_it_returns() {
    let mut cluster = Cluster::founded(3).await;
    cluster.put(1, "before").await;
    let (lost, _) = cluster.leader().await;
    cluster.stop(lost).await;
    let (leader, _) = cluster.leader().await;
    assert_eq!(cluster.get(leader, 1).unwrap(), b"before");
    cluster.put(2, "after").await;
    cluster.start(lost).await;
    cluster.sees(lost, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_without_a_majority_fails_calls_and_its_uncommitted_entries_are_replaced() {
    let mut cluster = Cluster::founded(3).await;
    let (alone, _) = cluster.leader().await;
    let others = [(alone + 1) % 3, (alone + 2) % 3];
    cluster.put(0, "shared").await;
    for node in others {
        cluster.sees(node, 0).await;
    }
    for node in others {
        cluster.stop(node).await;
    }
    let group = cluster.group(alone);
    let proposed = group.propose(&Change::Put(1, "lost".into())).await;
    assert!(matches!(proposed, Err(GroupError::NotLeader(_))));
    assert!(matches!(
        group.confirm().await,
        Err(GroupError::NotLeader(_))
    ));

    cluster.stop(alone).await;
    for node in others {
        cluster.start(node).await;
    }
    cluster.put(2, "kept").await;
    cluster.start(alone).await;
    cluster.sees(alone, 2).await;
    assert_eq!(cluster.get(alone, 1), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_confirmed_read_is_stale_while_leadership_moves() {
    let cluster = Cluster::founded(3).await;
    let acknowledged = std::cell::Cell::new(0);
    let moving = async {
        for heir in (0..3).cycle().take(12) {
            cluster.make_leader(heir).await;
            let counted = cluster.on_leader(async |group| group.propose(&Change::Count).await);
            acknowledged.set(counted.await);
        }
    };
    let reading = async {
        for node in (0..3).cycle() {
            let (group, at_least) = (cluster.group(node), acknowledged.get());
            if group.confirm().await.is_ok() {
                assert!(count(&group.view()) >= at_least);
            }
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        () = moving => {}
        () = reading => {}
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_for_an_old_term_has_no_effect() {
    let cluster = Cluster::founded(3).await;
    let (leader, old_term) = cluster.leader().await;
    cluster.make_leader((leader + 1) % 3).await;
    cluster.make_leader(leader).await;
    let late = cluster
        .group(leader)
        .propose_in(old_term, &Change::Put(1, "late".into()))
        .await;
    assert!(matches!(late, Err(GroupError::NotLeader(_))));

    let timely = Change::Put(2, "timely".into());
    cluster
        .on_leader(async |group| group.propose_in(group.confirm().await?, &timely).await)
        .await;
    cluster.sees(leader, 2).await;
    assert_eq!(cluster.get(leader, 1), None);
    let mut leadership = cluster.group(leader).leadership();
    leadership
        .wait_for(|now| now.term > old_term && now.leader.is_some())
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_behind_the_purged_log_catches_up_by_a_snapshot_of_many_frames() {
    const ROWS: u32 = 24;
    const _: () = assert!(ROWS as usize * MIB > 4 * MAX_FRAME_BYTES);
    let mut cluster = Cluster::founded(3).await;
    cluster.put(0, "to be replaced").await;
    cluster.sees(2, 0).await;
    cluster.stop(2).await;
    for key in 0..ROWS {
        cluster.put(key, vec![key as u8; MIB]).await;
    }
    for node in 0..2 {
        let replica = &cluster.group(node).replica;
        until(|| replica.with_metrics(|metrics| metrics.purged.is_some_and(|id| id.index > 4)))
            .await;
    }
    cluster.start(2).await;
    cluster.put(ROWS, "after").await;
    cluster.sees(2, ROWS).await;
    assert_ne!(
        cluster.group(2).replica.state.applied().unwrap().generation,
        0
    );

    cluster.stop(2).await;
    cluster.start(2).await;
    cluster.make_leader(2).await;
    for key in 0..ROWS {
        assert!(cluster.get(2, key).unwrap() == vec![key as u8; MIB]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_oversized_command_and_a_second_opening_are_refused() {
    let cluster = Cluster::founded(1).await;
    let huge = Change::Put(1, vec![0; MAX_COMMAND_BYTES].into());
    let proposed = cluster.group(0).propose(&huge).await;
    assert!(matches!(proposed, Err(GroupError::TooLarge(_))));
    let opened = cluster.running(0).consensus.open::<Store>(GROUP).await;
    assert!(matches!(opened, Err(ConsensusError::AlreadyOpen(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_cannot_apply_stops_and_says_why() {
    let cluster = Cluster::founded(1).await;
    let group = cluster.group(cluster.leader().await.0);
    assert_eq!(group.propose(&Change::Fail).await, Err(GroupError::Stopped));
    let cause = group.stopped().await;
    assert!(cause.contains("is damaged"), "{cause}");
    assert!(!group.needs_upgrade());
    assert_eq!(group.confirm().await, Err(GroupError::Stopped));
    assert_eq!(group.leadership().borrow().leader, None);
}
