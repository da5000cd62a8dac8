//! When each replica last acknowledged this leader: the ground of its read lease.
//!
//! `openraft` keeps such a clock too, but it credits an answer to every request in flight that
//! ends at the same entry, including ones sent later. A leader that wakes from a long pause and
//! reads an old answer would take it for a fresh one. Here each answer counts for its own request,
//! and the clock runs on through a suspend.

use std::collections::HashMap;

use parking_lot::Mutex;
use rdfs_common::clock::Instant;
use rdfs_common::ids::DiskId;

use super::types::RaftMembership;

#[derive(Default)]
pub struct Contact(Mutex<Reign>);

#[derive(Default)]
struct Reign {
    term: u64,
    /// When the latest request that each replica has answered was sent.
    heard: HashMap<DiskId, Instant>,
    is_handed_over: bool,
}

impl Contact {
    pub fn answered(&self, term: u64, by: DiskId, sent: Instant) {
        self.update(term, |reign| {
            let heard = reign.heard.entry(by).or_insert(sent);
            *heard = sent.max(*heard);
        });
    }

    /// Ends the lease for the rest of the term. An heir is elected without waiting for it to run
    /// out, so this must come before any replica hears of the transfer.
    pub fn hand_over(&self, term: u64) {
        self.update(term, |reign| reign.is_handed_over = true);
    }

    pub fn is_handed_over(&self, term: u64) -> bool {
        let reign = self.0.lock();
        reign.term == term && reign.is_handed_over
    }

    pub fn heard(&self, term: u64, from: DiskId) -> Option<Instant> {
        let reign = self.0.lock();
        let heard = reign.heard.get(&from).copied();
        heard.filter(|_| reign.term == term)
    }

    /// Whether a majority of every set of voters has answered a request sent after `since`.
    pub fn has_majority(
        &self,
        term: u64,
        me: DiskId,
        membership: &RaftMembership,
        since: Instant,
    ) -> bool {
        let reign = self.0.lock();
        let is_loyal = |voter: DiskId| {
            voter == me
                || reign.term == term && reign.heard.get(&voter).is_some_and(|&sent| sent > since)
        };
        membership.get_joint_config().iter().all(|voters| {
            let loyal = voters.iter().filter(|&&voter| is_loyal(DiskId(voter)));
            loyal.count() > voters.len() / 2
        })
    }

    fn update(&self, term: u64, change: impl FnOnce(&mut Reign)) {
        let mut reign = self.0.lock();
        if term > reign.term {
            *reign = Reign {
                term,
                ..Reign::default()
            };
        }
        if term == reign.term {
            change(&mut reign);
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
