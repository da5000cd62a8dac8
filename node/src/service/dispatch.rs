//! Checks who may ask what, and hands each request to its handler.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rdfs_common::identity::{Peer, Role};
use rdfs_common::ids::ShardId;
use rdfs_common::transport::Stream;
use rdfs_common::wire::{
    Call, MapRequest, NodeRequest, Operation, Order, Refusal, Request, SetPartition, SetSetting,
    ShardRequest,
};
use serde::Serialize;
use tokio::time::timeout;

use super::owners::caller_of;
use super::tenure::Tenure;
use crate::node::Node;
use crate::policy::map::{set_partition, set_setting};
use crate::policy::{gears, members};

/// How long a peer may take to send the rest of a request, or to take its reply.
pub(super) const PEER_PATIENCE: Duration = Duration::from_secs(30);

fn may_ask(role: Role, request: &Request) -> bool {
    let is_mount = matches!(role, Role::Mount | Role::ReadOnlyMount);
    match request {
        Request::Node(
            NodeRequest::CheckDatabase(_)
            | NodeRequest::Sweep(_)
            | NodeRequest::GetReplicas(_)
            | NodeRequest::Recover(_),
        ) => role == Role::Admin,
        Request::Node(NodeRequest::GetFacts(_)) => matches!(role, Role::Admin | Role::Node),
        Request::Node(_) | Request::GetBlocks | Request::Custody => true,
        Request::Raft | Request::Peer => role == Role::Node,
        Request::Map(_) => role == Role::Admin,
        Request::PutBlocks => matches!(role, Role::Node | Role::Mount),
        Request::Shard(_, request) => match request {
            ShardRequest::GetAttr(_)
            | ShardRequest::Lookup(_)
            | ShardRequest::ReadDirectory(_)
            | ShardRequest::ReadExtents(_)
            | ShardRequest::ReadLink(_)
            | ShardRequest::GetXattr(_)
            | ShardRequest::GetTiering(_)
            | ShardRequest::ReadPath(_)
            | ShardRequest::ReadPart(_)
            | ShardRequest::ReadRange(_)
            | ShardRequest::ListXattrs(_) => true,
            ShardRequest::OpenSession(_)
            | ShardRequest::CloseSession(_)
            | ShardRequest::Attach(_)
            | ShardRequest::Heartbeat(_)
            | ShardRequest::GiveBack(_)
            | ShardRequest::ReadSmallFiles(_)
            | ShardRequest::ReadSmallDirectories(_)
            | ShardRequest::ReadNames(_)
            | ShardRequest::TestLock(_)
            | ShardRequest::DoubtCopy(_) => is_mount,
            ShardRequest::PlaceBlock(_) | ShardRequest::FoldTree(_) => role == Role::Mount,
            ShardRequest::ReserveNumbers(_) => matches!(role, Role::Mount | Role::Node),
            ShardRequest::Batch(batch) => {
                let is_lock = |order: &Order| matches!(order.operation, Operation::SetLock { .. });
                role == Role::Mount || is_mount && batch.operations.iter().all(is_lock)
            }
            ShardRequest::SetPlacing(_)
            | ShardRequest::CheckBlocks(_)
            | ShardRequest::StartScrub(_)
            | ShardRequest::Audit(_)
            | ShardRequest::ReadGearLog(_)
            | ShardRequest::RecallClaims(_)
            | ShardRequest::SetPolicy(_)
            | ShardRequest::ReadPages(_)
            | ShardRequest::ListSpread(_)
            | ShardRequest::Reconcile(_) => role == Role::Admin,
            ShardRequest::GetShardReport(_)
            | ShardRequest::WeighHeat(_)
            | ShardRequest::CloseInterval(_) => !is_mount,
        },
    }
}

pub(super) async fn send<T: Serialize>(mut stream: Stream, reply: Result<T, Refusal>) {
    // A caller that has gone will ask again.
    if let Ok(Ok(())) = timeout(PEER_PATIENCE, stream.send.frame(&reply)).await {
        stream.send.finish();
    }
}

/// Ties the handler's reply to the type that the caller expects.
pub(super) async fn answer<Family, C: Call<Family>, F>(
    stream: Stream,
    call: C,
    handler: impl FnOnce(C) -> F,
) where
    F: Future<Output = Result<C::Reply, Refusal>>,
{
    send(stream, handler(call).await).await;
}

/// Answers each call of a family with an expression, as the shard's leader.
macro_rules! as_leader {
    ($node:ident, $shard:ident, $stream:ident, $request:ident: $family:ident, |$tenure:ident, $call:ident| {
        $($variant:ident => $handler:expr,)*
    }) => {
        match $request {
            $($family::$variant(call) => {
                answer::<$family, _, _>($stream, call, |$call| async move {
                    let $tenure = $node.tenure($shard).await?;
                    $tenure.during(async { $handler }).await
                })
                .await
            })*
        }
    };
}
pub(super) use as_leader;

