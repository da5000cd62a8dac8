//! Keeps a Raft group's voters where they should be, and its home in the lead.

use std::sync::Arc;
use std::time::Duration;

use rdfs_common::beat;
use rdfs_common::ids::{DiskId, GroupId, NodeId};
use rdfs_common::wire::Refusal;
use tokio::time::{sleep, timeout, timeout_at};

use super::context::{Local, imminent_view};
use crate::consensus::{Group, GroupError};
use crate::job::{Backlog, Job, Obstacle, Outcome};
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

/// Runs on a group's leader.
pub struct Voters<M: Machine> {
    local: Arc<Local>,
    group: Group<M>,
}

impl<M: Machine> Voters<M> {
    pub fn new(local: Arc<Local>, group: Group<M>) -> Self {
        Self { local, group }
    }
}

impl<M: Machine> Job for Voters<M> {
    const NAME: &'static str = "voters";
    type Notes = ();

    async fn backlog(&self) -> Result<Backlog, Refusal> {
        let views = [
            self.local.peers().settled_view().await,
            imminent_view(&self.local),
        ];
        let is_settled =
            (views.iter()).all(|view| members_are_settled(&self.local, view, &self.group));
        Ok(Backlog::pending((!is_settled).into()))
    }

    async fn step(&self, (): &mut ()) -> Result<Outcome, Refusal> {
        let peers = self.local.peers();
        let cluster = peers.settled_view().await;
        let Some(next) = next_move(&self.local, &cluster, &self.group) else {
            let _ = timeout_at(beat::after(SETTLED_INTERVAL), peers.await_change(&cluster)).await;
            return Ok(Ok(()));
        };
        let made = timeout(STEP_TIMEOUT, make(next, &self.group)).await;
        sleep(BUSY_INTERVAL).await;
        Ok(match made {
            Ok(made) => made.map_err(|error| Obstacle::Other(error.to_string())),
            Err(_) => Err(Obstacle::Other("a change of voters timed out".into())),
        })
    }
}

pub fn members_are_settled<M: Machine>(
    local: &Local,
    cluster: &ClusterView,
    group: &Group<M>,
) -> bool {
    next_move(local, cluster, group).is_none()
}

/// Whether the nodes that are to rest have no vote left, and know all that they can.
pub fn members_can_rest<M: Machine>(
    local: &Local,
    cluster: &ClusterView,
    group: &Group<M>,
) -> bool {
    let is_resting = |disk: &DiskId| cluster.holder(*disk).is_some_and(|node| node.resting);
    let members = group.committed_members();
    members == group.members()
        && members_are_settled(local, cluster, group)
        && !members.voters.iter().chain([&local.disk()]).any(is_resting)
        && members
            .learners
            .iter()
            .all(|disk| !cluster.is_up(*disk) || group.is_caught_up(*disk))
}

fn home_of(local: &Local, id: GroupId) -> Option<NodeId> {
    let GroupId::Shard(shard) = id else {
        return None;
    };
    local.map().shard(shard).map(|shard| shard.home)
}

fn next_move<M: Machine>(local: &Local, cluster: &ClusterView, group: &Group<M>) -> Option<Move> {
    let (members, home) = (group.members(), home_of(local, group.id()));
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
    let is_ready = |disk: &DiskId| *disk == local.disk() || group.is_caught_up(*disk);
    let successor = wanted
        .iter()
        .copied()
        .filter(|disk| members.voters.contains(disk))
        .find(is_ready);
    if let Some(successor) = successor.filter(|disk| *disk != local.disk() && !members.is_joint())
        && (!wanted.contains(&local.disk()) || Some(successor.node()) == home)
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

async fn make<M: Machine>(next: Move, group: &Group<M>) -> Result<(), GroupError> {
    match next {
        Move::Enlist(disk) => group.add_learner(disk).await,
        Move::Wait => Ok(()),
        Move::Vote(voters) => group.set_voters(&voters, true).await,
        Move::Dismiss(disk) => group.remove_learner(disk).await,
        Move::HandOver(disk) => group.transfer_leadership(disk).await,
    }
}
