//! A read of a name or a cell gives the last change before it, or one that overlaps it.

use std::collections::HashMap;

use super::{Breach, Violation};
use crate::history::{Call, Event, Place, Time, Value};

struct Change {
    mount: usize,
    start: Time,
    /// By when it had surely happened. Never, if it failed and nobody has seen it.
    settled: Time,
}

/// Stands for the time before the first change, when every name was absent.
const BEGINNING: usize = 0;

struct Changes<'a> {
    all: Vec<Change>,
    /// In the order of their starts.
    of_place: HashMap<&'a Place, Vec<usize>>,
    of_fact: HashMap<(&'a Place, Value), Vec<usize>>,
}

pub fn check(events: &[Event]) -> Vec<Violation<'_>> {
    let mut changes = Changes::of(events);
    let mut succeeded: Vec<_> = events.iter().filter(|it| it.error.is_none()).collect();
    // What a read has seen binds the reads that start after its end.
    succeeded.sort_by_key(|event| event.during.end);
    let mut violations = Vec::new();
    for event in succeeded {
        if let Call::Look(facts) = &event.call {
            let mut facts = facts.iter();
            violations.extend(facts.find_map(|(place, value)| changes.judge(event, place, *value)));
        }
    }
    let is_torn = |event: &&Event| {
        matches!(
            event.call,
            Call::Draft {
                seen: Value::Garbled
            }
        )
    };
    violations.extend(
        events
            .iter()
            .filter(is_torn)
            .map(|event| Breach::WrongBytes.by(event, "a file was in place without its data")),
    );
    violations
}

impl<'a> Changes<'a> {
    fn of(events: &'a [Event]) -> Self {
        let mut changes = Self {
            all: vec![Change {
                mount: usize::MAX,
                start: Time::ZERO,
                settled: Time::ZERO,
            }],
            of_place: HashMap::new(),
            of_fact: HashMap::new(),
        };
        let mut events: Vec<_> = events.iter().collect();
        events.sort_by_key(|event| event.during.start);
        for event in events {
            let Call::Change(facts) = &event.call else {
                continue;
            };
            let index = changes.all.len();
            changes.all.push(Change {
                mount: event.mount,
                start: event.during.start,
                settled: event.error.map_or(event.during.end, |_| Time::MAX),
            });
            for (place, value) in facts {
                changes.of_place.entry(place).or_default().push(index);
                let makers = changes.of_fact.entry((place, *value));
                makers.or_default().push(index);
            }
        }
        changes
    }

    /// Of the changes that had surely happened by then, the one that began last.
    fn last_before(&self, place: &Place, time: Time) -> &Change {
        let changes = self.of_place.get(place).map_or(&[][..], Vec::as_slice);
        let begun = changes.partition_point(|index| self.all[*index].start < time);
        let mut newest_first = changes[..begun].iter().rev();
        let last = newest_first.find(|index| self.all[**index].settled < time);
        &self.all[*last.unwrap_or(&BEGINNING)]
    }

    fn judge(&mut self, look: &'a Event, place: &'a Place, value: Value) -> Option<Violation<'a>> {
        let mut makers = (self.of_fact.get(&(place, value)).cloned()).unwrap_or_default();
        makers.extend((value == Value::Absent).then_some(BEGINNING));
        makers.retain(|index| self.all[*index].start < look.during.end);
        if makers.is_empty() {
            return Some(Breach::WrongBytes.by(look, format!("{place:?} held {value:?}")));
        }
        let last = self.last_before(place, look.during.start).start;
        makers.retain(|index| self.all[*index].settled >= last);
        match (makers.as_slice(), place) {
            ([], _) => {
                let detail = format!("{place:?} held {value:?} despite a change at {last:?}");
                return Some(Breach::LostChange.by(look, detail));
            }
            // Not so for a cell, or on the mount that made it: that may die with the mount.
            ([maker], Place::Name(_)) if self.all[*maker].mount != look.mount => {
                let settled = &mut self.all[*maker].settled;
                *settled = look.during.end.min(*settled);
            }
            _ => {}
        }
        None
    }
}
