use std::ops::Range;

use rustix::io::Errno;

use super::Breach::{self, *};
use crate::history::Value::{Absent, Content, Garbled};
use crate::history::{
    Call, Event, Fact, Fate, History, NameChange, Names, Outage, Place, Replacement, Time, Value,
};

fn span(seconds: Range<u64>) -> Range<Time> {
    Time::from_secs(seconds.start)..Time::from_secs(seconds.end)
}

fn ok(seconds: Range<u64>, call: Call) -> Event {
    Event {
        mount: 0,
        during: span(seconds),
        call,
        error: None,
    }
}

fn failed(error: Errno, event: Event) -> Event {
    let error = Some(error);
    Event { error, ..event }
}

fn name(path: &str, value: Value) -> Fact {
    (Place::Name(path.into()), value)
}

fn put(seconds: Range<u64>, path: &str, value: Value) -> Event {
    ok(seconds, Call::Change(vec![name(path, value)]))
}

fn look(seconds: Range<u64>, path: &str, value: Value) -> Event {
    ok(seconds, Call::Look(vec![name(path, value)]))
}

fn append(seconds: Range<u64>, record: u64) -> Event {
    ok(seconds, Call::Append { log: 0, record })
}

fn scan(seconds: Range<u64>, records: &[u64]) -> Event {
    let records = records.iter().copied().map(Content).collect();
    ok(seconds, Call::Scan { log: 0, records })
}

fn increment(seconds: Range<u64>, count: u64) -> Event {
    let seen = Content(count);
    ok(seconds, Call::Increment { seen })
}

fn reread(seconds: Range<u64>, seen: Value) -> Event {
    let call = Call::Reread {
        opened: Time::ZERO,
        written: 1,
        seen,
    };
    ok(seconds, call)
}

/// Each letter is a name.
fn names(letters: &str) -> Names {
    letters.chars().map(String::from).collect()
}

/// `+a` makes a name, `-a` removes it, and `ab` renames it.
fn rearrange(seconds: Range<u64>, seen: &str, changes: &[&str]) -> Event {
    let change = |text: &&str| match text.split_at(1) {
        ("+", name) => NameChange::Make(name.into()),
        ("-", name) => NameChange::Remove(name.into()),
        (from, to) => NameChange::Rename {
            from: from.into(),
            to: to.into(),
        },
    };
    let (seen, changes) = (Some(names(seen)), changes.iter().map(change).collect());
    ok(seconds, Call::Rearrange { seen, changes })
}

/// Of mount 0's directory, by mount 2.
fn list(seconds: Range<u64>, seen: &str) -> Event {
    let (owner, seen) = (0, names(seen));
    Event {
        mount: 2,
        ..ok(seconds, Call::List { owner, seen })
    }
}

/// Mount 0 is fenced and mount 1 is killed, both from second 10 to second 20.
fn judge(before: &[Event], after: &[Event]) -> Vec<Breach> {
    let outage = |(mount, fate)| Outage {
        mount,
        during: span(10..20),
        fate,
    };
    super::breaches(&History {
        events: [before, after].concat(),
        outages: [(0, Fate::Fenced), (1, Fate::Killed)].map(outage).into(),
        ..History::default()
    })
}

#[test]
fn a_read_gives_the_last_change_or_one_under_way() {
    let puts = [put(1..2, "a", Content(1)), put(5..8, "a", Content(2))];
    assert_eq!(judge(&puts, &[look(0..1, "a", Absent)]), []);
    assert_eq!(judge(&puts, &[look(6..7, "a", Content(1))]), []);
    assert_eq!(judge(&puts, &[look(6..7, "a", Content(2))]), []);
    assert_eq!(judge(&puts, &[look(3..4, "a", Absent)]), [LostChange]);
    assert_eq!(judge(&puts, &[look(9..10, "a", Content(1))]), [LostChange]);
}

#[test]
fn either_of_two_overlapping_changes_may_win() {
    let puts = [put(1..4, "a", Content(1)), put(2..3, "a", Content(2))];
    assert_eq!(judge(&puts, &[look(5..6, "a", Content(1))]), []);
    assert_eq!(judge(&puts, &[look(5..6, "a", Content(2))]), []);
}

