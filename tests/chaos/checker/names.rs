//! Changes of names that nobody syncs are seen at once by every mount, and outlive any fault of
//! nodes. A mount that is killed or fenced may lose them, but only from the latest backwards, and
//! none that another mount has seen.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::{Breach, Violation};
use crate::history::{Call, Event, History, NameChange, Names, Time, overlap};

/// A directory's states in order, from the last that is surely stored to the present one.
type Past = Vec<Names>;

/// All the pasts that a directory may have had, given what has been seen of it.
struct Possible(BTreeSet<Past>);

pub fn check(history: &History) -> Vec<Violation<'_>> {
    let mut by_owner: BTreeMap<usize, Vec<&Event>> = BTreeMap::new();
    for event in &history.events {
        let owner = match event.call {
            Call::Rearrange { .. } => event.mount,
            Call::List { owner, .. } if event.error.is_none() => owner,
            _ => continue,
        };
        by_owner.entry(owner).or_default().push(event);
    }
    let directories = by_owner.into_iter();
    directories
        .flat_map(|(owner, events)| follow(history, owner, events))
        .collect()
}

fn follow<'a>(history: &History, owner: usize, mut events: Vec<&'a Event>) -> Vec<Violation<'a>> {
    let is_struck = |during: &Range<Time>| {
        let mut outages = history.outages.iter();
        outages.any(|outage| outage.mount == owner && overlap(&outage.during, during))
    };
    events.sort_by_key(|event| event.during.start);
    let (mut possible, mut last_end) = (Possible::stored(&Names::new()), Time::ZERO);
    let mut violations = Vec::new();
    for event in events {
        if is_struck(&(last_end..event.during.end)) {
            possible.allow_loss();
        }
        last_end = event.during.end;
        let (seen, changes) = match &event.call {
            Call::Rearrange { seen, changes } => (seen.as_ref(), &changes[..]),
            Call::List { seen, .. } => (Some(seen), &[][..]),
            _ => continue,
        };
        if let Some(seen) = seen {
            let expected = possible.present();
            if !expected.contains(seen) {
                let detail = format!("the names should have been one of {expected:?}");
                violations.push(Breach::LostChange.by(event, detail));
                possible = Possible::stored(seen);
            } else if event.mount == owner {
                possible.0.retain(|past| past.last() == Some(seen));
            } else {
                possible = Possible::stored(seen);
            }
        }
        let is_exposed = is_struck(&event.during);
        for (index, change) in changes.iter().enumerate() {
            if is_exposed {
                possible.allow_loss();
            }
            let changed = possible.after(change);
            if event.error.is_some() && index + 1 == changes.len() {
                possible.0.extend(changed);
            } else {
                possible.0 = changed;
            }
        }
        if is_exposed {
            possible.allow_loss();
        }
    }
    violations
}

impl Possible {
    fn stored(names: &Names) -> Self {
        Self([vec![names.clone()]].into())
    }

    fn present(&self) -> BTreeSet<&Names> {
        self.0.iter().filter_map(|past| past.last()).collect()
    }

    fn allow_loss(&mut self) {
        let pasts = self.0.iter();
        let beginnings = pasts.flat_map(|past| (1..=past.len()).map(|length| &past[..length]));
        self.0 = (BTreeSet::from_iter(beginnings).into_iter())
            .map(Vec::from)
            .collect();
    }

    fn after(&self, change: &NameChange) -> BTreeSet<Past> {
        let go_on = |past: &Past| Some([&past[..], &[change.applied_to(past.last()?)?]].concat());
        self.0.iter().filter_map(go_on).collect()
    }
}
