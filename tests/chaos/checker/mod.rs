//! Compares a history with the promises of the file system. It does no I/O.
//!
//! That waiting ends is not judged here: a call that never returns keeps the run from ending.

mod counter;
mod errors;
mod logs;
mod names;
mod places;
#[cfg(test)]
mod tests;

use crate::history::{Call, Event, History, Value};

const VIOLATIONS_SHOWN: usize = 12;
const CHARACTERS_SHOWN: usize = 600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breach {
    /// A read missed a change that had returned, or that another read had seen.
    LostChange,
    /// A read gave bytes that nobody had written there.
    WrongBytes,
    /// Appended records were doubled or out of order.
    DisorderedLog,
    /// A holder of the lock did not see the work of the one before it.
    BrokenLock,
    /// A call failed that should have waited.
    NeedlessError,
}

#[derive(Debug)]
pub struct Violation<'a> {
    pub breach: Breach,
    pub event: &'a Event,
    pub detail: String,
}

impl Breach {
    fn by(self, event: &Event, detail: impl Into<String>) -> Violation<'_> {
        Violation {
            breach: self,
            event,
            detail: detail.into(),
        }
    }
}

pub fn check(history: &History) -> Vec<Violation<'_>> {
    let mut violations = errors::check(history);
    violations.extend(places::check(&history.events));
    violations.extend(names::check(history));
    violations.extend(logs::check(&history.events));
    violations.extend(counter::check(&history.events));
    violations.extend(history.events.iter().filter_map(check_reread));
    violations.sort_by_key(|violation| violation.event.during.end);
    violations
}

fn check_reread(event: &Event) -> Option<Violation<'_>> {
    let Call::Reread { written, seen, .. } = event.call else {
        return None;
    };
    (event.error.is_none() && seen != Value::Content(written))
        .then(|| Breach::WrongBytes.by(event, "an open file did not outlive its name"))
}

/// The kinds of violation, in the order of their first appearance.
pub fn breaches(history: &History) -> Vec<Breach> {
    let mut breaches = Vec::new();
    for Violation { breach, .. } in check(history) {
        if !breaches.contains(&breach) {
            breaches.push(breach);
        }
    }
    breaches
}

#[track_caller]
pub fn assert_kept(history: &History) {
    let violations = check(history);
    for violation in violations.iter().take(VIOLATIONS_SHOWN) {
        let (detail, event) = (&violation.detail, format!("{:?}", violation.event));
        eprintln!("{:?}: {detail:.CHARACTERS_SHOWN$}", violation.breach);
        eprintln!("    {event:.CHARACTERS_SHOWN$}");
    }
    assert_eq!(violations.len(), 0, "promises were broken");
}
