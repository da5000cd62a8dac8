//! Which snapshot the schedule takes or deletes next.

use rdfs_common::ids::SnapshotId;
use rdfs_common::inode::Timestamp;
use rdfs_common::units::format_time;
use rdfs_common::wire::{Catalog, Period};

const DAY_SECONDS: i64 = 24 * 60 * 60;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Task {
    Take { name: String, period: Period },
    Delete(SnapshotId),
}

/// Such as `hourly-2027-01-04T09`, in UTC. A week goes by its Monday.
fn name_at(period: Period, now: Timestamp) -> String {
    let seconds = now.seconds;
    // The first day of 1970 was a Thursday.
    let since_monday = (seconds / DAY_SECONDS + 3) % 7 * DAY_SECONDS;
    let (start, shown) = match period {
        Period::Hourly => (seconds, "2027-01-04T09".len()),
        Period::Daily => (seconds, "2027-01-04".len()),
        Period::Weekly => (seconds.saturating_sub(since_monday), "2027-01-04".len()),
    };
    let time = format_time(Timestamp {
        seconds: start,
        nanos: 0,
    });
    format!("{}-{}", period.word(), &time[..shown])
}

/// Snapshots go by their count and their order, never by their age: neither a wrong clock nor a
/// long outage can delete them all. With a count of 0, those that there are stay.
pub fn next_task(catalog: &Catalog, period: Period, kept: usize, now: Timestamp) -> Option<Task> {
    if kept == 0 {
        return None;
    }
    let name = name_at(period, now);
    let ours = Vec::from_iter((catalog.snapshots.iter()).filter(|it| it.period == Some(period)));
    if ours.len() > kept {
        // If the clock has gone back, the oldest may be the one that would be taken again.
        let oldest = ours.iter().find(|it| it.name != name);
        return oldest.map(|oldest| Task::Delete(oldest.id));
    }
    (catalog.named(name.as_bytes()).is_none()).then_some(Task::Take { name, period })
}

#[cfg(test)]
mod tests {
    use rdfs_common::ids::ShardId;
    use rdfs_common::wire::Snapshot;

    use super::*;

    fn at(time: &str) -> Timestamp {
        humantime::parse_rfc3339(time).unwrap().into()
    }

    /// Does all that is due, and returns the names that are left.
    fn run(catalog: &mut Catalog, kept: usize, time: &str) -> Vec<String> {
        let mut tasks = 0;
        while let Some(task) = next_task(catalog, Period::Hourly, kept, at(time)) {
            match task {
                Task::Delete(id) => catalog.snapshots.retain(|it| it.id != id),
                Task::Take { name, period } => add(catalog, &name, Some(period)),
            }
            tasks += 1;
            assert!(tasks < 10, "it never ends");
        }
        let text = |it: &Snapshot| String::from_utf8_lossy(&it.name).replace("hourly-", "");
        catalog.snapshots.iter().map(text).collect()
    }

    fn add(catalog: &mut Catalog, name: &str, period: Option<Period>) {
        catalog.snapshots.push(Snapshot {
            id: SnapshotId(catalog.snapshots.last().map_or(1, |it| it.id.0 + 1)),
            name: name.to_owned().into(),
            created: Default::default(),
            period,
            last_shard: ShardId::ROOT,
        });
    }

    #[test]
    fn a_name_is_that_of_its_hour_day_or_monday() {
        let names = Period::ALL.map(|period| name_at(period, at("2027-01-03T23:59:59Z")));
        let expected = [
            "hourly-2027-01-03T23",
            "daily-2027-01-03",
            "weekly-2026-12-28",
        ];
        assert_eq!(names, expected);
        let monday = name_at(Period::Weekly, at("2027-01-04T00:00:00Z"));
        assert_eq!(monday, "weekly-2027-01-04");
    }

    #[test]
    fn so_many_are_kept_whatever_the_clock_does_and_no_other_snapshot_goes() {
        let mut catalog = Catalog::default();
        add(&mut catalog, "mine", None);
        run(&mut catalog, 2, "2027-01-04T09:10:00Z");
        run(&mut catalog, 2, "2027-01-04T09:50:00Z");
        let names = run(&mut catalog, 2, "2027-01-04T10:00:00Z");
        assert_eq!(names, ["mine", "2027-01-04T09", "2027-01-04T10"]);
        let names = run(&mut catalog, 2, "2099-01-01T00:00:00Z");
        assert_eq!(names, ["mine", "2027-01-04T10", "2099-01-01T00"]);
        assert_eq!(run(&mut catalog, 0, "2027-01-04T11:00:00Z"), names);
        let names = run(&mut catalog, 1, "2027-01-04T10:30:00Z");
        assert_eq!(names, ["mine", "2027-01-04T10"]);
    }
}
