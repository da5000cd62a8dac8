//! When each replica last acknowledged this leader, which is what its read lease rests on.
//!
//! `openraft` keeps such times too, but on a clock that stands still while the machine is suspended.
//! A leader that woke up would trust a lease that ended long ago. This clock runs on.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use rdfs_common::clock::Instant;
use rdfs_common::ids::DiskId;

use super::timing::RECENT;
use super::types::RaftMembership;

#[derive(Default)]
pub struct Contact(Mutex<Answers>);

#[derive(Default)]
struct Answers {
    term: u64,
    /// When the latest request that each replica has answered was sent.
    heard: HashMap<DiskId, Instant>,
    /// The replicas with which an exchange has failed since they last answered.
    failed: HashSet<DiskId>,
    is_handed_over: bool,
}

impl Contact {
    pub fn answered(&self, term: u64, by: DiskId, sent: Instant) {
        self.update(term, |answers| {
            let heard = answers.heard.entry(by).or_insert(sent);
            *heard = sent.max(*heard);
            answers.failed.remove(&by);
        });
    }

    pub fn failed(&self, term: u64, with: DiskId) {
        self.update(term, |answers| {
            answers.failed.insert(with);
        });
    }

    /// Whether the replica has answered lately, and no exchange with it has failed since.
    pub fn is_up(&self, term: u64, disk: DiskId) -> bool {
        let is_recent = |sent: Instant| sent.elapsed() < RECENT;
        self.heard(term, disk).is_some_and(is_recent) && !self.0.lock().failed.contains(&disk)
    }

    /// Ends the lease for the rest of the term. An heir is elected without waiting for it to run
    /// out, so this must come before any replica hears of the transfer.
    pub fn hand_over(&self, term: u64) {
        self.update(term, |answers| answers.is_handed_over = true);
    }

    pub fn is_handed_over(&self, term: u64) -> bool {
        let answers = self.0.lock();
        answers.term == term && answers.is_handed_over
    }

    pub fn heard(&self, term: u64, from: DiskId) -> Option<Instant> {
        let answers = self.0.lock();
        let heard = answers.heard.get(&from).copied();
        heard.filter(|_| answers.term == term)
    }

    /// Whether a majority of every set of voters has answered a request sent after `since`.
    pub fn has_majority(
        &self,
        term: u64,
        me: DiskId,
        membership: &RaftMembership,
        since: Instant,
    ) -> bool {
        let answers = self.0.lock();
        let has_answered = |voter: DiskId| {
            voter == me
                || answers.term == term
                    && answers.heard.get(&voter).is_some_and(|&sent| sent > since)
        };
        membership.get_joint_config().iter().all(|voters| {
            let answered = voters.iter().filter(|&&voter| has_answered(DiskId(voter)));
            answered.count() > voters.len() / 2
        })
    }

    fn update(&self, term: u64, change: impl FnOnce(&mut Answers)) {
        let mut answers = self.0.lock();
        if term > answers.term {
            *answers = Answers {
                term,
                ..Answers::default()
            };
        }
        if term == answers.term {
            change(&mut answers);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_lease_needs_fresh_answers_in_its_term_from_both_sets_of_voters() {
        let sets = vec![[1, 2, 3].into(), [3, 4, 5].into()];
        let membership = RaftMembership::new_with_defaults(sets, [6]);
        let since = Instant::now();
        let later = since + Duration::from_secs(1);
        let contact = Contact::default();
        let holds = |term| contact.has_majority(term, DiskId(1), &membership, since);

        contact.answered(7, DiskId(3), later);
        contact.answered(7, DiskId(6), later);
        contact.answered(7, DiskId(4), since);
        contact.answered(6, DiskId(5), later);
        assert!(!holds(7));
        contact.answered(7, DiskId(5), later);
        assert!(holds(7));
        assert!(!holds(8));
    }
}
