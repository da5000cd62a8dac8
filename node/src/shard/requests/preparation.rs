//! What a leader does before it logs a batch: it cuts the batch to a bounded count of rows, and
//! finds an operation that is too large for one command.
//!
//! From level 2 the shard makes such an operation an edit, which is atomic. At level 1 the leader
//! does most of it first, in steps. Mounts can see those, and a mount that dies can leave them. So a
//! truncation works from the end, and a hole or a write from the start.

use std::ops::Range;
use std::time::SystemTime;

use bytes::Bytes;
use rdfs_common::block::Sealed;
use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::Timestamp;
use rdfs_common::wire::{
    AttrChange, Caller, FsError, Operation, Order, Position, Refusal, Session, Write,
};
use tokio::task::yield_now;

use super::claims::contend;
use super::own_session::OwnSession;
use super::shortage::full_voters;
use crate::namespace::clocks::{self, Stamp};
use crate::namespace::splitting::{self, ROWS_PER_COMMAND};
use crate::namespace::{StoredBlock, clones, query};
use crate::shard::blocks::reader::Reader;
use crate::shard::leader::ShardLeader;
use crate::table::{TableError, View};

/// What must be done to a file before an operation on it is logged.
pub struct Preparation {
    ino: Ino,
    resets_ctime: bool,
    /// The ranges that it clears, if they hold too many extents.
    crowded: Option<Vec<Range<u64>>>,
}

/// Why a preparation was cut short.
enum Stop {
    Refused(FsError),
    Deposed(Refusal),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Deposed(refusal)
    }
}

/// Cuts the batch where it has enough rows, or before an operation that needs preparing unless
/// that is the first. Returns what the first needs.
pub fn fit(
    view: &dyn View,
    orders: &mut Vec<Order>,
    now: Timestamp,
) -> Result<Option<Preparation>, TableError> {
    let (mut rows, mut taken, mut first) = (0, 0, None);
    for order in orders.iter_mut() {
        let (removed, preparation) = examine(view, order, now)?;
        rows += removed + splitting::rows_added(&order.operation);
        if taken == 0 {
            first = preparation;
        } else if preparation.is_some() || rows > ROWS_PER_COMMAND {
            break;
        }
        taken += 1;
    }
    orders.truncate(taken);
    Ok(first)
}

/// The extents that it removes, and what it needs. It also restamps a write from a slow clock.
fn examine(
    view: &dyn View,
    Order { operation, done }: &mut Order,
    now: Timestamp,
) -> Result<(usize, Option<Preparation>), TableError> {
    if let Operation::Share(share) = operation {
        return Ok((clones::rows(view, share)?, None));
    }
    // What a mount does alone removes nothing, and must be logged as it was done.
    let Some((ino, ranges)) = splitting::cleared(operation).filter(|_| done.is_none()) else {
        return Ok((0, None));
    };
    let Some(inode) = query::inode_as_is(view, ino)? else {
        return Ok((0, None));
    };
    let mut resets_ctime = false;
    if let Operation::Write(write) = operation {
        match clocks::judge(inode.attr.ctime, write.mtime, now) {
            Stamp::Sound => {}
            Stamp::InodeIsAhead => resets_ctime = true,
            Stamp::WriteIsBehind => write.mtime = now,
        }
    }
    let removed = splitting::rows_removed(view, &inode.attr, &ranges)?;
    let crowded = (removed > ROWS_PER_COMMAND).then_some(ranges);
    let preparation = (resets_ctime || crowded.is_some()).then_some(Preparation {
        ino,
        resets_ctime,
        crowded,
    });
    Ok((removed, preparation))
}

/// Brings back to the present a `ctime` that a fast clock left.
pub async fn reset_ctime(own: &OwnSession, ino: Ino) -> Result<Result<(), FsError>, Refusal> {
    let leader = own.leader();
    let inode = leader.read(|view| query::inode_as_is(view, ino))?;
    let now = SystemTime::now().into();
    if !inode.is_some_and(|inode| clocks::is_ahead(inode.attr.ctime, now)) {
        return Ok(Ok(()));
    }
    let change = AttrChange::default();
    own.run(|_| Operation::SetAttr { ino, change }).await
}

impl Preparation {
    /// Says whether the operation is too large for one command, and leaves that to the caller.
    pub fn skip_steps(&mut self) -> bool {
        self.crowded.take().is_some()
    }

