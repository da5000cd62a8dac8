//! Checks who may ask what, and hands each request to its handler.

use std::sync::Arc;

use futures_util::FutureExt;
use rdfs_common::identity::{Identity, Peer, Role};
use rdfs_common::ids::GroupId;
use rdfs_common::transport::Stream;
use rdfs_common::wire::admin::{AdminRequest, CompareReplicas, MendShard};
use rdfs_common::wire::{
    GetLeader, MapRequest, NodeRequest, Refusal, Request, SetPartition, SetSetting, ShardRequest,
};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::admin::backup::save_shard;
use crate::admin::facts::gather;
use crate::admin::fsck::fix;
use crate::admin::recovery::{Recovery, recover_map};
use crate::admin::report::Reporter;
use crate::cluster::credentials::{enrol, revoke};
use crate::cluster::leader::MapLeader;
use crate::cluster::members::{drain_node, remove_node};
use crate::cluster::shifting::set_gear;
use crate::cluster::upgrade::{finish_upgrade, follow_level};
use crate::consensus::Consensus;
use crate::local::admission::Admission;
use crate::local::comparing::compare_afresh;
use crate::local::context::Local;
use crate::local::copies::{check_copies, read_labels, send_copies};
use crate::local::database_scrub::DatabaseScrub;
use crate::local::drops::Drops;
use crate::local::gossip::Gossip;
use crate::local::metrics::Metrics;
use crate::local::permissions::may_ask;
use crate::local::power::sleeping::Sleeper;
use crate::local::probes::answer_probe;
use crate::local::reply::{FRAME_PATIENCE, PEER_PATIENCE, answer, send};
use crate::local::sweep::Sweeper;
use crate::local::usage::UsageCache;
use crate::peer_wire::{PeerRequest, ReplaceDisk, ToMap, ToNode};
use crate::policy::map::{replace_disk, set_partition, set_setting};
use crate::policy::{gears, members};
use crate::shard::running::Shards;

/// The components that serve requests.
pub struct Dispatcher {
    pub local: Arc<Local>,
    pub identity: Identity,
    pub consensus: Consensus,
    pub wanted_replicas: mpsc::Sender<GroupId>,
    pub admission: Arc<Admission>,
    pub gossip: Arc<Gossip>,
    pub sleeper: Arc<Sleeper>,
    pub sweeper: Arc<Sweeper>,
    pub drops: Drops,
    pub database_scrub: Arc<DatabaseScrub>,
    pub metrics: Arc<Metrics>,
    pub usage: UsageCache,
    pub shards: Arc<Shards>,
    pub map_leader: Arc<MapLeader>,
    pub reporter: Arc<Reporter>,
    pub recovery: Recovery,
}

