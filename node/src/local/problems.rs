//! What a node has found wrong with itself, for `rdfs status` to show.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rdfs_common::wire::{Problem, Severity};

const MAX_PROBLEMS: usize = 32;
const MAX_TEXT_BYTES: usize = 512;

/// They are kept in memory, so whoever finds one must find it again after a restart.
#[derive(Default)]
pub struct Problems(Mutex<BTreeMap<String, Problem>>);

impl Problems {
    /// Takes the place of any problem with that key. The text is shown after the node's name, and
    /// should say what to do. When the list is full, a graver problem pushes out a lesser one.
    pub fn set(&self, key: &str, severity: Severity, text: impl Into<String>) {
        let mut text = text.into();
        let fits = |end: &usize| text.is_char_boundary(*end);
        let end = (0..=MAX_TEXT_BYTES).rev().find(fits).unwrap_or(0);
        text.truncate(end);
        let mut problems = self.0.lock();
        if problems.len() >= MAX_PROBLEMS && !problems.contains_key(key) {
            let lesser = problems.iter().find(|(_, old)| old.severity < severity);
            let Some(lesser) = lesser.map(|(key, _)| key.clone()) else {
                return;
            };
            problems.remove(&lesser);
        }
        problems.insert(key.into(), Problem { severity, text });
    }

    pub fn clear(&self, key: &str) {
        self.0.lock().remove(key);
    }

    pub fn list(&self) -> Vec<Problem> {
        self.0.lock().values().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_problem_is_replaced_and_cleared_by_its_key() {
        let problems = Problems::default();
        problems.set("disk", Severity::Warning, "slow");
        problems.set("disk", Severity::Degraded, "stuck");
        let (severity, text) = (Severity::Degraded, "stuck".into());
        assert_eq!(problems.list(), [Problem { severity, text }]);
        problems.clear("disk");
        assert_eq!(problems.list(), []);
    }

    #[test]
    fn the_list_is_bounded_and_warnings_cannot_hide_a_graver_problem() {
        let problems = Problems::default();
        for key in 0..2 * MAX_PROBLEMS {
            problems.set(&key.to_string(), Severity::Warning, "€".repeat(1000));
        }
        problems.set("grave", Severity::Degraded, "lost");
        let list = problems.list();
        assert_eq!(list.len(), MAX_PROBLEMS);
        assert!(list.iter().all(|it| it.text.len() <= MAX_TEXT_BYTES));
        assert!(list.iter().any(|it| it.text == "lost"));
    }
}
