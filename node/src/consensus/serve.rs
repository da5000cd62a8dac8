//! The receiving side: how a replica answers another.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use openraft::raft::{TransferLeaderError, TransferLeaderRequest, VoteRequest};
use rdfs_common::ids::DiskId;
use rdfs_common::transport::Stream;
use tokio::time::timeout;

use super::error::LinkError;
use super::records::{LogId, Vote};
use super::replica::Replica;
use super::snapshot::{Assembly, SnapshotData};
use super::timing::SNAPSHOT_STEP_TIMEOUT;
use super::types::Types;
use super::wire::{Append, Appended, Ballot, Candidacy, Purpose};

pub async fn serve(
    replica: &Arc<Replica>,
    purpose: Purpose,
    stream: Stream,
) -> Result<(), LinkError> {
    tokio::select! {
        biased;
        () = replica.stop.stopped() => Err(LinkError::Stopped),
        served = answer(replica, purpose, stream) => served,
    }
}

async fn answer(
    replica: &Arc<Replica>,
    purpose: Purpose,
    mut stream: Stream,
) -> Result<(), LinkError> {
    let raft = &replica.raft;
    let ballot = match purpose {
        Purpose::Appends => return take_appends(replica, stream).await,
        Purpose::Snapshot(vote) => return take_snapshot(replica, vote, stream).await,
        Purpose::Digest { after_index, .. } => {
            return replica.give_digest(after_index, stream).await;
        }
        Purpose::Transfer { vote, heir, last } => {
            let is_ready = take_transfer(replica, vote, heir, last).await?;
            return Ok(stream.send.frame(&is_ready).await?);
        }
        Purpose::Vote(candidacy) => raft.vote(admit(replica, candidacy).await?).await,
        Purpose::PreVote(candidacy) => raft.pre_vote(admit(replica, candidacy).await?).await,
    };
    let ballot = Ballot::from(ballot.map_err(|_| LinkError::Stopped)?);
    Ok(stream.send.frame(&ballot).await?)
}

/// Applies the reasons not to vote that Raft does not know of.
async fn admit(replica: &Replica, candidacy: Candidacy) -> Result<VoteRequest<Types>, LinkError> {
    if candidacy.vote.won || !candidacy.vote.is_valid_for(replica.me) {
        return Err(LinkError::Invalid);
    }
    if !replica.floor.is_reached_by(candidacy.last) {
        return Err(LinkError::NotNow);
    }
    // If it changes before Raft sees the request, an heir is treated as any other candidate.
    let ours = replica.raft.with_raft_state(|state| *state.vote_ref());
    let ours = ours.await.map_err(|_| LinkError::Stopped)?;
    Ok(candidacy.into_request(ours.into()))
}

/// Every voter hears of a transfer. Returns false if this one is the heir and will not stand.
async fn take_transfer(
    replica: &Replica,
    vote: Vote,
    heir: DiskId,
    last: Option<LogId>,
) -> Result<bool, LinkError> {
    if !vote.won || !vote.is_valid_for(replica.me) {
        return Err(LinkError::Invalid);
    }
    replica.log.postpone_campaign();
    loop {
        if heir == replica.me && (replica.leaving.has_begun() || !replica.floor.is_reached_by(last))
        {
            return Ok(false);
        }
        let request = TransferLeaderRequest::new(vote.into(), heir.0, last.map(Into::into));
        let handled = replica.raft.handle_transfer_leader(request).await;
        match handled.map_err(|_| LinkError::Stopped)? {
            // Raft waits only one election timeout for the heir's log to be synced.
            Err(TransferLeaderError::LogNotFlushed { .. })
                if replica.log.postponement.is_in_force() => {}
            handled => return Ok(handled.is_ok()),
        }
    }
}

async fn take_appends(replica: &Arc<Replica>, stream: Stream) -> Result<(), LinkError> {
    let Stream { mut send, receive } = stream;
    let start = (receive, Arc::downgrade(replica));
    let appends = stream::unfold(start, |(mut receive, weak)| async move {
        let append: Append = receive.next_frame().await.ok()??;
        let replica = weak.upgrade()?;
        if !append.is_valid_for(replica.me) || !(replica.dialer.gate)(append.vote.candidate) {
            return None;
        }
        if let Err(reason) = replica.check_history(append.vote, append.ids()) {
            replica.stop_as_diverged(reason).await;
            return None;
        }
        Some((append.into(), (receive, weak)))
    });
    let mut answers = pin!(replica.raft.stream_append(appends));
    while let Some(answer) = answers.next().await {
        let answer = Appended::from(answer.map_err(|_| LinkError::Stopped)?);
        // Raft has learnt who leads. With no answer, that leader never takes this node for an heir.
        if replica.leaving.has_begun() {
            return Err(LinkError::NotNow);
        }
        send.frame(&answer).await?;
    }
    Ok(())
}

async fn take_snapshot(replica: &Replica, vote: Vote, mut stream: Stream) -> Result<(), LinkError> {
    if !vote.won || !vote.is_valid_for(replica.me) {
        return Err(LinkError::Invalid);
    }
    let _one_at_a_time = replica
        .receiving
        .try_lock()
        .map_err(|_| LinkError::NotNow)?;
    stream.send.frame(&()).await?;
    let mut assembly = Assembly::new(&replica.state);
    let position = loop {
        let chunk = timeout(SNAPSHOT_STEP_TIMEOUT, stream.receive.frame()).await??;
        let added = assembly.add(chunk).await.inspect_err(|error| {
            if let LinkError::Database(error) = error {
                replica.stop.fail(error.to_string());
            }
        });
        if let Some(position) = added? {
            break position;
        }
    };
    // A deposed sender may have read its table after applying its successor's entries.
    let is_senders = |last: LogId| last.is_valid() && last.term <= vote.term;
    if !position.last.is_some_and(is_senders)
        || position.membership_id > position.last
        || !position.membership.is_valid()
    {
        return Err(LinkError::Invalid);
    }
    if let Err(reason) = replica.check_history(vote, position.last.into_iter()) {
        replica.stop_as_diverged(reason).await;
        return Err(LinkError::Stopped);
    }
    let snapshot = openraft::Snapshot {
        meta: (&position).into(),
        snapshot: SnapshotData::Received(assembly.staged, position),
    };
    let installed = replica.raft.install_full_snapshot(vote.into(), snapshot);
    let mine = Vote::from(installed.await.map_err(|_| LinkError::Stopped)?.vote);
    // The sender takes any answer but a greater vote to mean that the snapshot is installed.
    if mine.term <= vote.term && mine != vote {
        return Err(LinkError::Invalid);
    }
    Ok(stream.send.frame(&mine).await?)
}
