//! Decides how long a mount keeps a claim that another mount wants. The time is an argument.

use std::time::Duration;

use rdfs_common::clock::Instant;

use crate::cache::WORTHWHILE_CHANGES;

/// A mount that has made no change for this long is idle, and gives up its claim when asked.
const IDLE_AFTER: Duration = Duration::from_millis(5);
/// How long a busy mount keeps its claim once it has been asked to release it.
const RELEASE_NOTICE: Duration = Duration::from_millis(50);
/// The least time that a busy mount keeps a claim. Handing a claim over takes four commits.
const MIN_CLAIM_TIME: Duration = Duration::from_millis(150);
/// How long the mount that waited may take to get its own claim in.
const HAND_OVER_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct ClaimTimer {
    began: Option<Instant>,
    busy_until: Option<Instant>,
    changes: u64,
    hand_over_until: Option<Instant>,
}

impl ClaimTimer {
    pub fn note_granted(&mut self, now: Instant) {
        self.began.get_or_insert(now);
        self.hand_over_until = None;
        self.note_ready(now);
    }

    /// The mount is fetching what it needs to use the claim, so it does not count as idle.
    pub fn note_preparing(&mut self, now: Instant) {
        self.busy_until = Some(now + MIN_CLAIM_TIME);
    }

    pub fn note_ready(&mut self, now: Instant) {
        self.busy_until = Some(now + IDLE_AFTER);
    }

    pub fn note_change(&mut self, now: Instant) {
        self.changes += 1;
        self.note_ready(now);
    }

    /// When to check again whether to release a claim that another mount `asked` for at that time.
    /// `None` means release it now.
    pub fn next_check(&self, asked: Instant, now: Instant) -> Option<Instant> {
        let latest =
            (asked + RELEASE_NOTICE).max(self.began.map_or(asked, |began| began + MIN_CLAIM_TIME));
        let end = self.busy_until?.min(latest);
        (now < end).then(|| end.min(now + IDLE_AFTER))
    }

    /// Call this before [`Self::end`], if somebody waits for the claim.
    pub fn begin_hand_over(&mut self, now: Instant) {
        if self.changes >= WORTHWHILE_CHANGES {
            self.hand_over_until = Some(now + HAND_OVER_TIMEOUT);
        }
    }

    pub fn end(&mut self) {
        (self.began, self.busy_until, self.changes) = (None, None, 0);
    }

    /// Whether a refused claim is worth asking for again. To go on without one would end the
    /// other mount's new claim, and leave both mounts with a commit for each call.
    pub fn is_handing_over(&self, now: Instant) -> bool {
        self.hand_over_until.is_some_and(|until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(1);

    /// How long a mount that makes a change at each step keeps a claim that is wanted after `wait`.
    fn busy_claim_time(wait: Duration) -> Duration {
        let (mut claim_timer, began) = (ClaimTimer::default(), Instant::now());
        claim_timer.note_granted(began);
        let mut now = began;
        while claim_timer.next_check(began + wait, now).is_some() {
            now = now + STEP;
            claim_timer.note_change(now);
        }
        now - began
    }

    #[test]
    fn a_busy_mount_keeps_its_claim_for_the_minimum_or_the_notice() {
        assert_eq!(busy_claim_time(Duration::ZERO), MIN_CLAIM_TIME);
        assert_eq!(
            busy_claim_time(10 * MIN_CLAIM_TIME),
            10 * MIN_CLAIM_TIME + RELEASE_NOTICE
        );
    }

    #[test]
    fn idling_ends_the_claim_and_a_slow_fetch_does_not() {
        let (mut claim_timer, now) = (ClaimTimer::default(), Instant::now());
        claim_timer.note_granted(now);
        assert_eq!(claim_timer.next_check(now, now + IDLE_AFTER), None);
        claim_timer.note_preparing(now);
        assert!(claim_timer.next_check(now, now + 10 * IDLE_AFTER).is_some());
        assert_eq!(claim_timer.next_check(now, now + MIN_CLAIM_TIME), None);
    }

    #[test]
    fn only_a_mount_that_gained_by_its_claim_waits_for_the_next() {
        let (mut claim_timer, now) = (ClaimTimer::default(), Instant::now());
        for changes in [WORTHWHILE_CHANGES - 1, 1, WORTHWHILE_CHANGES] {
            (0..changes).for_each(|_| claim_timer.note_change(now));
            claim_timer.begin_hand_over(now);
            claim_timer.end();
            assert_eq!(
                claim_timer.is_handing_over(now),
                changes == WORTHWHILE_CHANGES
            );
        }
        assert!(!claim_timer.is_handing_over(now + HAND_OVER_TIMEOUT));
    }
}
