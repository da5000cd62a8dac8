//! How far a database has come. Other nodes remember this, and so notice one that goes back in time.

use serde::{Deserialize, Serialize};

const REMEMBERED_RUNS: usize = 1024;

/// How far a database had come. No crash can take it back behind this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub run: Run,
    pub synced_writes: u64,
}

/// One start of a node on its database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub number: u64,
    /// Tells apart two runs that started from the same image of a database.
    pub random: u64,
}

/// The latest runs of a database, oldest first, each with how far it came.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Runs(Vec<Progress>);

impl Runs {
    /// Runs that no earlier one can contradict, if `number` is above theirs.
    pub fn starting_at(number: u64) -> Self {
        Self(vec![Progress {
            run: Run { number, random: 0 },
            synced_writes: 0,
        }])
    }

    pub fn latest(&self) -> Run {
        self.0.last().map(|it| it.run).unwrap_or_default()
    }

    pub fn is_first(&self) -> bool {
        self.0.len() <= 1
    }

    /// Ends the latest run at what the database holds, and begins the next.
    pub fn begin(&mut self, synced_writes: u64, random: u64) {
        let number = self.latest().number.saturating_add(1);
        if let Some(last) = self.0.last_mut() {
            last.synced_writes = synced_writes;
        }
        self.0.push(Progress {
            run: Run { number, random },
            synced_writes,
        });
        self.0.drain(..self.0.len().saturating_sub(REMEMBERED_RUNS));
    }

    /// Whether the database, which has `synced_writes` now, holds all that it once had.
    pub fn include(&self, once: Progress, synced_writes: u64) -> bool {
        if once.run == self.latest() {
            return once.synced_writes <= synced_writes;
        }
        let is_forgotten = |first: &Progress| once.run.number < first.run.number;
        let covers = |it: &Progress| it.run == once.run && once.synced_writes <= it.synced_writes;
        self.0.first().is_some_and(is_forgotten) || self.0.iter().any(covers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_includes_its_own_past_and_an_older_image_includes_nothing_later() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut runs, mut writes) = (Runs::default(), 0);
            let mut moments = Vec::new();
            for step in 0..20 {
                if step == 0 || random.u8(..4) == 0 {
                    // A crash may keep writes that were not known to be synced.
                    writes += random.u64(..3);
                    runs.begin(writes, random.u64(..));
                }
                writes += random.u64(1..5);
                let (run, synced_writes) = (runs.latest(), writes);
                moments.push((runs.clone(), Progress { run, synced_writes }));
            }
            let taken = random.usize(..moments.len());
            let (mut image, then) = moments[taken].clone();
            image.begin(then.synced_writes, random.u64(..));
            for (moment, (_, once)) in moments.iter().enumerate() {
                assert!(runs.include(*once, writes), "seed {seed}");
                // However much the image has written since.
                let is_included = image.include(*once, u64::MAX);
                assert_eq!(is_included, moment <= taken, "seed {seed}");
            }
        }
    }

    #[test]
    fn runs_are_bounded_and_what_is_forgotten_contradicts_nothing() {
        let mut runs = Runs::default();
        runs.begin(0, 1);
        let first = Progress {
            run: runs.latest(),
            synced_writes: 5,
        };
        (0..2 * REMEMBERED_RUNS).for_each(|_| runs.begin(5, 2));
        assert_eq!(runs.0.len(), REMEMBERED_RUNS);
        assert!(runs.include(first, 5) && Runs::starting_at(9).include(first, 0));
    }
}
