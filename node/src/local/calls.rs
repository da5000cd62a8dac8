//! Makes the requests that only nodes make.
//!
//! Calls between two nodes that cannot reach each other go through a third. Without that, one
//! broken link would stop every operation that spans their shards, though both shards serve.

use std::sync::Arc;

use rdfs_common::address::Address;
use rdfs_common::ids::{GroupId, NodeId, ShardId};
use rdfs_common::router::Router;
use rdfs_common::transport::{Lane, Stream, TransportError};
use rdfs_common::wire::{Call, Refusal, Request};
use serde::de::DeserializeOwned;

use super::peers::Peers;
use crate::peer_wire::{PeerRequest, ToMap, ToNode, ToShard};

pub struct Calls {
    me: NodeId,
    router: Router,
    peers: Arc<Peers>,
}

impl Calls {
    pub fn new(me: NodeId, router: Router, peers: Arc<Peers>) -> Self {
        Self { me, router, peers }
    }

    async fn send_to_peer(
        &self,
        address: &Address,
        frames: &[&PeerRequest],
    ) -> Result<Stream, TransportError> {
        let version = frames.iter().map(|frame| frame.version()).fold(1, u32::max);
        let transport = self.router.transport();
        let mut stream = transport.open_for(address, Lane::Control, version).await?;
        stream.send.frame(&Request::Peer).await?;
        for frame in frames {
            stream.send.frame(frame).await?;
        }
        stream.send.finish();
        Ok(stream)
    }

    async fn call<R: DeserializeOwned>(
        &self,
        address: &Address,
        frames: &[&PeerRequest],
    ) -> Result<Result<R, Refusal>, TransportError> {
        let mut stream = self.send_to_peer(address, frames).await?;
        stream.receive.frame().await
    }

    /// One try, for a caller that cares how it failed.
    pub async fn call_peer<C: Call<ToNode>>(
        &self,
        address: &Address,
        call: C,
    ) -> Result<Result<C::Reply, Refusal>, TransportError> {
        self.call(address, &[&PeerRequest::Node(call.into())]).await
    }

    /// One try.
    pub async fn ask_peer<C: Call<ToNode>>(
        &self,
        address: &Address,
        call: C,
    ) -> Result<C::Reply, Refusal> {
        self.call_peer(address, call).await.map_err(|error| {
            tracing::debug!(%error, "a peer did not answer");
            if error.is_permanent() {
                Refusal::Rejected(error.to_string())
            } else {
                Refusal::NotReady
            }
        })?
    }

    /// One try. `None` if the peer's release does not know the call.
    pub async fn ask_peer_unless_old<C: Call<ToNode>>(
        &self,
        address: &Address,
        call: C,
    ) -> Result<Option<C::Reply>, Refusal> {
        match self.call_peer(address, call).await {
            Ok(answer) => answer.map(Some),
            Err(TransportError::RequestTooNew { .. }) => Ok(None),
            Err(_) => Err(Refusal::NotReady),
        }
    }

    /// Tries until the shard's leader answers.
    pub async fn ask_shard<C: Call<ToShard>>(
        &self,
        shard: ShardId,
        call: C,
    ) -> Result<C::Reply, Refusal> {
        self.ask_leader(
            GroupId::Shard(shard),
            &PeerRequest::Shard(shard, call.into()),
        )
        .await
    }

    /// Tries until the map's leader answers.
    pub async fn ask_map<C: Call<ToMap>>(&self, call: C) -> Result<C::Reply, Refusal> {
        self.ask_leader(GroupId::Map, &PeerRequest::Map(call.into()))
            .await
    }

    async fn ask_leader<R: DeserializeOwned>(
        &self,
        group: GroupId,
        request: &PeerRequest,
    ) -> Result<R, Refusal> {
        self.router
            .ask_leader(group, |address| async move {
                match self.detour(&address) {
                    Some((to, relay)) => {
                        self.call(&relay, &[&PeerRequest::Relay(to), request]).await
                    }
                    None => self.call(&address, &[request]).await,
                }
            })
            .await
    }

    /// If the node at `address` is down to us but not to another: its id, and that other's address.
    fn detour(&self, address: &Address) -> Option<(NodeId, Address)> {
        let map = self.router.map();
        let target = map.present_nodes().find(|node| node.address == *address)?;
        if !self.peers.is_down(target.id) {
            return None;
        }
        let relays = map.present_nodes().filter(|node| {
            let report = self.peers.report(node.id);
            node.id != self.me
                && report.is_some_and(|report| report.reachable.contains(&target.disk))
        });
        let relay = fastrand::choice(relays.collect::<Vec<_>>())?;
        Some((target.id, relay.address.clone()))
    }

    /// Passes the stream's next request on, and its reply back. A caller that gets no whole reply
    /// asks again.
    pub async fn relay(
        &self,
        to: NodeId,
        Stream {
            mut send,
            mut receive,
        }: Stream,
    ) {
        let map = self.router.map();
        let Some(target) = map.node(to) else { return };
        let unheard = send.unheard();
        let pass = async {
            let request: PeerRequest = receive.frame().await?;
            let mut onward = self.send_to_peer(&target.address, &[&request]).await?;
            while let Some(bytes) = onward.receive.chunk(usize::MAX).await? {
                send.bytes(bytes).await?;
            }
            Ok::<(), TransportError>(())
        };
        tokio::select! {
            () = unheard => {}
            result = pass => {
                if let Err(error) = result {
                    tracing::debug!(%error, "a call was not relayed");
                }
            }
        }
    }
}
