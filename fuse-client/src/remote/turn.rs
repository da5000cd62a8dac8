//! How long a mount keeps a claim that another wants. It is told the time.

use std::time::Duration;

use rdfs_common::clock::Instant;

use crate::cache::WORTHWHILE_CHANGES;

/// A mount that has done nothing for this long is not busy.
const LULL: Duration = Duration::from_millis(5);
/// How long a busy mount goes on once it has been asked to let go.
const NOTICE: Duration = Duration::from_millis(50);
/// The least that a busy mount gets. Handing a claim over takes four commits.
const SHORTEST: Duration = Duration::from_millis(150);
/// How long the mount that waited may take to get its own claim in.
const HAND_OVER: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Turn {
    began: Option<Instant>,
    busy_until: Option<Instant>,
    changes: u64,
    heir_until: Option<Instant>,
}

impl Turn {
    pub fn note_granted(&mut self, now: Instant) {
        self.began.get_or_insert(now);
        self.heir_until = None;
        self.note_ready(now);
    }

    /// The mount fetches what it needs to work alone, which is no lull however long it takes.
    pub fn note_preparing(&mut self, now: Instant) {
        self.busy_until = Some(now + SHORTEST);
    }

    pub fn note_ready(&mut self, now: Instant) {
        self.busy_until = Some(now + LULL);
    }

    pub fn note_change(&mut self, now: Instant) {
        self.changes += 1;
        self.note_ready(now);
    }

    /// When to look again whether a turn is over that was `asked` for then. `None` once it is.
    pub fn next_look(&self, asked: Instant, now: Instant) -> Option<Instant> {
        let latest = (asked + NOTICE).max(self.began.map_or(asked, |began| began + SHORTEST));
        let end = self.busy_until?.min(latest);
        (now < end).then(|| end.min(now + LULL))
    }

    /// Call this before [`Self::end`], if somebody waits for the claim.
    pub fn cede(&mut self, now: Instant) {
        if self.changes >= WORTHWHILE_CHANGES {
            self.heir_until = Some(now + HAND_OVER);
        }
    }

    pub fn end(&mut self) {
        (self.began, self.busy_until, self.changes) = (None, None, 0);
    }

    /// Whether a refused claim is worth asking for again. To go on without one would spoil the
    /// heir's, and leave both mounts with a commit for each call.
    pub fn is_handing_over(&self, now: Instant) -> bool {
        self.heir_until.is_some_and(|until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(1);

    /// How long a mount that makes a change at each step keeps a claim that is wanted after `wait`.
    fn busy_turn(wait: Duration) -> Duration {
        let (mut turn, began) = (Turn::default(), Instant::now());
        turn.note_granted(began);
        let mut now = began;
        while turn.next_look(began + wait, now).is_some() {
            now = now + STEP;
            turn.note_change(now);
        }
        now - began
    }

    #[test]
    fn a_busy_mount_gets_a_whole_turn_and_no_more() {
        assert_eq!(busy_turn(Duration::ZERO), SHORTEST);
        assert_eq!(busy_turn(10 * SHORTEST), 10 * SHORTEST + NOTICE);
    }

    #[test]
    fn a_lull_ends_the_turn_and_a_slow_fetch_does_not() {
        let (mut turn, now) = (Turn::default(), Instant::now());
        turn.note_granted(now);
        assert_eq!(turn.next_look(now, now + LULL), None);
        turn.note_preparing(now);
        assert!(turn.next_look(now, now + 10 * LULL).is_some());
        assert_eq!(turn.next_look(now, now + SHORTEST), None);
    }

    #[test]
    fn only_a_mount_that_gained_by_its_claim_waits_for_the_next() {
        let (mut turn, now) = (Turn::default(), Instant::now());
        for changes in [WORTHWHILE_CHANGES - 1, 1, WORTHWHILE_CHANGES] {
            (0..changes).for_each(|_| turn.note_change(now));
            turn.cede(now);
            turn.end();
            assert_eq!(turn.is_handing_over(now), changes == WORTHWHILE_CHANGES);
        }
        assert!(!turn.is_handing_over(now + HAND_OVER));
    }
}
