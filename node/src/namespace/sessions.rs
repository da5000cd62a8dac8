//! Sessions, and the batches that they apply exactly once.

use rdfs_common::ids::{MountId, SessionId};
use rdfs_common::inode::Attr;
use rdfs_common::wire::{Caller, Operation, Session};

use super::records::StoredSession;
use super::state::State;
use super::{Answer, Failure, Planned, keys, query};
use crate::fault;
use crate::table::TableError;

pub const MAX_SESSIONS: usize = 4096;

impl State<'_> {
    pub fn open_session(&mut self, mount: MountId) -> Result<Option<Session>, TableError> {
        let sessions = keys::sessions().list(self.view(), MAX_SESSIONS)?;
        let id = match sessions.iter().find(|session| session.mount == mount) {
            Some(session) => session.id,
            None if sessions.len() == MAX_SESSIONS => return Ok(None),
            None => {
                let id = self.next_session();
                self.put(keys::sessions().number(id.0), &StoredSession { id, mount })?;
                id
            }
        };
        Ok(Some(Session {
            id,
            incarnation: self.header.incarnation,
        }))
    }

    fn next_session(&mut self) -> SessionId {
        self.header.last_session += 1;
        SessionId(self.header.last_session)
    }

    pub fn end_session(&mut self, session: SessionId) -> Result<(), TableError> {
        if fault::is_on(fault::NO_FENCING) {
            return self.free_locks(session);
        }
        self.delete(keys::sessions().number(session.0));
        self.delete(keys::answer(session));
        self.free_locks(session)
    }

    /// Nothing that the lost history may have named is named again, and no mount of it goes on.
    pub fn recovered(&mut self) -> Result<(), TableError> {
        const LEAP: u64 = 1 << 40;
        let header = &mut self.header;
        header.incarnation = header.incarnation.saturating_add(1);
        header.unreconciled = true;
        for counter in [
            &mut header.last_session,
            &mut header.last_transaction,
            &mut header.last_generation,
        ] {
            *counter += LEAP;
        }
        query::sessions(self.view())?
            .into_iter()
            .try_for_each(|caller| self.end_session(caller.session))
    }

    pub fn run_batch(
        &mut self,
        caller: Caller,
        number: u64,
        operations: Vec<Planned>,
    ) -> Result<Answer, TableError> {
        if let Some(known) = query::answer(self.view(), caller, number)? {
            return Ok(known);
        }
        let outcomes = operations
            .into_iter()
            .map(|planned| Failure::split(self.run(caller.session, planned)));
        let record = (number, Answer::Ready(outcomes.collect::<Result<_, _>>()?));
        self.put(keys::answer(caller.session), &record)?;
        Ok(record.1)
    }

    fn run(&mut self, session: SessionId, planned: Planned) -> Result<Vec<Attr>, Failure> {
        planned.refusal.map_or(Ok(()), Err)?;
        let changed = match planned.operation {
            Operation::Create { .. }
            | Operation::Link { .. }
            | Operation::Remove { .. }
            | Operation::Rename(_) => return self.change_names(&planned),
            Operation::SetLock { ino, range, mode } => {
                return self
                    .set_lock(session, ino, range, mode)
                    .map(|()| Vec::new());
            }
            Operation::SetAttr { ino, change } => self.set_attr(ino, change)?,
            Operation::Write(write) => {
                let block = write.block.id;
                let changed = self.write(session, write)?;
                self.log_offloads(block, &planned.offloads)?;
                changed
            }
            Operation::Allocate {
                ino,
                offset,
                length,
                punch,
                keep_size,
            } => self.allocate(ino, offset, length, punch, keep_size)?,
            Operation::SetXattr {
                ino,
                name,
                value,
                must_exist,
            } => self.set_xattr(ino, name, value, must_exist)?,
        };
        Ok(vec![changed])
    }
}
