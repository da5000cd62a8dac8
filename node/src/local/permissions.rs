//! Which requests each role may make.

use rdfs_common::identity::Role;
use rdfs_common::wire::{NodeRequest, Operation, Order, Request, ShardRequest};

pub fn may_ask(role: Role, request: &Request) -> bool {
    let is_mount = matches!(role, Role::Mount | Role::ReadOnlyMount);
    // An admin restores and clones files as a mount would.
    let (may_read, may_write) = (
        role != Role::Node,
        matches!(role, Role::Mount | Role::Admin),
    );
    match request {
        Request::Node(
            NodeRequest::CheckDatabase(_)
            | NodeRequest::Sweep(_)
            | NodeRequest::GetReplicas(_)
            | NodeRequest::Recover(_),
        ) => role == Role::Admin,
        Request::Node(NodeRequest::GetFacts(_)) => matches!(role, Role::Admin | Role::Node),
        Request::Node(_) | Request::GetBlocks | Request::Admin => true,
        Request::Raft | Request::Peer | Request::PutLabelledBlocks => role == Role::Node,
        Request::Map(_) => role == Role::Admin,
        Request::PutBlocks => matches!(role, Role::Node | Role::Mount),
        Request::InSnapshot(_, _, request) => request.reads_files(),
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
            | ShardRequest::ListSnapshots(_)
            | ShardRequest::FindInSnapshots(_)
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
            | ShardRequest::DoubtCopy(_) => may_read,
            ShardRequest::PlaceBlock(_) => role == Role::Mount,
            ShardRequest::FoldTree(_) => may_write,
            ShardRequest::ReserveNumbers(_) => role != Role::ReadOnlyMount,
            ShardRequest::Batch(batch) => {
                let is_lock = |order: &Order| matches!(order.operation, Operation::SetLock { .. });
                may_write || is_mount && batch.operations.iter().all(is_lock)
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
            | ShardRequest::CreateSnapshot(_)
            | ShardRequest::DeleteSnapshot(_)
            | ShardRequest::RenameSnapshot(_)
            | ShardRequest::GetSnapshotSpace(_)
            | ShardRequest::ReadChanges(_)
            | ShardRequest::FindNames(_)
            | ShardRequest::AuditSharing(_)
            | ShardRequest::ListTrash(_)
            | ShardRequest::ReviveFiles(_)
            | ShardRequest::PurgeTrash(_)
            | ShardRequest::Reconcile(_) => role == Role::Admin,
            ShardRequest::GetShardReport(_)
            | ShardRequest::WeighHeat(_)
            | ShardRequest::CloseInterval(_) => !is_mount,
        },
    }
}
