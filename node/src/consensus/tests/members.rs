//! Replicas that come and go.

use rdfs_common::ids::DiskId;

use super::cluster::Cluster;
use super::*;
use crate::consensus::GroupError;
use crate::consensus::records::{LogId, Vote};
use crate::consensus::wire::{Ballot, Candidacy, Purpose};

async fn promote(cluster: &Cluster, node: usize, voters: &[usize]) {
    let (disk, voters) = (cluster.disk(node), cluster.disks(voters.iter().copied()));
    cluster
        .on_leader(async |group| group.add_learner(disk).await)
        .await;
    cluster
        .on_leader(async |group| group.is_caught_up(disk).then_some(()).ok_or(()))
        .await;
    cluster
        .on_leader(async |group| group.set_voters(&voters, false).await)
        .await;
}

/// Whether `node` would vote for a candidate whose log ends at `last`, when asked as disk `to`.
async fn would_vote(cluster: &Cluster, node: usize, to: DiskId, last: Option<LogId>) -> bool {
    let vote = Vote {
        term: 1000,
        candidate: DiskId(9),
        won: false,
    };
    let purpose = Purpose::PreVote(Candidacy {
        vote,
        last,
        is_heir: false,
    });
    let ballot = cluster.ask::<Ballot>(node, to, purpose).await;
    ballot.is_some_and(|ballot| ballot.granted)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_disk_replaces_a_voter_and_never_answers_for_it() {
    let mut cluster = Cluster::founded(3).await;
    cluster.put(1, "before").await;
    let old_disk = cluster.disk(2);
    cluster.stop(2).await;
    cluster.start_over(2);
    cluster.start(2).await;
    let address = cluster.addresses.lock()[&cluster.disk(2)].clone();
    cluster.addresses.lock().insert(old_disk, address);

    cluster.put(2, "meanwhile").await;
    assert!(would_vote(&cluster, 2, cluster.disk(2), None).await);
    assert!(!would_vote(&cluster, 2, old_disk, None).await);
    assert_eq!(cluster.get(2, 1), None);

    promote(&cluster, 2, &[0, 1, 2]).await;
    cluster.stop(0).await;
    cluster.put(3, "after").await;
    cluster.sees(2, 3).await;
    assert_eq!(cluster.get(2, 1).unwrap(), b"before");
    let members = cluster.group(2).members();
    assert_eq!(members.voters, cluster.disks(0..3));
    assert!(members.learners.is_empty() && !members.is_joint());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retired_founder_votes_as_if_it_had_its_log_and_can_join_again() {
    let mut cluster = Cluster::founded(1).await;
    cluster.put(1, "first").await;
    let second = cluster.add_node().await;
    promote(&cluster, second, &[second]).await;
    until(|| cluster.group(second).leadership().borrow().leader == Some(cluster.disk(second)))
        .await;

    let last = cluster.group(0).replica.log.last().unwrap();
    cluster.group(0).retire().await.unwrap();
    assert!(cluster.group(0).view().get(b"any").is_err());
    assert_eq!(cluster.running(0).database.groups().unwrap(), []);
    assert!(!would_vote(&cluster, 0, cluster.disk(0), last).await);
    assert!(cluster.running(0).unknown.lock().contains(&GROUP));

    cluster.reopen(0).await;
    cluster
        .group(0)
        .initialize(&cluster.disks([0]))
        .await
        .unwrap();
    assert_eq!(cluster.group(0).members().voters, []);
    assert_eq!(cluster.get(0, 1), None);
    eventually(async || {
        would_vote(&cluster, 0, cluster.disk(0), last)
            .await
            .then_some(())
    })
    .await;
    let shorter = last.map(|id| LogId {
        index: id.index - 1,
        ..id
    });
    assert!(!would_vote(&cluster, 0, cluster.disk(0), shorter).await);

    cluster.put(2, "second").await;
    promote(&cluster, 0, &[0, second]).await;
    cluster.make_leader(0).await;
    cluster.sees(0, 2).await;
    assert_eq!(cluster.get(0, 1).unwrap(), b"first");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_voter_can_become_a_learner_and_leave() {
    let cluster = Cluster::founded(3).await;
    cluster.make_leader(0).await;
    let (kept, leaver) = (cluster.disks([0]), cluster.disk(2));
    cluster
        .on_leader(async |group| group.set_voters(&kept, true).await)
        .await;
    let group = cluster.group(0);
    until(|| group.committed_members().learners == cluster.disks(1..3)).await;
    cluster.put(1, "learned").await;
    cluster.sees(2, 1).await;

    cluster.make_leader(0).await;
    assert_eq!(
        group.transfer_leadership(leaver).await,
        Err(GroupError::NotReady(leaver))
    );
    for refused in [
        group.remove_learner(cluster.disk(0)).await,
        group.set_voters(&[], true).await,
        group.set_voters(&[DiskId(9)], true).await,
    ] {
        assert!(matches!(refused, Err(GroupError::MembershipRefused(_))));
    }
    group.remove_learner(leaver).await.unwrap();
    until(|| group.members().learners == cluster.disks([1])).await;
    assert!(!group.is_caught_up(leaver));
}
