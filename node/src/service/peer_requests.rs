//! Hands each request that only nodes make to its handler.

use rdfs_common::transport::Stream;
use tokio::time::timeout;

use super::dispatch::{PEER_PATIENCE, answer, as_leader};
use super::peer_wire::{PeerRequest, ReplaceDisk, ToMap, ToNode, ToShard};
use crate::node::Node;
use crate::policy::map::replace_disk;

impl Node {
    pub(super) async fn serve_peer(&self, mut stream: Stream) {
        let Ok(Ok(request)) = timeout(PEER_PATIENCE, stream.receive.frame()).await else {
            return;
        };
        match request {
            PeerRequest::Node(ToNode::Ping(call)) => {
                answer(stream, call, |ping| self.pong(ping)).await
            }
            PeerRequest::Node(ToNode::DropCopies(call)) => {
                answer(stream, call, |call| self.drop_copies(call)).await
            }
            PeerRequest::Node(ToNode::CheckCopies(call)) => {
                answer(stream, call, |call| self.check_copies(call)).await
            }
            PeerRequest::Node(ToNode::SendCopies(call)) => {
                answer(stream, call, |call| self.send_copies(call)).await
            }
            PeerRequest::Node(ToNode::GoToSleep(call)) => {
                answer(stream, call, |call| self.go_to_sleep(call)).await
            }
            PeerRequest::Node(ToNode::NoteProgress(call)) => {
                answer(stream, call, |call| self.admission.note(self, call)).await
            }
            PeerRequest::Map(ToMap::ReplaceDisk(call)) => {
                let replace = |ReplaceDisk { old, new }| {
                    self.edit_map(move |map| replace_disk(map, old, new))
                };
                answer(stream, call, replace).await;
            }
            PeerRequest::Relay(to) => self.relay(to, stream).await,
            PeerRequest::Probe => self.answer_probe(stream).await,
            PeerRequest::Shard(shard, request) => {
                as_leader!(self, shard, stream, request: ToShard, |tenure, call| {
                    Prepare => tenure.prepare(call).await,
                    Finish => tenure.finish(call).await,
                    GetParent => tenure.parent(call).await,
                    TakeCensus => tenure.take_census(call).await,
                    Quotas => tenure.fill_quotas(call).await,
                    FindStrays => tenure.find_strays(call).await,
                    KnowsTransaction => tenure.knows_transaction(call).await,
                    Reductions => tenure.reduce(call).await,
                })
            }
        }
    }
}