    /// Returns the reason to refuse the operation for now, if there is one.
    pub async fn carry_out(
        self,
        own: &OwnSession,
        caller: Caller,
        number: u64,
        operation: &Operation,
    ) -> Result<Option<FsError>, Refusal> {
        let leader = own.leader();
        // Neither a second copy of the batch nor a fence may be logged among the steps: whatever
        // was written after either, a late step would destroy.
        let _logging = leader.lock_session(caller.session).await;
        if (leader.read(|view| query::answer(view, caller, number))?).is_some() {
            return Ok(None);
        }
        // The steps are not the mount's, so even its own claim is in their way.
        if contend(leader, [self.ino], None)? {
            return Ok(Some(FsError::Busy));
        }
        match self.take_steps(own, operation).await {
            Err(Stop::Deposed(refusal)) => Err(refusal),
            Err(Stop::Refused(FsError::Busy)) => Ok(Some(FsError::Busy)),
            // The operation itself will say if anything is wrong with it.
            Ok(()) | Err(Stop::Refused(_)) => Ok(None),
        }
    }

    async fn take_steps(self, own: &OwnSession, operation: &Operation) -> Result<(), Stop> {
        let Self { ino, crowded, .. } = self;
        if self.resets_ctime {
            reset_ctime(own, ino).await?.map_err(Stop::Refused)?;
        }
        match (operation, crowded.as_deref()) {
            (Operation::SetAttr { .. }, Some([range])) => truncate(own, ino, range).await,
            (Operation::Allocate { .. }, Some([range])) => punch(own, ino, range).await,
            (Operation::Write(write), Some(ranges)) => overwrite(own, write, ranges).await,
            _ => Ok(()),
        }
    }
}

async fn step(own: &OwnSession, operation: impl FnOnce(Session) -> Operation) -> Result<(), Stop> {
    let outcome = own.run(operation).await?;
    outcome.map_err(Stop::Refused)
}

/// Where to cut the range into stretches that one command each can clear.
async fn cuts(leader: &ShardLeader, ino: Ino, range: &Range<u64>) -> Result<Vec<u64>, Refusal> {
    let (mut cuts, mut rest) = (Vec::new(), range.clone());
    while let Some(cut) = leader.read(|view| splitting::next_cut(view, ino, &rest))? {
        cuts.push(cut);
        rest.start = cut;
        yield_now().await;
    }
    Ok(cuts)
}

async fn truncate(own: &OwnSession, ino: Ino, range: &Range<u64>) -> Result<(), Stop> {
    let leader = own.leader();
    for size in cuts(leader, ino, range).await?.into_iter().rev() {
        let _alone = own.resizing().write().await;
        let inode = leader.read(|view| query::inode_as_is(view, ino))?;
        // Another mount may have cut it shorter meanwhile, and a step must not grow it again.
        if inode.is_some_and(|inode| size < inode.attr.size) {
            let change = AttrChange {
                size: Some(size),
                ..AttrChange::default()
            };
            step(own, |_| Operation::SetAttr { ino, change }).await?;
        }
    }
    Ok(())
}

async fn punch(own: &OwnSession, ino: Ino, range: &Range<u64>) -> Result<(), Stop> {
    let leader = own.leader();
    let mut offset = range.start;
    for cut in cuts(leader, ino, range).await? {
        let hole = Operation::Allocate {
            ino,
            offset,
            length: cut - offset,
            punch: true,
            keep_size: true,
        };
        step(own, |_| hole).await?;
        offset = cut;
    }
    Ok(())
}

/// Punching the range first would show zeros that nobody wrote. So the steps store the new bytes,
/// inline, and the write then replaces their few extents.
async fn overwrite(own: &OwnSession, write: &Write, ranges: &[Range<u64>]) -> Result<(), Stop> {
    let leader = own.leader();
    let (ino, mut ranges) = (write.ino, ranges.to_vec());
    let mut data = read_block(leader, write, &ranges).await?;
    loop {
        let pieces = leader.read(|view| splitting::take_part(view, ino, &mut ranges))?;
        if ranges.is_empty() {
            return Ok(());
        }
        let bytes = data.split_to(pieces.iter().map(|(_, bytes)| *bytes as usize).sum());
        let store = |session: Session| {
            let id = BlockId {
                shard: leader.shard(),
                incarnation: session.incarnation,
                session: session.id,
                sequence: 0,
            };
            Operation::Write(Write {
                ino,
                block: Sealed::new(id, bytes).into_inline(),
                position: Position::Pieces(pieces),
                mtime: write.mtime,
            })
        };
        step(own, store).await?;
    }
}

/// Exactly as many bytes as the ranges take.
async fn read_block(
    leader: &ShardLeader,
    write: &Write,
    ranges: &[Range<u64>],
) -> Result<Bytes, Stop> {
    if full_voters(leader).data {
        return Err(Stop::Refused(FsError::NoSpace));
    }
    let length: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let stored = StoredBlock::uncommitted(write.ino, &write.block)
        .filter(|_| length == write.block.length.into())
        .ok_or(Stop::Refused(FsError::Invalid))?;
    let data = Reader::new(leader, &stored)
        .read(0..write.block.length)
        .await;
    data.filter(|data| data.len() as u64 == length)
        .ok_or(Stop::Refused(FsError::Changed))
}
