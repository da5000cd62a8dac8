//! Keeps each session to the credential that opened it.
//!
//! From level 2 the shard stores the owners. At level 1 only the leader's memory has them, and a
//! session that a leader inherits goes to the first credential that shows its mount's id. That id is
//! random, and nodes tell it to no other mount.

use std::collections::HashMap;

use parking_lot::Mutex;
use rdfs_common::identity::{Peer, Role};
use rdfs_common::ids::MountId;
use rdfs_common::wire::{Caller, Refusal, ShardRequest};
use tokio::sync::{RwLock, RwLockReadGuard};

use crate::namespace::owners::{self, Owner};
use crate::shard::leader::{OWN_MOUNT, ShardLeader};

#[derive(Default)]
pub struct Owners {
    by_mount: Mutex<HashMap<MountId, Owner>>,
    /// Shared from noting an owner until its mount has a session, so that it is not forgotten.
    opening: RwLock<()>,
}

/// The session that a request is made in.
pub fn caller_of(request: &ShardRequest) -> Option<Caller> {
    match request {
        ShardRequest::CloseSession(call) => Some(call.caller),
        ShardRequest::Attach(call) => Some(call.caller),
        ShardRequest::Heartbeat(call) => Some(call.caller),
        ShardRequest::GiveBack(call) => Some(call.caller),
        ShardRequest::TestLock(call) => Some(call.caller),
        ShardRequest::Batch(call) => Some(call.caller),
        ShardRequest::GetAttr(call) => call.caller,
        ShardRequest::Lookup(call) => call.caller,
        ShardRequest::ReadDirectory(call) => call.caller,
        ShardRequest::ReadExtents(call) => call.caller,
        ShardRequest::ReadLink(call) => call.caller,
        ShardRequest::GetXattr(call) => call.caller,
        ShardRequest::ListXattrs(call) => call.caller,
        ShardRequest::ReadSmallFiles(call) => call.caller,
        ShardRequest::ReadSmallDirectories(call) => call.caller,
        ShardRequest::ReadNames(call) => call.caller,
        ShardRequest::ReadPart(call) => call.caller,
        ShardRequest::ReadRange(call) => call.caller,
        ShardRequest::OpenSession(_)
        | ShardRequest::PlaceBlock(_)
        | ShardRequest::SetPlacing(_)
        | ShardRequest::GetShardReport(_)
        | ShardRequest::DoubtCopy(_)
        | ShardRequest::CheckBlocks(_)
        | ShardRequest::StartScrub(_)
        | ShardRequest::Audit(_)
        | ShardRequest::ReadGearLog(_)
        | ShardRequest::Reconcile(_)
        | ShardRequest::SetPolicy(_)
        | ShardRequest::GetTiering(_)
        | ShardRequest::WeighHeat(_)
        | ShardRequest::CloseInterval(_)
        | ShardRequest::ReserveNumbers(_)
        | ShardRequest::RecallClaims(_)
        | ShardRequest::ReadPath(_)
        | ShardRequest::FoldTree(_)
        | ShardRequest::ReadPages(_)
        | ShardRequest::ListSpread(_)
        | ShardRequest::ListSnapshots(_)
        | ShardRequest::CreateSnapshot(_)
        | ShardRequest::DeleteSnapshot(_)
        | ShardRequest::RenameSnapshot(_)
        | ShardRequest::FindInSnapshots(_)
        | ShardRequest::GetSnapshotSpace(_)
        | ShardRequest::ReadChanges(_)
        | ShardRequest::FindNames(_)
        | ShardRequest::AuditSharing(_)
        | ShardRequest::ListTrash(_)
        | ShardRequest::ReviveFiles(_)
        | ShardRequest::PurgeTrash(_) => None,
    }
}

impl Owners {
    /// Makes the mount `peer`'s, unless it is another's. Keep the result until its session is open.
    pub async fn enrol(
        &self,
        leader: &ShardLeader,
        peer: &Peer,
        mount: MountId,
    ) -> Result<RwLockReadGuard<'_, ()>, Refusal> {
        if mount == OWN_MOUNT {
            return Err(Refusal::Malformed);
        }
        let opening = self.opening.read().await;
        let sessions = leader.leases().mounts();
        if let Some(&session) = sessions.get(&mount) {
            let is_own = self.is_own(leader, peer, Caller { mount, session })?;
            return is_own.then_some(opening).ok_or(Refusal::Forbidden);
        }
        let mut by_mount = self.by_mount.lock();
        if let Some(owner) = by_mount.get(&mount) {
            return owner.is(peer).then_some(opening).ok_or(Refusal::Forbidden);
        }
        let unknown = sessions.keys().filter(|it| !by_mount.contains_key(it));
        let owner = Owner::of(peer);
        owners::check_room(&by_mount, unknown.count(), &owner).map_err(|reason| {
            let shard = leader.shard();
            Refusal::Rejected(format!("shard {shard} cannot take another mount: {reason}"))
        })?;
        by_mount.insert(mount, owner);
        Ok(opening)
    }

    /// Refuses a request in a session that is not `peer`'s.
    pub fn check(&self, leader: &ShardLeader, peer: &Peer, caller: Caller) -> Result<(), Refusal> {
        if peer.role == Role::Node || caller.mount == OWN_MOUNT {
            return Err(Refusal::Forbidden);
        }
        let holder = leader.leases().mount_of(caller.session);
        let is_allowed = match holder {
            Some(holder) => holder == caller.mount && self.is_own(leader, peer, caller)?,
            // It has ended, and the handler knows what that means for the request.
            None => (self.by_mount.lock().get(&caller.mount)).is_none_or(|owner| owner.is(peer)),
        };
        // To a mount that was given another's credential, this is the end of its session.
        is_allowed.then_some(()).ok_or(Refusal::Fenced)
    }

    /// For a session that lives. One that has no owner yet becomes `peer`'s, if it can be.
    fn is_own(&self, leader: &ShardLeader, peer: &Peer, caller: Caller) -> Result<bool, Refusal> {
        if let Some(owner) = self.by_mount.lock().get(&caller.mount) {
            return Ok(owner.is(peer));
        }
        let stored = leader.read(|view| owners::stored(view, caller.session))?;
        if stored.is_none()
            && peer.role == Role::ReadOnlyMount
            && leader.read(|view| owners::shows_writing(view, caller.session))?
        {
            return Ok(false);
        }
        let mut by_mount = self.by_mount.lock();
        let owner = by_mount.entry(caller.mount);
        Ok(owner
            .or_insert_with(|| stored.unwrap_or_else(|| Owner::of(peer)))
            .is(peer))
    }

    pub fn of(&self, mount: MountId) -> Option<Owner> {
        self.by_mount.lock().get(&mount).cloned()
    }

    /// Forgets the owners of mounts whose sessions have ended.
    pub async fn forget_departed(&self, leader: &ShardLeader) {
        let _none_opening = self.opening.write().await;
        let present = leader.leases().mounts();
        (self.by_mount.lock()).retain(|mount, _| present.contains_key(mount));
    }
}
