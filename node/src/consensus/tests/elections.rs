//! Who may take over from a leader, and when.

use std::time::Instant;

use rdfs_common::ids::DiskId;

use super::cluster::Cluster;
use super::*;
use crate::consensus::records::{LogId, Vote};
use crate::consensus::timing::READ_LEASE;
use crate::consensus::wire::{Ballot, Candidacy, Purpose};
use crate::consensus::{GroupError, HandOver};

/// Whether `node` votes for a stranger whose log is longer than any.
async fn votes(cluster: &Cluster, node: usize, term: u64, is_heir: bool) -> bool {
    let candidacy = Candidacy {
        vote: Vote {
            term,
            candidate: DiskId(9),
            won: false,
        },
        last: Some(LogId {
            term: term - 1,
            index: 1 << 40,
        }),
        is_heir,
    };
    let asking = cluster.ask::<Ballot>(node, cluster.disk(node), Purpose::Vote(candidacy));
    asking.await.unwrap().granted
}

/// Returns a follower that has acknowledged its leader since this call began, and their term.
async fn fresh_follower(cluster: &Cluster) -> (usize, u64) {
    let key = fastrand::u32(..);
    cluster.put(key, "fresh").await;
    let (leader, term) = cluster.leader().await;
    let follower = (leader + 1) % 3;
    cluster.sees(follower, key).await;
    (follower, term)
}

async fn hand_over(cluster: &Cluster, node: usize) -> HandOver {
    let handed = cluster.running(node).consensus.hand_over().await;
    assert_eq!(handed.len(), 1);
    handed[0].1
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_present_leaders_heir_overrides_its_lease() {
    let cluster = Cluster::founded(3).await;
    let votes = eventually(async || {
        // The last round's heir deposed the leader, and the election must not count in this one.
        fresh_follower(&cluster).await;
        let start = Instant::now();
        let (follower, term) = fresh_follower(&cluster).await;
        let stranger = votes(&cluster, follower, term + 1, false).await;
        let heir_of_another = votes(&cluster, follower, term + 2, true).await;
        let heir = votes(&cluster, follower, term + 1, true).await;
        // On a busy machine the lease may have run out meanwhile.
        (start.elapsed() < READ_LEASE).then_some([stranger, heir_of_another, heir])
    })
    .await;
    assert_eq!(votes, [false, false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_follower_honours_its_leaders_lease() {
    let mut cluster = Cluster::founded(3).await;
    let has_voted = eventually(async || {
        let (follower, term) = fresh_follower(&cluster).await;
        cluster.group(follower).shutdown().await;
        // Now the leader cannot reach it to renew the lease.
        let disk = cluster.disk(follower);
        let address = cluster.addresses.lock().remove(&disk).unwrap();
        let start = Instant::now();
        cluster.reopen(follower).await;
        let has_voted = votes(&cluster, follower, term + 1, false).await;
        cluster.addresses.lock().insert(disk, address);
        (start.elapsed() < READ_LEASE).then_some(has_voted)
    })
    .await;
    assert!(!has_voted);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leaving_node_hands_over_and_is_not_made_leader_again() {
    let cluster = Cluster::founded(3).await;
    cluster.put(1, "before").await;
    let (leaving, _) = cluster.leader().await;
    let handed = hand_over(&cluster, leaving).await;
    let (heir, _) = cluster.leader().await;
    assert_ne!(heir, leaving);
    assert_eq!(handed, HandOver::Done(cluster.disk(heir)));
    assert_eq!(cluster.get(heir, 1).unwrap(), b"before");

    cluster.put(2, "after").await;
    let disk = cluster.disk(leaving);
    let back = cluster.group(heir).transfer_leadership(disk).await;
    assert_eq!(back, Err(GroupError::NotReady(disk)));
    assert_eq!(hand_over(&cluster, leaving).await, HandOver::Needless);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_keeps_a_group_that_could_not_go_on_without_it() {
    let cluster = Cluster::founded(3).await;
    let (leader, _) = cluster.leader().await;
    assert_eq!(
        hand_over(&cluster, (leader + 1) % 3).await,
        HandOver::Needless
    );
    assert_eq!(hand_over(&cluster, leader).await, HandOver::NoHeir);
    assert!(cluster.group(leader).confirm().await.is_ok());

    let alone = Cluster::founded(1).await;
    alone.leader().await;
    assert_eq!(hand_over(&alone, 0).await, HandOver::NoHeir);
}
