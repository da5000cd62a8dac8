//! Passing a group's leadership to another voter, its *heir*.
//!
//! A transfer cannot be called off: the leader serves nothing more in its term. So one that fails
//! costs an election, and the heir is asked whether it is there just before it is chosen.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::ServerState;
use rdfs_common::ids::DiskId;
use rdfs_common::transport::Lane;
use tokio::time::timeout;

use super::GroupError;
use super::error::LinkError;
use super::records::Vote;
use super::replica::Replica;
use super::timing::{HAND_OVER_RETRY, HAND_OVER_TIMEOUT, MAJORITY_TIMEOUT, TRANSFER_TIMEOUT};
use super::wire::{Append, Appended, Purpose};

/// How a stopping node left one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandOver {
    /// This node did not lead it.
    Needless,
    Done(DiskId),
    /// The voters that answer are no majority without this node.
    NoHeir,
    /// The others will elect a leader as if this node had crashed.
    TimedOut,
}

impl Replica {
    pub async fn transfer_leadership(&self, heir: DiskId) -> Result<(), GroupError> {
        let term = self.confirm().await?;
        if heir == self.me {
            return Ok(());
        }
        let is_ready = self.members().voters.contains(&heir)
            && self.is_caught_up(heir)
            && self.answers_now(heir, term).await;
        if !is_ready {
            return Err(GroupError::NotReady(heir));
        }
        self.begin_transfer(heir).await?;
        match timeout(TRANSFER_TIMEOUT, self.next_leader(term)).await {
            Ok(Ok(leader)) if leader == heir => Ok(()),
            Ok(Err(error)) => Err(error),
            Ok(Ok(_)) | Err(_) => Err(GroupError::NotReady(heir)),
        }
    }

    /// The node must have begun to leave, or the leadership may come back.
    pub async fn hand_over(&self) -> HandOver {
        let handing = async {
            let Some(term) = self.own_term().await else {
                return HandOver::Needless;
            };
            tokio::select! {
                biased;
                Ok(leader) = self.next_leader(term) => HandOver::Done(leader),
                () = self.transfer_while_possible(term) => HandOver::NoHeir,
            }
        };
        let handed = timeout(HAND_OVER_TIMEOUT, handing).await;
        handed.unwrap_or(HandOver::TimedOut)
    }

    /// The term in which this replica leads. If it is a candidate, that is known after the election.
    async fn own_term(&self) -> Option<u64> {
        let waiting = self.raft.wait(None);
        let settled = waiting.metrics(|now| now.state != ServerState::Candidate, "an election");
        let metrics = settled.await.ok()?;
        (metrics.state == ServerState::Leader).then_some(metrics.current_term)
    }

    /// Tries again and again, as the heir may have begun to leave too.
    async fn transfer_while_possible(&self, term: u64) {
        let mut heir = None;
        loop {
            let willing = self.majority_of_others(term).await;
            // Two heirs at once could split the vote.
            heir = (heir.filter(|heir| willing.contains(heir)))
                .or_else(|| willing.into_iter().max_by_key(|disk| self.matched(*disk)));
            match heir {
                Some(heir) if self.begin_transfer(heir).await.is_ok() => {}
                _ => return,
            }
            tokio::time::sleep(HAND_OVER_RETRY).await;
        }
    }

    /// The other voters that answer, or none if they could not keep the group going by themselves.
    async fn majority_of_others(&self, term: u64) -> Vec<DiskId> {
        let members = self.members();
        let is_silent = |disk| {
            let heard = self.contact.heard(term, disk);
            heard.is_some_and(|sent| sent.elapsed() > MAJORITY_TIMEOUT)
        };
        let mut others = members.voters.clone();
        others.retain(|disk| *disk != self.me && !is_silent(*disk));
        let ask = |disk| async move { (disk, self.answers_now(disk, term).await) };
        let mut answers: FuturesUnordered<_> = others.iter().copied().map(ask).collect();
        while members.is_majority(&others) {
            match answers.next().await {
                Some((_, true)) => {}
                Some((absent, false)) => others.retain(|disk| *disk != absent),
                None => return others,
            }
        }
        Vec::new()
    }

    /// Sends one heartbeat of our own. A node that is leaving does not answer it.
    async fn answers_now(&self, disk: DiskId, term: u64) -> bool {
        let heartbeat = Append {
            vote: Vote {
                term,
                candidate: self.me,
                won: true,
            },
            previous: None,
            committed: None,
            entries: Vec::new(),
        };
        let exchange = async {
            let opening =
                (self.dialer).open(disk, self.state.group, Lane::Control, Purpose::Appends);
            let mut stream = opening.await?;
            stream.send.frame(&heartbeat).await?;
            stream.send.finish();
            Ok::<Appended, LinkError>(stream.receive.frame().await?)
        };
        matches!(timeout(MAJORITY_TIMEOUT, exchange).await, Ok(Ok(_)))
    }

    async fn begin_transfer(&self, heir: DiskId) -> Result<(), GroupError> {
        self.log.postpone_campaign();
        let begun = self.raft.trigger().transfer_leader(heir.0).await;
        begun.map_err(|_| GroupError::Stopped)
    }

    async fn next_leader(&self, after_term: u64) -> Result<DiskId, GroupError> {
        let mut leadership = self.leadership.clone();
        let next = leadership.wait_for(|now| now.term > after_term && now.leader.is_some());
        let leader = next.await.ok().and_then(|now| now.leader);
        leader.ok_or(GroupError::Stopped)
    }
}
