//! No fault of nodes may fail a call, and a fence only those that had something to lose by it.

use std::ops::Range;

use rustix::io::Errno;

use super::{Breach, Violation};
use crate::history::{Call, Event, Fact, Fate, History, NameChange, Place, Time, overlap};

pub fn check(history: &History) -> Vec<Violation<'_>> {
    let events = history.events.iter();
    events
        .filter_map(|event| {
            let error = (event.error).filter(|error| !is_excused(history, event, *error))?;
            Some(Breach::NeedlessError.by(event, error.to_string()))
        })
        .collect()
}

fn is_excused(history: &History, event: &Event, error: Errno) -> bool {
    // The kernel refuses a rename or link whose two paths it resolves on either side of the switch.
    if error == Errno::XDEV
        && (history.replacements.iter())
            .any(|it| it.mount == event.mount && overlap(&it.during, &event.during))
    {
        return true;
    }
    if error == Errno::IO && reports_earlier_fence(history, event) {
        return true;
    }
    let exposed = match event.call {
        Call::Reread { opened, .. } => opened..event.during.end,
        _ => event.during.clone(),
    };
    // A fenced mount no longer keeps alive the files that it has open and that have no name.
    let is_gone = [Errno::IO, Errno::STALE].contains(&error);
    (history.outages.iter())
        .filter(|outage| outage.mount == event.mount && overlap(&outage.during, &exposed))
        .any(|outage| match (outage.fate, &event.call) {
            (Fate::Killed, _) | (_, Call::Draft { .. }) => true,
            (_, Call::Change(_) | Call::Append { .. } | Call::Increment { .. }) => {
                error == Errno::IO
            }
            (_, Call::Reread { .. }) => is_gone,
            (_, Call::Look(facts)) => is_gone && was_renamed(history, facts, &exposed),
            // The fence may have taken the name that it was about to change.
            (_, Call::Rearrange { .. }) => is_gone || error == Errno::NOENT,
            (_, Call::Scan { .. } | Call::List { .. }) => false,
        })
}

/// A fence may undo a change of a name, or leave the mount unsure of it. The first rename of that
/// name then fails, however much later it comes, so that an old file does not pass for a new one.
fn reports_earlier_fence(history: &History, event: &Event) -> bool {
    let Some(NameChange::Rename { from: name, .. }) = name_changes(event).last() else {
        return false;
    };
    let earlier = (history.events.iter())
        .filter(|it| it.mount == event.mount && it.during.start < event.during.start);
    let touches = |change: &NameChange| match change {
        NameChange::Make(one) | NameChange::Remove(one) => one == name,
        NameChange::Rename { from, to } => from == name || to == name,
    };
    let last_touched = earlier
        .filter(|it| name_changes(it).iter().any(touches))
        .map(|it| it.during.start)
        .max();
    last_touched.is_some_and(|touched| {
        (history.outages.iter())
            .filter(|outage| outage.mount == event.mount && outage.fate == Fate::Fenced)
            .any(|outage| overlap(&outage.during, &(touched..event.during.end)))
    })
}

fn name_changes(event: &Event) -> &[NameChange] {
    match &event.call {
        Call::Rearrange { changes, .. } => changes,
        _ => &[],
    }
}

fn was_renamed(history: &History, looked_at: &[Fact], during: &Range<Time>) -> bool {
    let is_looked_at = |(changed, _): &Fact| {
        matches!(changed, Place::Name(_)) && looked_at.iter().any(|(place, _)| place == changed)
    };
    history.events.iter().any(|event| {
        matches!(&event.call, Call::Change(facts) if facts.iter().any(is_looked_at))
            && overlap(&event.during, during)
    })
}
