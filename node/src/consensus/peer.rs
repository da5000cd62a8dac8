//! The sending side: how a replica reaches another.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use openraft::RaftNetworkFactory;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use rdfs_common::ids::{DiskId, GroupId};
use rdfs_common::transport::{Lane, Stream, Transport};
use rdfs_common::wire::Request;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::campaign::{Leaving, Postponement};
use super::contact::Contact;
use super::error::LinkError;
use super::pipeline::Pipeline;
use super::records::Vote;
use super::retention::Retention;
use super::snapshot::{Chunk, Chunks, SnapshotData};
use super::stop::Stop;
use super::timing::{ANSWER_TIMEOUT, SNAPSHOT_STEP_TIMEOUT, SYNCED_ANSWER_TIMEOUT, VOTE_RETRY};
use super::types::{RaftVote, Types};
use super::wire::{Append, Ballot, Hello, Purpose};
use super::{Addresses, Gate};

type Sent<T> = Result<T, RPCError<Types>>;

#[derive(Clone)]
pub struct Dialer {
    pub transport: Transport,
    pub addresses: Addresses,
    pub gate: Gate,
}

impl Dialer {
    pub async fn open(
        &self,
        to: DiskId,
        group: GroupId,
        lane: Lane,
        purpose: Purpose,
    ) -> Result<Stream, LinkError> {
        let address = (self.addresses)(to).ok_or(LinkError::NoAddress(to))?;
        if !(self.gate)(to) {
            return Err(LinkError::NotNow);
        }
        let opening = async {
            let mut stream = self
                .transport
                .open_for(&address, lane, purpose.version())
                .await?;
            let request = stream.send.encode(&Request::Raft)?;
            let hello = stream.send.encode(&Hello { to, group, purpose })?;
            stream.send.all(&mut [request, hello]).await?;
            Ok(stream)
        };
        timeout(ANSWER_TIMEOUT, opening).await?
    }
}

/// What all of one replica's peers share.
#[derive(Clone)]
pub struct Peers {
    pub dialer: Dialer,
    pub group: GroupId,
    pub contact: Arc<Contact>,
    pub retention: Arc<Retention>,
    pub postponement: Arc<Postponement>,
    pub leaving: Leaving,
    pub stop: Stop,
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, target: u64, (): &()) -> Peer {
        Peer {
            shared: self.clone(),
            disk: DiskId(target),
            pipeline: None,
        }
    }
}

pub struct Peer {
    shared: Peers,
    disk: DiskId,
    pipeline: Option<Pipeline>,
}

impl Peer {
    async fn open(&self, lane: Lane, purpose: Purpose) -> Result<Stream, LinkError> {
        let Peers { dialer, group, .. } = &self.shared;
        dialer.open(self.disk, *group, lane, purpose).await
    }

    /// Asks until there is an answer or the time is up. At a group's founding the first refusal
    /// is what makes the other voters open it.
    async fn ask<A: DeserializeOwned>(&self, purpose: Purpose, option: &RPCOption) -> Sent<A> {
        let deadline = Instant::now() + option.soft_ttl();
        loop {
            let answer = async {
                let mut stream = self.open(Lane::Control, purpose).await?;
                stream.send.finish();
                Ok(timeout(SYNCED_ANSWER_TIMEOUT, stream.receive.frame()).await??)
            };
            match answer.await {
                Ok(answer) => return Ok(answer),
                Err(error) if Instant::now() >= deadline => return Err(unreachable(error).into()),
                Err(_) => {}
            }
            sleep(VOTE_RETRY).await;
        }
    }

    async fn send_snapshot(&self, vote: Vote, data: SnapshotData) -> Result<Vote, LinkError> {
        let SnapshotData::Stored(state) = data else {
            return Err(LinkError::Invalid);
        };
        let mut stream = self.open(Lane::Bulk, Purpose::Snapshot(vote)).await?;
        timeout(ANSWER_TIMEOUT, stream.receive.frame::<()>()).await??;
        tracing::info!(group = %self.shared.group, to = %self.disk, "sending a snapshot");
        let _hold = self.shared.retention.hold();
        let mut chunks = Chunks::of(state);
        loop {
            let chunk = chunks.next().await.inspect_err(|error| {
                // A leader that cannot read its table must make way for one that can.
                if error.is_corruption() {
                    self.shared.stop.fail(error.to_string());
                }
            })?;
            timeout(SNAPSHOT_STEP_TIMEOUT, stream.send.frame(&chunk)).await??;
            if matches!(chunk, Chunk::End(..)) {
                return Ok(timeout(SNAPSHOT_STEP_TIMEOUT, stream.receive.frame()).await??);
            }
        }
    }
}

fn unreachable(error: LinkError) -> Unreachable<Types> {
    Unreachable::new(&error)
}

impl NetStreamAppend<Types> for Peer {
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Sent<BoxStream<'s, Sent<AppendResult<Types>>>>>
    where
        S: futures_util::Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let mut appends = requests.map(Append::from).boxed();
        Box::pin(async move {
            // A follower that is down is not dialled until there is something to send it.
            let Some(first) = appends.next().await else {
                return Ok(stream::empty().boxed());
            };
            let (term, follower, contact) = (first.vote.term, self.disk, &self.shared.contact);
            let failed = move |error| {
                contact.failed(term, follower);
                RPCError::from(unreachable(error))
            };
            let pipeline = match self.pipeline.take().filter(Pipeline::is_reusable) {
                Some(pipeline) => pipeline,
                None => {
                    let opened = self.open(Lane::Control, Purpose::Appends).await;
                    Pipeline::new(opened.map_err(failed)?, follower)
                }
            };
            let pipeline = self.pipeline.insert(pipeline);
            let answers = pipeline.run(first, appends, contact);
            Ok(answers.map_err(failed).map_ok(Into::into).boxed())
        })
    }
}

impl NetVote<Types> for Peer {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        let ballot: Ballot = self.ask(Purpose::Vote(request.into()), &option).await?;
        Ok(ballot.into())
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        if self.shared.leaving.has_begun() || self.shared.postponement.is_in_force() {
            return Err(unreachable(LinkError::NotNow).into());
        }
        let ballot: Ballot = self.ask(Purpose::PreVote(request.into()), &option).await?;
        Ok(ballot.into())
    }
}

impl NetTransferLeader<Types> for Peer {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Sent<TransferLeaderResponse<Types>> {
        let vote = Vote::from(*request.from_leader());
        self.shared.contact.hand_over(vote.term);
        let purpose = Purpose::Transfer {
            vote,
            heir: DiskId(*request.to_node_id()),
            last: request.last_log_id().map(|&id| id.into()),
        };
        match self.ask(purpose, &option).await? {
            true => Ok(Ok(())),
            false => Err(unreachable(LinkError::NotNow).into()),
        }
    }
}

impl NetSnapshot<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: RaftVote,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            theirs = self.send_snapshot(vote.into(), snapshot.snapshot) => {
                Ok(SnapshotResponse::new(theirs.map_err(unreachable)?.into()))
            }
        }
    }
}

impl NetBackoff<Types> for Peer {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}
