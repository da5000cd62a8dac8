//! A mount that lives must own up to what it has lost: no `sync` of it may pass over a loss that no
//! call has reported.

use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_simulation::now;

use crate::history;

/// What one run of a mount has said about its work.
pub struct Ledger {
    pub name: String,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    is_dead: bool,
    /// When calls failed in a way that tells of lost work.
    reports: Vec<Duration>,
    clean_syncs: Vec<Range<Duration>>,
    /// Calls that succeeded, and whose work is known to be lost.
    losses: Vec<(Range<Duration>, String)>,
}

impl Entries {
    fn vouch_for(&self, call: &Range<Duration>) -> bool {
        let sync = self.clean_syncs.iter().find(|sync| sync.start >= call.end);
        sync.is_some_and(|sync| {
            !(self.reports.iter()).any(|it| (call.start..=sync.end).contains(it))
        })
    }
}

impl Ledger {
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            entries: Mutex::default(),
        }
    }

    pub fn is_dead(&self) -> bool {
        self.entries.lock().is_dead
    }

    pub fn note_death(&self) {
        self.entries.lock().is_dead = true;
    }

    pub fn note_error(&self, error: Error) {
        match error {
            Error::Fenced | Error::Lost | Error::Fs(FsError::NoSpace) => {
                self.entries.lock().reports.push(now());
            }
            // Whether these are right is for the caller to say.
            Error::Fs(_) | Error::Damaged => {}
            _ => _ = history::violate(format_args!("a call on {} failed: {error}", self.name)),
        }
    }

    pub fn note_clean_sync(&self, start: Duration) {
        let mut entries = self.entries.lock();
        entries.clean_syncs.push(start..now());
        for (call, what) in std::mem::take(&mut entries.losses) {
            if call.end > start {
                entries.losses.push((call, what));
            } else if entries.vouch_for(&call) {
                history::violate(format_args!(
                    "{} never reported that it lost {what}",
                    self.name
                ));
            }
        }
    }

    /// Whether the mount has said that the work of a call at that time is stored.
    pub fn vouches_for(&self, call: &Range<Duration>) -> bool {
        self.entries.lock().vouch_for(call)
    }

    pub fn note_loss(&self, call: Range<Duration>, what: String) {
        self.entries.lock().losses.push((call, what));
    }
}
