//! The leader's side of exclusive leases: when to give them, and asking for them back.
//!
//! Nothing waits for one inside a batch, or two mounts could wait for each other. An operation
//! that meets another's claim is refused as busy, and its mount tries again.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::limits::{MAX_BEHIND_BYTES, MIB};
use rdfs_common::wire::{FsError, Operation, RecallClaims, Refusal, ReserveNumbers};
use tokio::time::{sleep, timeout_at};

use crate::namespace::{Command, query};
use crate::shard::leader::ShardLeader;

/// What mounts can write before a node's next report shows it.
const UNREPORTED_BYTES: u64 = 256 * MIB as u64;
const RECALL_PATIENCE: Duration = Duration::from_secs(2);
const RIVAL_PATIENCE: Duration = Duration::from_millis(50);
const RIVAL_POLL: Duration = Duration::from_millis(1);

pub fn ask_to_release(leader: &ShardLeader, session: SessionId) {
    if leader.leases().ask_to_release(session, Instant::now()) {
        leader.announce_recalls();
    }
}

/// Whether another session has claimed any of these inodes. It is then asked to let go.
pub fn contend(
    leader: &ShardLeader,
    inodes: impl IntoIterator<Item = Ino>,
    except: Option<SessionId>,
) -> Result<bool, Refusal> {
    let claimed = leader.read(|view| query::claimed(view, inodes, except))?;
    if let Some((ino, session)) = claimed {
        leader
            .leases()
            .contention
            .note(ino, session, except, Instant::now());
        ask_to_release(leader, session);
    }
    Ok(claimed.is_some())
}

/// Work that a mount has already done is never refused, so the voters keep room for all that
/// every mount could have under way. Short of that, each call waits and hears of `ENOSPC` itself.
pub fn has_room_for_claims(leader: &ShardLeader) -> bool {
    let (cluster, mounts) = (leader.local().peers().view(), leader.leases().sessions());
    let reserved = UNREPORTED_BYTES + (mounts * MAX_BEHIND_BYTES) as u64;
    let voters = leader.group().members().voters;
    let is_short = |disk: &&_| {
        cluster
            .holder(**disk)
            .is_some_and(|node| node.is_up() && node.free_bytes < reserved)
    };
    voters.iter().filter(is_short).count() <= voters.len() / 2
}

/// Removes from a claim the inodes that it may not have, or says why all of it is refused.
pub fn vet_claim(
    leader: &ShardLeader,
    session: SessionId,
    operation: &mut Operation,
) -> Result<Option<FsError>, Refusal> {
    let (
        Some(first),
        Operation::Claim {
            targets,
            map_version,
            ..
        },
    ) = (operation.subjects().first().copied(), operation)
    else {
        return Ok(None);
    };
    if !has_room_for_claims(leader) {
        return Ok(Some(FsError::NoSpace));
    }
    let is_taken = contend(leader, [first], Some(session))?;
    let (leases, now) = (leader.leases(), Instant::now());
    targets
        .retain(|ino| ino.shard() == leader.shard() && !leases.contention.bars(*ino, session, now));
    let is_refused = leases.contention.bars(first, session, now)
        || *map_version < leader.local().map().version
        || leader.pause().refuses_claims(now);
    Ok(is_refused
        .then_some(FsError::Locked)
        .or(is_taken.then_some(FsError::Busy)))
}

/// A new claim is of no use without a lease, and none is given while another mount's change is
/// under way. The claim will refuse that change, so its end is worth a short wait.
pub async fn outwait_rivals(leader: &ShardLeader, session: SessionId, claimed: Ino) {
    let deadline = Instant::now() + RIVAL_PATIENCE;
    while leader.leases().is_changed_by_others(claimed, session) && Instant::now() < deadline {
        sleep(RIVAL_POLL).await;
    }
}

pub async fn reserve_numbers(
    leader: &ShardLeader,
    _: ReserveNumbers,
) -> Result<Range<u64>, Refusal> {
    leader.commit_for(Command::ReserveNumbers).await
}

/// Asks every mount to release its claims, and says whether all did so in time.
pub async fn recall_claims(leader: &ShardLeader, _: RecallClaims) -> Result<bool, Refusal> {
    leader.confirm().await?;
    let deadline = Instant::now() + RECALL_PATIENCE;
    let claims = leader.read(query::claims)?;
    claims
        .iter()
        .for_each(|claim| ask_to_release(leader, claim.session));
    for claim in claims {
        loop {
            let committed = leader.next_commit();
            if leader.read(|view| query::claim(view, claim.session))? != Some(claim) {
                break;
            }
            if timeout_at(deadline.into(), committed).await.is_err() {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
