//! Byte-range locks.

use std::collections::BTreeSet;

use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::inode::{LockMode, LockRange};
use rdfs_common::limits::MAX_LOCKS_PER_FILE;
use rdfs_common::wire::FsError;

use super::records::Lock;
use super::state::{State, ensure};
use super::{Failure, keys};
use crate::table::TableError;

impl Lock {
    fn is_owned_by(&self, session: SessionId, range: &LockRange) -> bool {
        (self.session, self.range.owner) == (session, range.owner)
    }

    fn overlaps(&self, start: u64, end: u64) -> bool {
        self.range.start <= end && start <= self.range.end
    }

    fn part(&self, start: u64, end: u64) -> Self {
        Self {
            range: LockRange {
                start,
                end,
                ..self.range
            },
            ..*self
        }
    }

    pub fn blocks(&self, session: SessionId, range: &LockRange, mode: LockMode) -> bool {
        !self.is_owned_by(session, range)
            && self.overlaps(range.start, range.end)
            && (mode == LockMode::Exclusive || self.mode == LockMode::Exclusive)
    }
}

/// The locks after one owner has set or cleared a range, with its neighbours split and merged.
fn with_range(
    locks: &[Lock],
    session: SessionId,
    mut range: LockRange,
    mode: Option<LockMode>,
) -> Vec<Lock> {
    let (start, end) = (range.start, range.end);
    let mut result = Vec::with_capacity(locks.len() + 2);
    for lock in locks {
        let ours = lock.is_owned_by(session, &range);
        if ours
            && Some(lock.mode) == mode
            && lock.overlaps(start.saturating_sub(1), end.saturating_add(1))
        {
            range.start = range.start.min(lock.range.start);
            range.end = range.end.max(lock.range.end);
        } else if ours && lock.overlaps(start, end) {
            result
                .extend((lock.range.start < start).then(|| lock.part(lock.range.start, start - 1)));
            result.extend((lock.range.end > end).then(|| lock.part(end + 1, lock.range.end)));
        } else {
            result.push(*lock);
        }
    }
    result.extend(mode.map(|mode| Lock {
        session,
        range,
        mode,
    }));
    result
}

impl State<'_> {
    pub fn set_lock(
        &mut self,
        session: SessionId,
        ino: Ino,
        range: LockRange,
        mode: Option<LockMode>,
    ) -> Result<(), Failure> {
        ensure(range.start <= range.end, FsError::Invalid)?;
        keys::inode(ino).get(self.view())?.ok_or(FsError::Gone)?;
        let locks = keys::locks(ino).get(self.view())?.unwrap_or_default();
        let blocked =
            mode.is_some_and(|mode| locks.iter().any(|lock| lock.blocks(session, &range, mode)));
        ensure(!blocked, FsError::Locked)?;
        let locks = with_range(&locks, session, range, mode);
        ensure(locks.len() <= MAX_LOCKS_PER_FILE, FsError::TooManyLocks)?;
        Ok(self.store_locks(ino, &locks)?)
    }

    /// Says whether it freed them all. The rest stay, and go on blocking, until `FreeLocks`.
    pub fn free_locks(&mut self, session: SessionId) -> Result<bool, TableError> {
        let mut files =
            keys::locked_by(session).list(self.view(), self.lock_budget.saturating_add(1))?;
        let is_all = files.len() <= self.lock_budget;
        files.truncate(self.lock_budget);
        self.lock_budget -= files.len();
        for ino in files {
            let mut locks = keys::locks(ino).require(self.view())?;
            locks.retain(|lock| lock.session != session);
            self.store_locks(ino, &locks)?;
        }
        if !is_all {
            self.put(keys::ended_sessions().number(session.0), &session)?;
        }
        Ok(is_all)
    }

    pub fn free_left_locks(&mut self) -> Result<(), TableError> {
        for session in keys::ended_sessions().list(self.view(), self.lock_budget)? {
            if !self.free_locks(session)? {
                break;
            }
            self.delete(keys::ended_sessions().number(session.0))?;
        }
        Ok(())
    }

    pub fn store_locks(&mut self, ino: Ino, locks: &[Lock]) -> Result<(), TableError> {
        let sessions = |locks: &[Lock]| -> BTreeSet<SessionId> {
            locks.iter().map(|lock| lock.session).collect()
        };
        let before = sessions(&keys::locks(ino).get(self.view())?.unwrap_or_default());
        let after = sessions(locks);
        for &session in before.difference(&after) {
            self.delete(keys::locked_by(session).number(ino.0))?;
        }
        for &session in after.difference(&before) {
            self.put(keys::locked_by(session).number(ino.0), &ino)?;
        }
        if !after.is_empty() {
            self.put(keys::locks(ino), &locks.to_vec())?;
        } else if !before.is_empty() {
            self.delete(keys::locks(ino))?;
        }
        Ok(())
    }
}