#[test]
fn bytes_that_nobody_had_written_there_are_wrong() {
    let puts = [put(1..2, "a", Content(1)), put(5..6, "b", Content(2))];
    assert_eq!(judge(&puts, &[look(3..4, "a", Garbled)]), [WrongBytes]);
    assert_eq!(judge(&puts, &[look(7..8, "a", Content(2))]), [WrongBytes]);
    assert_eq!(judge(&puts, &[look(3..4, "b", Content(2))]), [WrongBytes]);
}

#[test]
fn a_removed_name_stays_removed() {
    let puts = [put(1..2, "a", Content(1)), put(3..4, "a", Absent)];
    assert_eq!(judge(&puts, &[look(5..6, "a", Absent)]), []);
    assert_eq!(judge(&puts, &[look(5..6, "a", Content(1))]), [LostChange]);
}

#[test]
fn a_failed_rename_may_leave_either_name_but_not_both_or_neither() {
    let rename = Call::Change(vec![name("a", Absent), name("b", Content(1))]);
    let before = [
        put(1..2, "a", Content(1)),
        failed(Errno::IO, ok(11..12, rename)),
    ];
    let seeing = |a, b| {
        let looks = [(30..31, "a", a), (32..33, "b", b), (34..35, "a", a)];
        judge(
            &before,
            &looks.map(|(at, path, it)| Event {
                mount: 1,
                ..look(at, path, it)
            }),
        )
    };
    assert_eq!(seeing(Content(1), Absent), []);
    assert_eq!(seeing(Absent, Content(1)), []);
    assert_eq!(seeing(Content(1), Content(1)), [LostChange]);
    assert_eq!(seeing(Absent, Absent), [LostChange]);
}

#[test]
fn data_that_was_read_but_never_synced_may_vanish() {
    let cell = |version| vec![(Place::Cell("a".into(), 0), Content(version))];
    let read = |seconds, version| ok(seconds, Call::Look(cell(version)));
    let first = ok(1..2, Call::Change(cell(1)));
    let second = ok(11..14, Call::Change(cell(2)));
    let reads = [read(12..13, 2), read(30..31, 1)];
    let unsynced = failed(Errno::IO, second.clone());
    assert_eq!(judge(&[first.clone(), unsynced], &reads), []);
    assert_eq!(judge(&[first, second], &reads), [LostChange]);
}

#[test]
fn a_log_has_each_acknowledged_record_once_and_in_order() {
    let lost = failed(Errno::IO, append(11..12, 4));
    let appends = [append(1..2, 1), append(3..6, 2), append(4..5, 3), lost];
    let seeing = |records| judge(&appends, &[scan(30..31, records)]);
    assert_eq!(seeing(&[1, 2, 3]), []);
    assert_eq!(seeing(&[1, 3, 2, 4]), []);
    assert_eq!(seeing(&[1, 3]), [LostChange]);
    assert_eq!(seeing(&[2, 1, 3]), [DisorderedLog]);
    assert_eq!(seeing(&[1, 2, 3, 4, 4]), [DisorderedLog]);
    assert_eq!(seeing(&[1, 2, 3, 9]), [WrongBytes]);
}

#[test]
fn a_counter_neither_repeats_nor_goes_back_nor_leaps() {
    let unsure = failed(Errno::IO, increment(11..12, 1));
    let before = [increment(1..2, 0), unsure];
    assert_eq!(judge(&before, &[increment(30..31, 1)]), []);
    assert_eq!(judge(&before, &[increment(30..31, 2)]), []);
    assert_eq!(judge(&before, &[increment(30..31, 0)]), [BrokenLock]);
    assert_eq!(judge(&before, &[increment(30..31, 3)]), [WrongBytes]);
    let undone = [increment(30..31, 2), increment(32..33, 1)];
    assert_eq!(judge(&before, &undone), [BrokenLock]);
}

#[test]
fn an_open_file_keeps_its_bytes_unless_its_mount_was_fenced() {
    let gone = |seconds| failed(Errno::STALE, reread(seconds, Absent));
    assert_eq!(judge(&[], &[reread(1..2, Content(1))]), []);
    assert_eq!(judge(&[], &[reread(30..31, Garbled)]), [WrongBytes]);
    assert_eq!(judge(&[], &[gone(1..2)]), [NeedlessError]);
    assert_eq!(judge(&[], &[gone(30..31)]), []);
}