impl Node {
    pub async fn dispatch(self: Arc<Self>, peer: Arc<Peer>, request: Request, stream: Stream) {
        if !may_ask(peer.role, &request) {
            tracing::debug!(
                peer = peer.name,
                "refused a request that its role does not allow"
            );
            return send::<()>(stream, Err(Refusal::Forbidden)).await;
        }
        let note_foreground = || {
            if peer.role != Role::Node {
                self.throttle.note_foreground();
            }
        };
        match &request {
            Request::PutBlocks => note_foreground(),
            Request::Shard(_, ShardRequest::Batch(batch)) => {
                self.blocks.load.note_requests(batch.operations.len())
            }
            Request::Shard(_, ShardRequest::Heartbeat(_) | ShardRequest::TestLock(_)) => {}
            Request::Shard(..) if matches!(peer.role, Role::Mount | Role::ReadOnlyMount) => {
                self.blocks.load.note_requests(1)
            }
            _ => {}
        }
        let _observed = self.watch.observe(&peer, &request, &stream);
        // Boxed, so that a small request does not pay for the largest handler's state.
        match request {
            Request::Node(request) => Box::pin(self.serve_node(&peer, request, stream)).await,
            Request::Map(request) => Box::pin(self.serve_map(request, stream)).await,
            Request::Shard(shard, request) => {
                Box::pin(self.serve_shard(&peer, shard, request, stream)).await
            }
            Request::PutBlocks => {
                Box::pin(self.blocks.serve_put(&peer, stream)).await;
                self.unswept.store(true, Ordering::Relaxed);
            }
            Request::GetBlocks => {
                Box::pin(self.blocks.serve_get(&peer, stream, note_foreground)).await
            }
            Request::Raft => {
                Box::pin(
                    self.consensus
                        .serve(stream, |group| self.want_replica(group)),
                )
                .await
            }
            Request::Peer => Box::pin(self.serve_peer(stream)).await,
            Request::Custody => Box::pin(self.serve_custody(&peer, stream)).await,
        }
    }

    async fn serve_map(&self, request: MapRequest, stream: Stream) {
        match request {
            MapRequest::SetSetting(call) => {
                let set = |call: SetSetting| {
                    self.edit_map(move |map| set_setting(map, &call.key, &call.value))
                };
                answer(stream, call, set).await;
            }
            MapRequest::AddNode(call) => {
                answer(stream, call, |new| {
                    self.edit_map(move |map| members::add(map, &new))
                })
                .await
            }
            MapRequest::DrainNode(call) => answer(stream, call, |call| self.drain_node(call)).await,
            MapRequest::RemoveNode(call) => {
                answer(stream, call, |call| self.remove_node(call)).await
            }
            MapRequest::RecoverMap(call) => {
                answer(stream, call, |call| self.recover_map(call)).await
            }
            MapRequest::SetGear(call) => answer(stream, call, |call| self.set_gear(call)).await,
            MapRequest::AssignGear(call) => {
                answer(stream, call, |call| {
                    self.edit_map(move |map| gears::assign(map, &call))
                })
                .await
            }
            MapRequest::SetPartition(call) => {
                answer(stream, call, |SetPartition(row)| {
                    self.edit_map(move |map| set_partition(map, row.clone()))
                })
                .await;
            }
        }
    }

    async fn serve_shard(
        &self,
        peer: &Peer,
        shard: ShardId,
        request: ShardRequest,
        stream: Stream,
    ) {
        if let Some(caller) = caller_of(&request) {
            let check = |tenure: Arc<Tenure>| tenure.owners.check(&tenure, peer, caller);
            if let Err(refusal) = self.tenure(shard).await.and_then(check) {
                return send::<()>(stream, Err(refusal)).await;
            }
        }
        as_leader!(self, shard, stream, request: ShardRequest, |tenure, call| {
            OpenSession => tenure.open_session(peer, call).await,
            CloseSession => tenure.close_session(call).await,
            Attach => tenure.attach(call).await,
            Heartbeat => tenure.heartbeat(call).await,
            GiveBack => tenure.give_back(call),
            GetAttr => tenure.get_attr(call).await,
            Lookup => tenure.lookup(call).await,
            ReadDirectory => tenure.read_directory(call).await,
            ReadExtents => tenure.read_extents(call).await,
            ReadLink => tenure.read_link(call).await,
            GetXattr => tenure.get_xattr(call).await,
            ListXattrs => tenure.list_xattrs(call).await,
            TestLock => tenure.test_lock(call).await,
            PlaceBlock => tenure.place_block(call).await,
            Batch => tenure.batch(call).await,
            SetPlacing => tenure.set_placing(call).await,
            GetShardReport => tenure.report(call).await,
            DoubtCopy => tenure.doubt_copy(call).await,
            CheckBlocks => tenure.check_blocks(call).await,
            StartScrub => tenure.start_scrub(call).await,
            Audit => tenure.audit(call).await,
            ReadGearLog => tenure.read_gear_log(call).await,
            Reconcile => tenure.reconcile(call).await,
            SetPolicy => tenure.set_policy(call).await,
            GetTiering => tenure.get_tiering(call).await,
            WeighHeat => tenure.weigh_heat(call).await,
            CloseInterval => tenure.close_interval(call).await,
            ReserveNumbers => tenure.reserve_numbers(call).await,
            RecallClaims => tenure.recall_claims(call).await,
            ReadSmallFiles => tenure.read_small_files(call).await,
            ReadPath => tenure.read_path(call).await,
            ReadPart => tenure.read_part(call).await,
            ReadRange => tenure.read_range(call).await,
            FoldTree => tenure.fold_tree(call).await,
            ReadPages => tenure.read_pages(call).await,
            ListSpread => tenure.list_spread(call).await,
            ReadSmallDirectories => tenure.read_small_directories(call).await,
            ReadNames => tenure.read_names(call).await,
        });
    }
}
