//! Calls between two nodes that cannot reach each other go through a third. Without that, one
//! broken link would stop every operation that spans their shards, though both shards serve.

use rdfs_common::address::Address;
use rdfs_common::ids::NodeId;
use rdfs_common::transport::{Stream, TransportError};

use super::peer_wire::PeerRequest;
use crate::node::Node;

impl Node {
    /// If the node at `address` is down to us but not to another: its id, and that other's address.
    pub(super) fn detour(&self, address: &Address) -> Option<(NodeId, Address)> {
        let map = self.router.map();
        let target = map.present_nodes().find(|node| node.address == *address)?;
        if !self.peers.is_down(target.id) {
            return None;
        }
        let relays = map.present_nodes().filter(|node| {
            let report = self.peers.report(node.id);
            node.id != self.disk.node()
                && report.is_some_and(|report| report.reachable.contains(&target.disk))
        });
        let relay = fastrand::choice(relays.collect::<Vec<_>>())?;
        Some((target.id, relay.address.clone()))
    }

    /// Passes the stream's next request on, and its reply back. A caller that gets no whole reply
    /// asks again.
    pub(super) async fn relay(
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
