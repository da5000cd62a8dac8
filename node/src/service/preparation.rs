//! What a leader does before it logs a batch: it cuts the batch to a bounded count of rows, and
//! does in steps most of an operation that is too large for one command.
//!
//! Mounts can see the steps, and a mount that dies can leave them. So each is a part of the
//! operation: a truncation works from the end, and a hole or a write from the start.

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

use super::tenure::Tenure;
use crate::namespace::clocks::{self, Stamp};
use crate::namespace::splitting::{self, ROWS_PER_COMMAND};
use crate::namespace::{Answer, Applied, Command, Planned, StoredBlock, query};
use crate::table::{TableError, View};
use crate::workers::rewriting::Reader;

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
pub async fn reset_ctime(tenure: &Tenure, ino: Ino) -> Result<Result<(), FsError>, Refusal> {
    let inode = tenure.read(|view| query::inode_as_is(view, ino))?;
    let now = SystemTime::now().into();
    if !inode.is_some_and(|inode| clocks::is_ahead(inode.attr.ctime, now)) {
        return Ok(Ok(()));
    }
    let change = AttrChange::default();
    (tenure.own_session)
        .run(tenure, |_| Operation::SetAttr { ino, change })
        .await
}

impl Preparation {
    /// Returns the reason to refuse the operation for now, if there is one.
    pub async fn carry_out(
        self,
        tenure: &Tenure,
        caller: Caller,
        number: u64,
        operation: &Operation,
    ) -> Result<Option<FsError>, Refusal> {
        // Neither a second copy of the batch nor a fence may be logged among the steps: whatever
        // was written after either, a late step would destroy.
        let _logging = tenure.lock_session(caller.session).await;
        if (tenure.read(|view| query::answer(view, caller, number))?).is_some() {
            return Ok(None);
        }
        // The steps are not the mount's, so even its own claim is in their way.
        if tenure.contend([self.ino], None)? {
            return Ok(Some(FsError::Busy));
        }
        match self.take_steps(tenure, operation).await {
            Err(Stop::Deposed(refusal)) => Err(refusal),
            Err(Stop::Refused(FsError::Busy)) => Ok(Some(FsError::Busy)),
            // The operation itself will say if anything is wrong with it.
            Ok(()) | Err(Stop::Refused(_)) => Ok(None),
        }
    }

    async fn take_steps(self, tenure: &Tenure, operation: &Operation) -> Result<(), Stop> {
        let Self { ino, crowded, .. } = self;
        if self.resets_ctime {
            reset_ctime(tenure, ino).await?.map_err(Stop::Refused)?;
        }
        match (operation, crowded.as_deref()) {
            (Operation::SetAttr { .. }, Some([range])) => truncate(tenure, ino, range).await,
            (Operation::Allocate { .. }, Some([range])) => punch(tenure, ino, range).await,
            (Operation::Write(write), Some(ranges)) => overwrite(tenure, write, ranges).await,
            _ => Ok(()),
        }
    }
}

async fn step(tenure: &Tenure, operation: impl FnOnce(Session) -> Operation) -> Result<(), Stop> {
    let outcome = tenure.own_session.run(tenure, operation).await?;
    outcome.map_err(Stop::Refused)
}

/// Where to cut the range into parts that one command each can clear.
async fn cuts(tenure: &Tenure, ino: Ino, range: &Range<u64>) -> Result<Vec<u64>, Refusal> {
    let (mut cuts, mut rest) = (Vec::new(), range.clone());
    while let Some(cut) = tenure.read(|view| splitting::next_cut(view, ino, &rest))? {
        cuts.push(cut);
        rest.start = cut;
        yield_now().await;
    }
    Ok(cuts)
}

async fn truncate(tenure: &Tenure, ino: Ino, range: &Range<u64>) -> Result<(), Stop> {
    for size in cuts(tenure, ino, range).await?.into_iter().rev() {
        let _alone = tenure.own_session.resizing.write().await;
        let inode = tenure.read(|view| query::inode_as_is(view, ino))?;
        // Another mount may have cut it shorter meanwhile, and a step must not grow it again.
        if inode.is_some_and(|inode| size < inode.attr.size) {
            let change = AttrChange {
                size: Some(size),
                ..AttrChange::default()
            };
            step(tenure, |_| Operation::SetAttr { ino, change }).await?;
        }
    }
    Ok(())
}

async fn punch(tenure: &Tenure, ino: Ino, range: &Range<u64>) -> Result<(), Stop> {
    let mut offset = range.start;
    for cut in cuts(tenure, ino, range).await? {
        let part = Operation::Allocate {
            ino,
            offset,
            length: cut - offset,
            punch: true,
            keep_size: true,
        };
        step(tenure, |_| part).await?;
        offset = cut;
    }
    Ok(())
}

/// Punching the range first would show zeros that nobody wrote. So the steps store the new bytes,
/// inline, and the write then replaces their few extents.
async fn overwrite(tenure: &Tenure, write: &Write, ranges: &[Range<u64>]) -> Result<(), Stop> {
    let (ino, mut ranges) = (write.ino, ranges.to_vec());
    let mut data = read_block(tenure, write, &ranges).await?;
    loop {
        let pieces = tenure.read(|view| splitting::take_part(view, ino, &mut ranges))?;
        if ranges.is_empty() {
            return Ok(());
        }
        let part = data.split_to(pieces.iter().map(|(_, bytes)| *bytes as usize).sum());
        let store = |session: Session| {
            let id = BlockId {
                shard: tenure.shard,
                incarnation: session.incarnation,
                session: session.id,
                sequence: 0,
            };
            Operation::Write(Write {
                ino,
                block: Sealed::new(id, part).into_inline(),
                position: Position::Pieces(pieces),
                mtime: write.mtime,
            })
        };
        step(tenure, store).await?;
    }
}

/// Exactly as many bytes as the ranges take.
async fn read_block(tenure: &Tenure, write: &Write, ranges: &[Range<u64>]) -> Result<Bytes, Stop> {
    if tenure.full_voters().data {
        return Err(Stop::Refused(FsError::NoSpace));
    }
    let length: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let stored = StoredBlock::uncommitted(write.ino, &write.block)
        .filter(|_| length == write.block.length.into())
        .ok_or(Stop::Refused(FsError::Invalid))?;
    let data = Reader::new(tenure, &stored)
        .read(0..write.block.length)
        .await;
    data.filter(|data| data.len() as u64 == length)
        .ok_or(Stop::Refused(FsError::Changed))
}

/// Frees all but the last few locks of a session that is about to end.
pub async fn free_most_locks(tenure: &Tenure, caller: Caller) -> Result<(), Refusal> {
    while let Some((number, unlocks)) =
        tenure.read(|view| splitting::next_unlocks(view, caller.session))?
    {
        let plan = |unlock| Planned::plain(tenure.shard, unlock);
        let batch = Command::Batch {
            caller,
            number,
            operations: unlocks.into_iter().map(plan).collect(),
        };
        match tenure.commit(batch).await? {
            Applied::Answer(Answer::Ready(outcomes)) if outcomes.iter().any(Result::is_ok) => {}
            _ => break,
        }
    }
    Ok(())
}
