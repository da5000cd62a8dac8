//! The work that this mount accepted and could not store, and which of it has yet to be reported.

use std::collections::{HashMap, HashSet};

use rdfs_common::ids::Ino;

use crate::error::{Error, Result};

/// The most entries in each of the tables.
const MAX_LOSSES: usize = 1 << 17;

#[derive(Default)]
pub struct Losses {
    /// Inodes with queued work that a fence took. Once that has been reported, each has the last
    /// handle that was open then: as on a local disk, later ones do not hear of it.
    fenced: HashMap<Ino, Option<u64>>,
    /// Files that lack some of what was written to them.
    incomplete: HashMap<Ino, Gap>,
    /// What a sync of the whole mount has to report, since no other call has. A `close` does not
    /// count: the kernel drops its result when a program exits.
    unreported: HashSet<Ino>,
    /// `unreported` was full, so a loss went unrecorded, and the next sync must fail.
    has_overflowed: bool,
    /// There has been a loss since [`Self::report_without_clearing`] last failed.
    has_new_loss: bool,
}

struct Gap {
    cause: Error,
    /// Whether a call has reported it, other than `close`, whose result many programs ignore.
    is_reported: bool,
}

impl Losses {
    /// A fence took operations on the inode that were written behind.
    pub fn lose_queued_work(&mut self, ino: Ino) {
        make_room(&mut self.fenced, Option::is_some);
        self.fenced.insert(ino, None);
        self.note_unreported(ino);
    }

    pub fn lose_writes(&mut self, ino: Ino, cause: Error) {
        make_room(&mut self.incomplete, |gap| gap.is_reported);
        let is_reported = false;
        self.incomplete.insert(ino, Gap { cause, is_reported });
        self.note_unreported(ino);
    }

    fn note_unreported(&mut self, ino: Ino) {
        self.has_new_loss = true;
        if self.unreported.len() < MAX_LOSSES {
            self.unreported.insert(ino);
        } else {
            self.has_overflowed = true;
        }
    }

    pub fn has_unreported_fence(&self, ino: Ino) -> bool {
        self.fenced.get(&ino) == Some(&None)
    }

    /// Fails if a call through this handle must: it is the first to ask, or was open then.
    pub fn report_fence(&mut self, ino: Ino, handle: u64, last_handle: u64) -> Result<()> {
        let must_fail =
            |last: &mut Option<u64>| last.is_none() | (handle <= *last.get_or_insert(last_handle));
        match self.fenced.get_mut(&ino).is_some_and(must_fail) {
            true => Err(Error::Fenced),
            false => Ok(()),
        }
    }

    /// A `write` or `fsync` has failed. After a fence the file stays marked as incomplete. After
    /// any other failure it is what it would be on a local disk that ran out of space.
    pub fn note_reported(&mut self, ino: Ino) {
        self.unreported.remove(&ino);
        match self.incomplete.get_mut(&ino) {
            Some(gap) if gap.cause == Error::Fenced => gap.is_reported = true,
            _ => drop(self.incomplete.remove(&ino)),
        }
    }

    /// For an `fsync` that found nothing else wrong. Whoever syncs a file after its loss was
    /// reported takes it as it is.
    pub fn accept(&mut self, ino: Ino) -> Result<()> {
        match self.incomplete.get(&ino) {
            Some(gap) if !gap.is_reported => Err(gap.cause),
            _ => {
                self.incomplete.remove(&ino);
                Ok(())
            }
        }
    }

    /// The file was emptied or deleted, so what it lacked no longer matters.
    pub fn forget_writes(&mut self, ino: Ino) {
        if self.incomplete.remove(&ino).is_some() {
            self.unreported.remove(&ino);
        }
    }

