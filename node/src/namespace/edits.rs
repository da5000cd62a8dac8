//! Truncations, holes and writes that remove more extents than one command may.
//!
//! The first command checks the operation, does all of it but the changes to extents, and reserves
//! the inode. Further commands make those changes. Nothing can fail them, and whoever leads carries
//! them on, so nobody sees half an operation.

use std::ops::Range;

use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::inode::{Attr, Extent};
use rdfs_common::wire::{Caller, FsError};
use serde::{Deserialize, Serialize};

use super::splitting::{self, ROWS_PER_COMMAND};
use super::state::{State, ensure};
use super::{Answer, Failure, Planned, Rest, TransactionId, keys, query};
use crate::table::TableError;

/// Clears a range of a file, and then maps an extent there, if any.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Splice {
    /// What is left to clear.
    pub range: Range<u64>,
    pub fill: Option<Extent>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edit {
    pub id: TransactionId,
    ino: Ino,
    session: SessionId,
    /// The next one is last.
    splices: Vec<Splice>,
}

impl State<'_> {
    pub fn begin_edit(
        &mut self,
        caller: Caller,
        number: u64,
        planned: Planned,
    ) -> Result<Answer, TableError> {
        if let Some(known) = query::answer(self.view(), caller, number)? {
            return Ok(known);
        }
        let answer = match Failure::split(self.open_edit(caller.session, planned))? {
            Ok(id) => Answer::Pending(id),
            Err(error) => Answer::Ready(vec![Err(error)]),
        };
        self.put(keys::answer(caller.session), &(number, answer.clone()))?;
        Ok(answer)
    }

    fn open_edit(
        &mut self,
        session: SessionId,
        planned: Planned,
    ) -> Result<TransactionId, Failure> {
        planned.refusal.map_or(Ok(()), Err)?;
        let (ino, _) = splitting::cleared(&planned.operation).ok_or(FsError::Invalid)?;
        ensure(planned.done.is_none(), FsError::Invalid)?;
        // Work under a claim must never meet a reserved inode, so even the mount's own is in the way.
        self.ensure_unclaimed([ino], None)?;
        self.deferred = Some(Vec::new());
        let outcome = self.run(session, planned);
        let mut splices = self.deferred.take().unwrap_or_default();
        outcome?;
        splices.reverse();
        self.header.last_transaction += 1;
        let id = TransactionId {
            coordinator: self.header.shard,
            number: self.header.last_transaction,
        };
        let mut inode = keys::inode(ino).require(self.view())?;
        inode.reserved_by = Some(id);
        self.put(keys::inode(ino), &inode)?;
        self.put(
            keys::edits().number(id.number),
            &Edit {
                id,
                ino,
                session,
                splices,
            },
        )?;
        Ok(id)
    }

    pub fn continue_edit(&mut self, id: TransactionId) -> Result<(), TableError> {
        let key = keys::edits().number(id.number);
        let Some(mut edit) = key.get(self.view())?.filter(|edit| edit.id == id) else {
            return Ok(());
        };
        let mut inode = keys::inode(edit.ino).require(self.view())?;
        self.splice_some(&mut inode.attr, &mut edit.splices)?;
        let is_done = edit.splices.is_empty();
        inode.reserved_by.take_if(|_| is_done);
        // A change of policy meanwhile has missed the block that was not mapped yet.
        if is_done && inode.heat.rest != Rest::Untiered {
            self.queue_misfit(edit.ino)?;
        }
        let attr = self.save(inode)?;
        self.set(key, (!is_done).then_some(&edit))?;
        if is_done
            && let Some((number, answer)) = keys::answer(edit.session).get(self.view())?
            && answer == Answer::Pending(id)
        {
            let answer = Answer::Ready(vec![Ok(vec![attr])]);
            self.put(keys::answer(edit.session), &(number, answer))?;
        }
        Ok(())
    }

    fn splice_some(
        &mut self,
        attr: &mut Attr,
        splices: &mut Vec<Splice>,
    ) -> Result<(), TableError> {
        // A search steps over every deleted row in its way, so a hole is searched only once.
        let (mut rows, mut hole) = (ROWS_PER_COMMAND, 0..0);
        while rows > 0
            && let Some(Splice { range, fill }) = splices.last_mut()
        {
            let ends = query::extent_ends(self.view(), attr.ino, range, rows)?;
            let reach = ends.get(rows - 1).copied().unwrap_or(range.end);
            let is_clear = hole.start <= range.start && reach <= hole.end;
            hole = reach..if is_clear {
                hole.end
            } else {
                self.punch(attr, range.start, reach)?
            };
            range.start = reach;
            rows = rows.saturating_sub(ends.len() + 1);
            if range.is_empty() {
                if let Some(extent) = *fill {
                    self.put_extent(attr, extent)?;
                }
                splices.pop();
            }
        }
        Ok(())
    }
}
