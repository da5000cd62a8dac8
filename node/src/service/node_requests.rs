//! Hands each request that is about this node to its handler.

use std::sync::Arc;

use futures_util::FutureExt;
use rdfs_common::identity::Peer;
use rdfs_common::transport::Stream;
use rdfs_common::wire::{GetLeader, NodeRequest, Refusal};

use super::dispatch::answer;
use super::facts;
use crate::node::Node;

impl Node {
    pub(super) async fn serve_node(
        self: &Arc<Self>,
        peer: &Peer,
        request: NodeRequest,
        stream: Stream,
    ) {
        match request {
            NodeRequest::GetMap(call) => {
                let map = self.router.map();
                let founded = (map.version > 0).then(|| (*map).clone());
                answer(stream, call, |_| async { founded.ok_or(Refusal::NotReady) }).await;
            }
            NodeRequest::GetNodeReport(call) => {
                let mut report = self.report();
                report.vitals.details = self.watch.details_for(peer);
                answer(stream, call, |_| async { Ok(report) }).await
            }
            NodeRequest::GetFacts(call) => {
                answer(stream, call, |call| facts::gather(self, call).map(Ok)).await
            }
            NodeRequest::GetUsage(call) => answer(stream, call, |_| self.usage()).await,
            NodeRequest::CheckDatabase(call) => {
                answer(stream, call, |call| self.check_database(call)).await
            }
            NodeRequest::Sweep(call) => answer(stream, call, |_| self.sweep().map(Ok)).await,
            NodeRequest::GetReplicas(call) => {
                answer(stream, call, |_| async { self.replica_reports() }).await
            }
            NodeRequest::Recover(call) => answer(stream, call, |order| self.recover(order)).await,
            NodeRequest::GetLeader(call) => {
                answer(stream, call, |GetLeader(group)| async move {
                    Ok(self.leader_of(group))
                })
                .await;
            }
        }
    }
}
