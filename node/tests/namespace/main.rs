//! The sharded namespace, driven with no I/O. A failing test prints the seed that replays it.

mod audit;
mod cluster;
mod driver;
mod model;
mod referee;
mod workload;

mod bounds;
mod deleted_rows;
mod faults;
mod levels;
mod nonsense;
mod posix;
mod sessions;
mod snapshots;
mod spread;
mod upkeep;

use fastrand::Rng;

fn for_each_seed(seeds: u64, mut run: impl FnMut(&mut Rng)) {
    for seed in 0..seeds {
        println!("seed {seed}");
        run(&mut Rng::with_seed(seed));
    }
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}