#[test]
fn a_fence_excuses_only_eio_on_its_own_mounts_changes() {
    let on = |mount, error, event| judge(&[], &[failed(error, Event { mount, ..event })]);
    assert_eq!(on(0, Errno::IO, append(9..11, 1)), []);
    assert_eq!(on(0, Errno::IO, append(21..22, 1)), [NeedlessError]);
    assert_eq!(on(0, Errno::NOSPC, append(9..11, 1)), [NeedlessError]);
    assert_eq!(on(0, Errno::IO, scan(9..11, &[])), [NeedlessError]);
    assert_eq!(on(2, Errno::IO, append(9..11, 1)), [NeedlessError]);
    assert_eq!(on(1, Errno::NOTCONN, scan(9..11, &[])), []);
}

#[test]
fn a_replacement_excuses_only_exdev_on_its_own_mount_while_it_lasts() {
    let on = |mount, error, seconds| {
        let event = Event {
            mount,
            ..put(seconds, "a", Absent)
        };
        super::breaches(&History {
            events: vec![failed(error, event)],
            replacements: vec![Replacement {
                mount: 0,
                during: span(10..20),
            }],
            ..History::default()
        })
    };
    assert_eq!(on(0, Errno::XDEV, 9..11), []);
    assert_eq!(on(0, Errno::XDEV, 21..22), [NeedlessError]);
    assert_eq!(on(1, Errno::XDEV, 9..11), [NeedlessError]);
    assert_eq!(on(0, Errno::IO, 9..11), [NeedlessError]);
}

#[test]
fn a_fenced_reader_may_lose_only_a_file_that_lost_its_name() {
    let read = [failed(Errno::STALE, look(9..21, "a", Absent))];
    assert_eq!(judge(&[put(15..16, "a", Absent)], &read), []);
    assert_eq!(judge(&[put(15..16, "b", Absent)], &read), [NeedlessError]);
}

#[test]
fn unsynced_names_are_kept_while_their_mount_is_spared() {
    let changes = [rearrange(1..2, "", &["+a", "+b", "ac"])];
    assert_eq!(judge(&changes, &[list(3..4, "bc")]), []);
    assert_eq!(judge(&changes, &[list(3..4, "ab")]), [LostChange]);
    assert_eq!(judge(&changes, &[rearrange(3..4, "ab", &[])]), [LostChange]);
    let later = [rearrange(21..22, "", &["+a"])];
    assert_eq!(judge(&later, &[list(30..31, "")]), [LostChange]);
}

#[test]
fn a_fence_leaves_a_prefix_of_the_unsynced_names_with_all_that_another_mount_saw() {
    let before = [
        rearrange(1..2, "", &["+a"]),
        list(3..4, "a"),
        rearrange(5..6, "a", &["+b", "ac"]),
        rearrange(7..8, "bc", &["-b"]),
    ];
    for kept in ["a", "ab", "bc", "c"] {
        assert_eq!(judge(&before, &[list(30..31, kept)]), [], "{kept}");
    }
    for broken in ["", "b", "abc", "ac"] {
        assert_eq!(judge(&before, &[list(30..31, broken)]), [LostChange]);
    }
    let flickering = [list(30..31, "ab"), list(32..33, "bc")];
    assert_eq!(judge(&before, &flickering), [LostChange]);
}

#[test]
fn a_change_of_names_may_follow_a_fence_and_one_that_failed_may_have_happened() {
    let across = [failed(Errno::IO, rearrange(9..21, "", &["+a", "+b", "bc"]))];
    for kept in ["", "a", "ab", "ac", "b", "c"] {
        assert_eq!(judge(&across, &[list(30..31, kept)]), [], "{kept}");
    }
    assert_eq!(judge(&across, &[list(30..31, "bc")]), [LostChange]);
}

#[test]
fn a_name_that_was_last_changed_before_a_fence_may_refuse_its_first_rename() {
    let refused = |seconds, change| failed(Errno::IO, rearrange(seconds, "ab", &[change]));
    for lost in ["-a", "ac", "ba", "+c"] {
        let before = [rearrange(1..2, "", &["+a", "+b", lost])];
        assert_eq!(judge(&before, &[refused(30..31, "ad")]), [], "{lost}");
        assert_eq!(judge(&before, &[refused(30..31, "-a")]), [NeedlessError]);
        let twice = [refused(30..31, "ad"), refused(32..33, "ae")];
        assert_eq!(judge(&before, &twice), [NeedlessError]);
    }
    let after = [rearrange(21..22, "", &["+a", "+b"])];
    assert_eq!(judge(&after, &[refused(30..31, "ad")]), [NeedlessError]);
}
