//! Inodes that someone had to wait for, and that only they may claim for a while. It is told the time.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rdfs_common::ids::{Ino, SessionId};

/// One look by another mount costs a writer little. The spell doubles while the looks keep coming.
const FIRST_SPELL: Duration = Duration::from_millis(400);
const LONGEST_SPELL: Duration = Duration::from_secs(3);
/// A wait that comes this soon after a spell shows that it was too short.
const RELAPSE: Duration = Duration::from_millis(1500);
const MAX_INODES: usize = 4096;

#[derive(Default)]
pub struct Contention(HashMap<Ino, Spell>);

#[derive(Clone, Copy)]
struct Spell {
    length: Duration,
    until: Instant,
    /// Who waited, unless it was several or no mount.
    heir: Option<SessionId>,
}

impl Contention {
    /// A `waiter` that does not follow the `holder` in turns leaves the inode to round trips.
    pub fn note(&mut self, ino: Ino, holder: SessionId, waiter: Option<SessionId>, now: Instant) {
        if self.0.len() >= MAX_INODES {
            self.0.clear();
        }
        let is_alone = !self.bars(ino, holder, now)
            || waiter.is_some_and(|waiter| !self.bars(ino, waiter, now));
        let length = match self.0.get(&ino) {
            Some(last) if now < last.until => last.length,
            Some(last) if now < last.until + RELAPSE => (2 * last.length).min(LONGEST_SPELL),
            _ => FIRST_SPELL,
        };
        let spell = Spell {
            length,
            until: now + length,
            heir: waiter.filter(|_| is_alone),
        };
        self.0.insert(ino, spell);
    }

    pub fn bars(&self, ino: Ino, asker: SessionId, now: Instant) -> bool {
        self.0
            .get(&ino)
            .is_some_and(|spell| now < spell.until && spell.heir != Some(asker))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIRECTORY: Ino = Ino(7);
    const WRITER: SessionId = SessionId(1);
    const OTHER: SessionId = SessionId(2);

    #[test]
    fn two_mounts_take_turns_and_a_third_bars_all() {
        let (mut contention, now) = (Contention::default(), Instant::now());
        for (holder, waiter) in [(WRITER, OTHER), (OTHER, WRITER)] {
            contention.note(DIRECTORY, holder, Some(waiter), now);
            assert!(contention.bars(DIRECTORY, holder, now));
            assert!(!contention.bars(DIRECTORY, waiter, now));
        }
        contention.note(DIRECTORY, OTHER, Some(SessionId(3)), now);
        assert!((1..=3).all(|session| contention.bars(DIRECTORY, SessionId(session), now)));
    }

    #[test]
    fn the_spell_grows_while_a_reader_keeps_coming_and_starts_afresh_once_it_has_left() {
        let (mut contention, mut now) = (Contention::default(), Instant::now());
        let mut spell_after = |pause| {
            now += pause;
            let began = now;
            // One wait is noted many times.
            (0..3).for_each(|_| contention.note(DIRECTORY, WRITER, Some(OTHER), now));
            while contention.bars(DIRECTORY, WRITER, now) {
                now += Duration::from_millis(100);
            }
            (now - began).as_millis()
        };
        let spells = [Duration::ZERO; 5].map(&mut spell_after);
        assert_eq!(spells, [400, 800, 1600, 3000, 3000]);
        assert_eq!(spell_after(RELAPSE), 400);
    }
}
