//! Sessions, and the batches that they apply exactly once.

use rdfs_common::ids::{MountId, SessionId};
use rdfs_common::inode::Attr;
use rdfs_common::level::Level;
use rdfs_common::wire::{Caller, FsError, Operation, Session};

use super::owners::Owner;
use super::records::StoredSession;
use super::state::State;
use super::{Answer, Failure, Planned, clones, keys, query};
use crate::fault;
use crate::table::TableError;

/// `apply` depends on it, so it can change only with the level.
pub const MAX_SESSIONS: usize = 4096;
const _: () = assert!(MAX_SESSIONS <= rdfs_common::transport::MAX_MOUNTS);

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
        if !fault::is_on(fault::NO_FENCING) {
            self.delete(keys::sessions().number(session.0))?;
            self.delete(keys::answer(session))?;
        }
        if self.extras.level >= Level::TWO {
            self.delete(keys::owner(session))?;
        }
        self.release(session)?;
        self.free_locks(session).map(drop)
    }

    pub fn set_owner(&mut self, session: SessionId, owner: &Owner) -> Result<(), TableError> {
        let is_open = query::session(self.view(), session)?.is_some();
        if is_open && keys::owner(session).get(self.view())?.is_none() {
            self.put(keys::owner(session), owner)?;
        }
        Ok(())
    }

    /// Nothing that the lost history may have named is named again, and no mount of it goes on.
    ///
    /// The counters leap by the clock too, since one backup may be restored twice with nothing
    /// left to show which incarnation the first time took.
    pub fn recovered(&mut self) -> Result<(), TableError> {
        const CLOCK_BITS: u32 = 52;
        const START_OF_2025: i64 = 1_735_689_600;
        /// For 68 years, this leaves half of an incarnation's inode numbers or more.
        const INODES_PER_SECOND: u64 = 1 << 12;
        let seconds = self.now.seconds.saturating_sub(START_OF_2025);
        let seconds = seconds.clamp(0, i32::MAX.into()) as u64;
        let microseconds = seconds * 1_000_000 + u64::from(self.now.nanos / 1000);
        let header = &mut self.header;
        header.incarnation = header.incarnation.saturating_add(1);
        header.unreconciled = true;
        header.last_inode = header.last_inode.max(seconds * INODES_PER_SECOND);
        let leap = u64::from(header.incarnation) << CLOCK_BITS | microseconds;
        for counter in [
            &mut header.last_session,
            &mut header.last_transaction,
            &mut header.last_generation,
        ] {
            *counter = leap.max(*counter);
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
        let (logged, mut outcomes) = (self.now, Vec::with_capacity(operations.len()));
        for planned in operations {
            let done = planned.done;
            self.now = done.map_or(logged, |done| done.when);
            let outcome = Failure::split(self.run(caller.session, planned))?;
            self.now = logged;
            if done.is_some() && outcome.is_err() {
                // All that the mount has done since rests on this, so none of it may be applied.
                return self.end_session(caller.session).map(|()| Answer::Fenced);
            }
            outcomes.push(outcome);
        }
        let record = (number, Answer::Ready(outcomes));
        self.put(keys::answer(caller.session), &record)?;
        Ok(record.1)
    }

    pub fn run(&mut self, session: SessionId, planned: Planned) -> Result<Vec<Attr>, Failure> {
        planned.refusal.map_or(Ok(()), Err)?;
        if !matches!(planned.operation, Operation::Claim { .. }) {
            self.ensure_unclaimed(planned.operation.subjects(), Some(session))?;
        }
        let changed = match planned.operation {
            Operation::Claim { .. } => return self.claim(session, &planned.operation.subjects()),
            Operation::Release { .. } => {
                self.release(session)?;
                return Ok(Vec::new());
            }
            Operation::Create { .. }
            | Operation::Link { .. }
            | Operation::Remove { .. }
            | Operation::Rename(_) => return self.change_names(session, &planned),
            Operation::SetLock { ino, range, mode } => {
                return self
                    .set_lock(session, ino, range, mode)
                    .map(|()| Vec::new());
            }
            // The leader logs it as a `Create`.
            Operation::CreateIn { .. } => return Err(FsError::Invalid.into()),
            Operation::Share(share) => clones::share(self, share)?,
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
