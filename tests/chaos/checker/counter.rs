//! Under a lock, each increment starts from the result of the one before.

use super::{Breach, Violation};
use crate::history::{Call, Event, Time, Value};

pub fn check(events: &[Event]) -> Vec<Violation<'_>> {
    let (mut violations, mut starts, mut counted) = (Vec::new(), Vec::new(), Vec::new());
    for event in events {
        let Call::Increment { seen } = event.call else {
            continue;
        };
        starts.push(event.during.start);
        match (event.error, seen) {
            (Some(_), _) => {}
            (None, Value::Content(count)) => counted.push((count, event)),
            (None, _) => violations.push(Breach::WrongBytes.by(event, "no count was there")),
        }
    }
    starts.sort();
    counted.sort_by_key(|(count, event)| (*count, event.during.end));

    let (mut previous, mut latest_start) = (None, Time::ZERO);
    for (count, event) in counted {
        let begun = starts.partition_point(|start| *start < event.during.end);
        if count >= begun as u64 {
            let detail = format!("only {begun} increments had begun");
            violations.push(Breach::WrongBytes.by(event, detail));
        } else if previous == Some(count) {
            violations.push(Breach::BrokenLock.by(event, "another increment saw this count"));
        } else if event.during.end < latest_start {
            let detail = format!("an increment at {latest_start:?} saw a lower count");
            violations.push(Breach::BrokenLock.by(event, detail));
        }
        previous = Some(count);
        latest_start = latest_start.max(event.during.start);
    }
    violations
}
