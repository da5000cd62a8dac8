//! Choices that recur.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

pub trait Dice {
    fn one_in(&mut self, times: u32) -> bool;

    fn pick<T: Clone, const N: usize>(&mut self, choices: [T; N]) -> T;

    fn milliseconds(&mut self, range: Range<u64>) -> Duration;

    /// By the weights, of which one must be above 0.
    fn weighted<'a, T>(&mut self, choices: &'a [(u32, T)]) -> &'a T;
}

impl Dice for Rng {
    fn one_in(&mut self, times: u32) -> bool {
        self.u32(..times) == 0
    }

    fn pick<T: Clone, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.usize(..N)].clone()
    }

    fn milliseconds(&mut self, range: Range<u64>) -> Duration {
        Duration::from_micros(self.u64(range.start * 1000..range.end * 1000))
    }

    fn weighted<'a, T>(&mut self, choices: &'a [(u32, T)]) -> &'a T {
        let mut left = self.u32(..choices.iter().map(|(weight, _)| weight).sum::<u32>());
        for (weight, choice) in choices {
            match left.checked_sub(*weight) {
                Some(rest) => left = rest,
                None => return choice,
            }
        }
        unreachable!("the draw is below the sum of the weights")
    }
}
