//! Appends from any mounts land whole, once, and in the order in which they returned.

use std::collections::{HashMap, HashSet};

use super::{Breach, Violation};
use crate::history::{Call, Event, Time, Value};

type Appends<'a> = HashMap<u64, &'a Event>;

pub fn check(events: &[Event]) -> Vec<Violation<'_>> {
    let mut logs: HashMap<u64, Appends> = HashMap::new();
    for event in events {
        if let Call::Append { log, record } = event.call {
            logs.entry(log).or_default().insert(record, event);
        }
    }
    let mut violations = Vec::new();
    for event in events.iter().filter(|event| event.error.is_none()) {
        if let Call::Scan { log, records } = &event.call {
            violations.extend(judge(event, records, logs.entry(*log).or_default()));
        }
    }
    violations
}

fn judge<'a>(scan: &'a Event, records: &[Value], appends: &Appends) -> Option<Violation<'a>> {
    let returned_before = |append: &Event, time| append.error.is_none() && append.during.end < time;
    let (mut seen, mut latest_start) = (HashSet::new(), Time::ZERO);
    for (position, value) in records.iter().enumerate() {
        let known = match value {
            Value::Content(record) => appends.get_key_value(record),
            _ => None,
        };
        let detail = || format!("record {position} of {} is {value:?}", records.len());
        let Some((record, append)) = known.filter(|(_, it)| it.during.start < scan.during.end)
        else {
            return Some(Breach::WrongBytes.by(scan, detail()));
        };
        if !seen.insert(record) || returned_before(append, latest_start) {
            return Some(Breach::DisorderedLog.by(scan, detail()));
        }
        latest_start = latest_start.max(append.during.start);
    }
    let (_, missing) = appends.iter().find(|(record, append)| {
        returned_before(append, scan.during.start) && !seen.contains(record)
    })?;
    Some(Breach::LostChange.by(scan, format!("no trace of {missing:?}")))
}
