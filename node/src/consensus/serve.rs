//! The receiving side: how a replica answers another.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use openraft::raft::TransferLeaderRequest;
use rdfs_common::transport::Stream;
use tokio::time::{Instant, timeout};

use super::error::LinkError;
use super::records::{LogId, Vote};
use super::replica::Replica;
use super::snapshot::{Assembly, SnapshotData};
use super::timing::SNAPSHOT_STEP_TIMEOUT;
use super::wire::{Append, Appended, Ballot, Candidacy, Purpose};

pub async fn serve(
    replica: &Arc<Replica>,
    purpose: Purpose,
    stream: Stream,
) -> Result<(), LinkError> {
    tokio::select! {
        biased;
        () = replica.fate.ended() => Err(LinkError::Stopped),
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
            if !vote.won || !vote.is_valid_for(replica.me) {
                return Err(LinkError::Invalid);
            }
            if heir == replica.me && !replica.floor.is_reached_by(last) {
                return Err(LinkError::NotNow);
            }
            let request = TransferLeaderRequest::new(vote.into(), heir.0, last.map(Into::into));
            let handled = raft.handle_transfer_leader(request).await;
            let is_ready = handled.map_err(|_| LinkError::Stopped)?.is_ok();
            return Ok(stream.send.frame(&is_ready).await?);
        }
        Purpose::Vote(candidacy) => raft.vote(admit(replica, candidacy)?.into()).await,
        Purpose::PreVote(candidacy) => raft.pre_vote(admit(replica, candidacy)?.into()).await,
    };
    let ballot = Ballot::from(ballot.map_err(|_| LinkError::Stopped)?);
    Ok(stream.send.frame(&ballot).await?)
}

/// Applies the reasons not to vote that Raft does not know of.
fn admit(replica: &Replica, candidacy: Candidacy) -> Result<Candidacy, LinkError> {
    if candidacy.vote.won || !candidacy.vote.is_valid_for(replica.me) {
        return Err(LinkError::Invalid);
    }
    let abstains = !candidacy.is_heir && Instant::now() < replica.abstains_until;
    if abstains || !replica.floor.is_reached_by(candidacy.last) {
        return Err(LinkError::NotNow);
    }
    Ok(candidacy)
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
            replica.disown(reason).await;
            return None;
        }
        Some((append.into(), (receive, weak)))
    });
    let mut answers = pin!(replica.raft.stream_append(appends));
    while let Some(answer) = answers.next().await {
        let answer = Appended::from(answer.map_err(|_| LinkError::Stopped)?);
        if !matches!(answer, Appended::Outvoted(_)) {
            replica.pulse.heard_leader();
        }
        send.frame(&answer).await?;
    }
    Ok(())
}

async fn take_snapshot(replica: &Replica, vote: Vote, mut stream: Stream) -> Result<(), LinkError> {
    if !vote.won || !vote.is_valid_for(replica.me) {
        return Err(LinkError::Invalid);
    }
    let _turn = replica
        .receiving
        .try_lock()
        .map_err(|_| LinkError::NotNow)?;
    stream.send.frame(&()).await?;
    let mut assembly = Assembly::new(&replica.state);
    let position = loop {
        let part = timeout(SNAPSHOT_STEP_TIMEOUT, stream.receive.frame()).await??;
        let added = assembly.add(part).await.inspect_err(|error| {
            if let LinkError::Database(error) = error {
                replica.fate.die(error.to_string());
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
        replica.disown(reason).await;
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