impl Dispatcher {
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
                self.local.throttle().note_foreground();
            }
        };
        match &request {
            Request::PutBlocks => note_foreground(),
            Request::Shard(_, ShardRequest::Batch(batch)) => {
                self.local.load().note_requests(batch.operations.len())
            }
            Request::Shard(_, ShardRequest::Heartbeat(_) | ShardRequest::TestLock(_)) => {}
            Request::Shard(..) | Request::InSnapshot(..)
                if matches!(peer.role, Role::Mount | Role::ReadOnlyMount) =>
            {
                self.local.load().note_requests(1)
            }
            _ => {}
        }
        let _observed = self.metrics.observe(&peer, &request, &stream);
        // Boxed, so that a small request does not pay for the largest handler's state.
        match request {
            Request::Node(request) => Box::pin(self.serve_node(&peer, request, stream)).await,
            Request::Map(request) => Box::pin(self.serve_map(request, stream)).await,
            Request::Shard(shard, request) => match self.shards.led(shard).await {
                Ok(service) => Box::pin(service.serve(&peer, None, request, stream)).await,
                Err(refusal) => send::<()>(stream, Err(refusal)).await,
            },
            Request::InSnapshot(shard, id, request) => match self.shards.led(shard).await {
                Ok(service) => Box::pin(service.serve(&peer, Some(id), request, stream)).await,
                Err(refusal) => send::<()>(stream, Err(refusal)).await,
            },
            Request::PutBlocks | Request::PutLabelledBlocks => {
                let has_labels = matches!(request, Request::PutLabelledBlocks);
                Box::pin(self.local.blocks().serve_put(&peer, has_labels, stream)).await
            }
            Request::GetBlocks => {
                Box::pin(
                    self.local
                        .blocks()
                        .serve_get(&peer, stream, note_foreground),
                )
                .await
            }
            Request::Raft => {
                Box::pin(self.consensus.serve(stream, |group| {
                    // If the channel is full, the group's leader will ask again.
                    let _ = self.wanted_replicas.try_send(group);
                }))
                .await
            }
            Request::Peer => Box::pin(self.serve_peer(stream)).await,
            Request::Admin => Box::pin(self.serve_admin(&peer, stream)).await,
        }
    }

    async fn serve_map(&self, request: MapRequest, stream: Stream) {
        match request {
            MapRequest::SetSetting(call) => {
                let set = |call: SetSetting| {
                    self.map_leader
                        .edit_map(move |map| set_setting(map, &call.key, &call.value))
                };
                answer(stream, call, set).await;
            }
            MapRequest::AddNode(call) => {
                answer(stream, call, |new| {
                    self.map_leader.edit_map(move |map| members::add(map, &new))
                })
                .await
            }
            MapRequest::DrainNode(call) => {
                answer(stream, call, |call| drain_node(&self.map_leader, call)).await
            }
            MapRequest::RemoveNode(call) => {
                answer(stream, call, |call| remove_node(&self.map_leader, call)).await
            }
            MapRequest::RecoverMap(call) => {
                answer(stream, call, |call| recover_map(&self.map_leader, call)).await
            }
            MapRequest::FinishUpgrade(call) => {
                answer(stream, call, |call| finish_upgrade(&self.map_leader, call)).await
            }
            MapRequest::SetGear(call) => {
                answer(stream, call, |call| set_gear(&self.map_leader, call)).await
            }
            MapRequest::AssignGear(call) => {
                answer(stream, call, |call| {
                    self.map_leader
                        .edit_map(move |map| gears::assign(map, &call))
                })
                .await
            }
            MapRequest::SetPartition(call) => {
                answer(stream, call, |SetPartition(row)| {
                    self.map_leader
                        .edit_map(move |map| set_partition(map, row.clone()))
                })
                .await;
            }
        }
    }

    async fn serve_node(&self, peer: &Peer, request: NodeRequest, stream: Stream) {
        match request {
            NodeRequest::GetMap(call) => {
                let map = self.local.map();
                let founded = (map.version > 0).then(|| (*map).clone());
                answer(stream, call, |_| async { founded.ok_or(Refusal::NotReady) }).await;
            }
            NodeRequest::GetNodeReport(call) => {
                let mut report = self.reporter.report();
                report.metrics.details = self.metrics.details_for(peer);
                answer(stream, call, |_| async { Ok(report) }).await
            }
            NodeRequest::GetFacts(call) => {
                answer(stream, call, |call| gather(&self.reporter, call).map(Ok)).await
            }
            NodeRequest::GetUsage(call) => {
                answer(stream, call, |_| self.usage.usage(&self.local)).await
            }
            NodeRequest::CheckDatabase(call) => {
                answer(stream, call, |call| {
                    self.database_scrub.check_database(call)
                })
                .await
            }
            NodeRequest::Sweep(call) => {
                answer(stream, call, |_| self.sweeper.sweep().map(Ok)).await
            }
            NodeRequest::GetReplicas(call) => {
                answer(stream, call, |_| async { self.recovery.replica_reports() }).await
            }
            NodeRequest::Recover(call) => {
                answer(stream, call, |order| self.recovery.recover(order)).await
            }
            NodeRequest::GetLeader(call) => {
                answer(stream, call, |GetLeader(group)| async move {
                    Ok(self.local.replicas().leader_of(group))
                })
                .await;
            }
        }
    }

    async fn serve_peer(&self, mut stream: Stream) {
        let Ok(Ok(request)) = timeout(PEER_PATIENCE, stream.receive.frame()).await else {
            return;
        };
        match request {
            PeerRequest::Node(ToNode::Ping(call)) => {
                answer(stream, call, |ping| self.gossip.pong(ping)).await
            }
            PeerRequest::Node(ToNode::DropCopies(call)) => {
                answer(stream, call, |call| self.drops.obey_undated(call)).await
            }
            PeerRequest::Node(ToNode::DatedDrop(call)) => {
                answer(stream, call, |call| self.drops.obey(call)).await
            }
            PeerRequest::Node(ToNode::CancelDrops(call)) => {
                answer(stream, call, |call| self.drops.cancel(call)).await
            }
            PeerRequest::Node(ToNode::CheckCopies(call)) => {
                answer(stream, call, |call| check_copies(&self.local, call)).await
            }
            PeerRequest::Node(ToNode::ReadLabels(call)) => {
                answer(stream, call, |call| read_labels(&self.local, call)).await
            }
            PeerRequest::Node(ToNode::SendCopies(call)) => {
                answer(stream, call, |call| {
                    send_copies(&self.local, &self.identity, call)
                })
                .await
            }
            PeerRequest::Node(ToNode::GoToSleep(call)) => {
                answer(stream, call, |call| self.sleeper.go_to_sleep(call)).await
            }
            PeerRequest::Node(ToNode::NoteProgress(call)) => {
                answer(stream, call, |call| {
                    self.admission.note(&self.consensus, call)
                })
                .await
            }
            PeerRequest::Map(ToMap::ReplaceDisk(call)) => {
                let replace = |ReplaceDisk { old, new }| {
                    self.map_leader
                        .edit_map(move |map| replace_disk(map, old, new))
                };
                answer(stream, call, replace).await;
            }
            PeerRequest::Map(ToMap::FollowLevel(call)) => {
                answer(stream, call, |call| follow_level(&self.map_leader, call)).await
            }
            PeerRequest::Relay(to) => self.local.calls().relay(to, stream).await,
            PeerRequest::Probe => answer_probe(stream).await,
            PeerRequest::Shard(shard, request) => match self.shards.led(shard).await {
                Ok(service) => service.serve_peer(request, stream).await,
                Err(refusal) => send::<()>(stream, Err(refusal)).await,
            },
        }
    }

    /// Any role gets this far.
    async fn serve_admin(&self, peer: &Peer, mut stream: Stream) {
        let Ok(Ok(request)) = timeout(FRAME_PATIENCE, stream.receive.frame()).await else {
            return;
        };
        let is_enrolment = matches!(request, AdminRequest::Enrol(_));
        if !(peer.role == Role::Admin || peer.role == Role::Node && is_enrolment) {
            return send::<()>(stream, Err(Refusal::Forbidden)).await;
        }
        match request {
            AdminRequest::Enrol(call) => {
                answer(stream, call, |call| enrol(&self.map_leader, call)).await
            }
            AdminRequest::Revoke(call) => {
                answer(stream, call, |call| revoke(&self.map_leader, call, peer)).await
            }
            AdminRequest::SaveShard(call) => save_shard(&self.shards, call, stream).await,
            AdminRequest::StageShard(call) => self.recovery.stage_shard(call, stream).await,
            AdminRequest::CompareReplicas(call) => {
                let compare = |CompareReplicas(groups): CompareReplicas| async move {
                    Ok(compare_afresh(&self.local, &groups).await)
                };
                answer(stream, call, compare).await
            }
            AdminRequest::MendShard(call) => {
                let mend = |MendShard(mend): MendShard| async move {
                    let service = self.shards.led(mend.shard()).await?;
                    (service.leader().during(fix(service.transactions(), mend))).await
                };
                answer(stream, call, mend).await
            }
        }
    }
}
