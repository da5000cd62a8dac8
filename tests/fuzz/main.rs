//! Runs the checks of `make fuzz` on their seeds, so that they keep up with the product.

mod checks;

use checks::{Backup, Block, Mount, Target, Verdict, Wire};

/// The fuzzer gets far only from seeds that the product accepts.
fn accepts_its_seeds<T: Target>() {
    let (target, seeds) = (T::default(), T::seeds());
    assert!(!seeds.is_empty());
    for seed in seeds {
        let verdict = target.check(&seed);
        assert_eq!(verdict, Verdict::Accepted, "{}", seed.escape_ascii());
        target.check(&seed[..seed.len() / 2]);
    }
}

#[test]
fn the_backup_target_accepts_its_seeds() {
    accepts_its_seeds::<Backup>();
}

#[test]
fn the_block_target_accepts_its_seeds() {
    accepts_its_seeds::<Block>();
}

#[test]
fn the_mount_target_accepts_its_seeds() {
    accepts_its_seeds::<Mount>();
}

#[test]
fn the_wire_target_accepts_its_seeds() {
    accepts_its_seeds::<Wire>();
}
