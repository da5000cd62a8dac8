//! What has happened in this run, and the first thing that went wrong.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};

use rdfs_simulation::now;

const LINES_IN_ACCOUNT: usize = 40;

/// A check has failed, and the run is over.
#[derive(Debug)]
pub struct Violated;

pub type Outcome<T = ()> = Result<T, Violated>;

#[derive(Default)]
struct History {
    is_traced: bool,
    digest: DefaultHasher,
    account: VecDeque<String>,
    calls: u64,
    violation: Option<String>,
}

thread_local! {
    static HISTORY: RefCell<History> = RefCell::default();
}

pub fn begin(is_traced: bool) {
    HISTORY.with_borrow_mut(|history| history.is_traced = is_traced);
    // A runtime would catch a task's panic, and carry on.
    std::panic::set_hook(Box::new(|panic| _ = violate(panic)));
}

pub fn stamped(text: impl Display) -> String {
    format!("{:9.4} {text}", now().as_secs_f64())
}

/// Something that a reader of a failure's account should know.
pub fn event(text: impl Display) {
    let line = stamped(text);
    record(&line);
    HISTORY.with_borrow_mut(|history| {
        if history.violation.is_none() {
            history.account.push_back(line);
            let surplus = history.account.len().saturating_sub(LINES_IN_ACCOUNT);
            history.account.drain(..surplus);
        }
    });
}

/// What a program did, and how that ended.
pub fn call(text: impl Display) {
    record(&stamped(text));
    HISTORY.with_borrow_mut(|history| history.calls += 1);
}

fn record(line: &str) {
    HISTORY.with_borrow_mut(|history| {
        line.hash(&mut history.digest);
        if history.is_traced {
            println!("{line}");
        }
    });
}

pub fn violate(text: impl Display) -> Violated {
    let line = stamped(format_args!("VIOLATION: {text}"));
    HISTORY.with_borrow_mut(|history| _ = history.violation.get_or_insert(line));
    Violated
}

/// Fails once any check has.
pub fn verdict() -> Outcome {
    HISTORY.with_borrow(|history| history.violation.as_ref().map_or(Ok(()), |_| Err(Violated)))
}

pub fn calls() -> u64 {
    HISTORY.with_borrow(|history| history.calls)
}

pub fn digest() -> u64 {
    HISTORY.with_borrow(|history| history.digest.finish())
}

/// The last events, and the violation that followed them.
pub fn account() -> String {
    HISTORY.with_borrow(|history| {
        let lines = history.account.iter().chain(&history.violation);
        lines.map(|line| format!("{line}\n")).collect()
    })
}