    /// Fails if the inode may not get a new name, under which it would pass for whole.
    pub fn check_naming(&mut self, ino: Ino, last_handle: u64) -> Result<()> {
        let mut result = self.report_fence(ino, u64::MAX, last_handle);
        if let Some(gap) = self.incomplete.get_mut(&ino) {
            gap.is_reported = true;
            result = Err(gap.cause);
        }
        if result.is_err() {
            self.unreported.remove(&ino);
        }
        result
    }

    pub fn has_unreported(&self) -> bool {
        self.has_overflowed || !self.unreported.is_empty()
    }

    /// For a caller that may ignore the result. It fails once, and the loss stays unreported for
    /// other callers.
    pub fn report_without_clearing(&mut self) -> Result<()> {
        match std::mem::take(&mut self.has_new_loss) && self.has_unreported() {
            true => Err(Error::Lost),
            false => Ok(()),
        }
    }

    /// For a sync of the whole mount. Each file's own calls still report its loss.
    pub fn report_all(&mut self) -> Result<()> {
        let has_unreported = self.has_unreported();
        (self.unreported, self.has_overflowed) = Default::default();
        match has_unreported {
            true => Err(Error::Lost),
            false => Ok(()),
        }
    }
}

/// Forgets the losses that were reported, and the others too if that frees too little.
fn make_room<T>(table: &mut HashMap<Ino, T>, is_reported: impl Fn(&T) -> bool) {
    if table.len() >= MAX_LOSSES {
        table.retain(|_, loss| !is_reported(loss));
        if table.len() >= MAX_LOSSES / 4 * 3 {
            table.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::wire::FsError;

    use super::*;

    const FILE: Ino = Ino(7);
    const FULL: Error = Error::Fs(FsError::NoSpace);

    fn after(cause: Error) -> Losses {
        let mut losses = Losses::default();
        losses.lose_writes(FILE, cause);
        losses
    }

    #[test]
    fn a_fenced_file_gets_no_name_until_it_is_emptied_or_knowingly_synced() {
        let mut losses = after(Error::Fenced);
        assert_eq!(losses.accept(FILE), Err(Error::Fenced));
        losses.note_reported(FILE);
        for _ in 0..2 {
            assert_eq!(losses.check_naming(FILE, 0), Err(Error::Fenced));
        }
        assert_eq!(losses.accept(FILE), Ok(()));
        assert_eq!(losses.check_naming(FILE, 0), Ok(()));

        let mut losses = after(Error::Fenced);
        losses.forget_writes(FILE);
        assert_eq!(losses.check_naming(FILE, 0), Ok(()));
        assert!(!losses.has_unreported());
    }

    #[test]
    fn a_file_that_found_no_space_gets_a_name_once_its_writer_knows() {
        let mut losses = after(FULL);
        assert_eq!(losses.check_naming(FILE, 0), Err(FULL));
        losses.note_reported(FILE);
        assert_eq!(losses.check_naming(FILE, 0), Ok(()));
    }

    #[test]
    fn a_sync_of_the_mount_reports_a_loss_once_and_hides_it_from_no_file() {
        let mut losses = after(Error::Fenced);
        losses.lose_queued_work(FILE);
        assert_eq!(losses.report_all(), Err(Error::Lost));
        assert_eq!(losses.report_all(), Ok(()));
        assert!(losses.report_fence(FILE, 9, 9).is_err());
        assert!(losses.accept(FILE).is_err());
    }

    #[test]
    fn the_tables_are_bounded_and_a_forgotten_loss_still_fails_a_sync() {
        let (mut losses, inodes) = (Losses::default(), (0..=MAX_LOSSES as u64).map(Ino));
        for ino in inodes.clone() {
            losses.lose_queued_work(ino);
            losses.lose_writes(ino, Error::Fenced);
        }
        let sizes = [
            losses.fenced.len(),
            losses.incomplete.len(),
            losses.unreported.len(),
        ];
        assert!(sizes.iter().all(|size| *size <= MAX_LOSSES));
        inodes.for_each(|ino| losses.note_reported(ino));
        assert_eq!(losses.report_all(), Err(Error::Lost));
    }
}
