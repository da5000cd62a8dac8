//! Keeps a Raft group's voters where they should be, and its home in the lead.

use std::time::Duration;

use rdfs_common::beat;
use rdfs_common::ids::{DiskId, GroupId, NodeId};
use tokio::time::{sleep, timeout, timeout_at};

use crate::consensus::{Group, GroupError};
use crate::node::Node;
use crate::policy::{ClusterView, voters};
use crate::table::Machine;

const SETTLED_INTERVAL: Duration = Duration::from_millis(500);
const BUSY_INTERVAL: Duration = Duration::from_millis(100);
const STEP_TIMEOUT: Duration = Duration::from_secs(10);

enum Move {
    Enlist(DiskId),
    /// New voters are still catching up.
    Wait,
    Vote(Vec<DiskId>),
    Dismiss(DiskId),
    HandOver(DiskId),
}

impl Node {
    /// Runs on a group's leader.
    pub async fn keep_members<M: Machine>(&self, id: GroupId, group: &Group<M>) {
        self.peers.settled_view().await;
        loop {
            let cluster = self.peers.view();
            let Some(next) = self.next_move(&cluster, id, group) else {
                let _ = timeout_at(
                    beat::after(SETTLED_INTERVAL),
                    self.peers.await_change(&cluster),
                )
                .await;
                continue;
            };
            if let Ok(Err(error)) = timeout(STEP_TIMEOUT, make(next, group)).await {
                tracing::debug!(group = %id, %error, "a change of members failed");
            }
            sleep(BUSY_INTERVAL).await;
        }
    }

    pub fn members_are_settled<M: Machine>(
        &self,
        cluster: &ClusterView,
        id: GroupId,
        group: &Group<M>,
    ) -> bool {
        self.next_move(cluster, id, group).is_none()
    }

    /// Whether the nodes that are to rest have no vote left, and know all that they can.
    pub fn members_can_rest<M: Machine>(
        &self,
        cluster: &ClusterView,
        id: GroupId,
        group: &Group<M>,
    ) -> bool {
        let is_resting = |disk: &DiskId| cluster.holder(*disk).is_some_and(|node| node.resting);
        let members = group.committed_members();
        members == group.members()
            && self.members_are_settled(cluster, id, group)
            && !members.voters.iter().chain([&self.disk]).any(is_resting)
            && members
                .learners
                .iter()
                .all(|disk| !cluster.is_up(*disk) || group.is_caught_up(*disk))
    }

    fn home_of(&self, id: GroupId) -> Option<NodeId> {
        let GroupId::Shard(shard) = id else {
            return None;
        };
        self.router.map().shard(shard).map(|shard| shard.home)
    }

    fn next_move<M: Machine>(
        &self,
        cluster: &ClusterView,
        id: GroupId,
        group: &Group<M>,
    ) -> Option<Move> {
        let (members, home) = (group.members(), self.home_of(id));
        let wanted = voters::choose(cluster, home, &members.voters);
        let mut newcomers = wanted
            .iter()
            .copied()
            .filter(|disk| !members.voters.contains(disk));
        if let Some(stranger) = newcomers
            .clone()
            .find(|disk| !members.learners.contains(disk))
        {
            return Some(Move::Enlist(stranger));
        }
        if newcomers.any(|disk| !group.is_caught_up(disk)) {
            return Some(Move::Wait);
        }
        let is_ready = |disk: &DiskId| *disk == self.disk || group.is_caught_up(*disk);
        let successor = wanted
            .iter()
            .copied()
            .filter(|disk| members.voters.contains(disk))
            .find(is_ready);
        if let Some(successor) = successor.filter(|disk| *disk != self.disk && !members.is_joint())
            && (!wanted.contains(&self.disk) || Some(successor.node()) == home)
        {
            return Some(Move::HandOver(successor));
        }
        let differs = wanted.len() != members.voters.len()
            || wanted.iter().any(|disk| !members.voters.contains(disk));
        // A change to voters of whom too few answer would stop the group for good.
        let would_work = wanted.iter().filter(|disk| is_ready(disk)).count() > wanted.len() / 2;
        if (differs || members.is_joint()) && would_work {
            return Some(Move::Vote(wanted));
        }
        let learners = voters::choose_learners(cluster, home, &wanted, &members.learners);
        if let Some(stranger) = learners
            .iter()
            .find(|disk| !members.learners.contains(disk) && !members.voters.contains(disk))
        {
            return Some(Move::Enlist(*stranger));
        }
        members
            .learners
            .iter()
            .copied()
            .find(|disk| !wanted.contains(disk) && !learners.contains(disk))
            .map(Move::Dismiss)
    }
}

async fn make<M: Machine>(next: Move, group: &Group<M>) -> Result<(), GroupError> {
    match next {
        Move::Enlist(disk) => group.add_learner(disk).await,
        Move::Wait => Ok(()),
        Move::Vote(voters) => group.set_voters(&voters, true).await,
        Move::Dismiss(disk) => group.remove_learner(disk).await,
        Move::HandOver(disk) => group.transfer_leadership(disk).await,
    }
}
