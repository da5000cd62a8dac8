use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use fastrand::Rng;
use rdfs_node::storage::DatabaseError;
use rdfs_node::storage::database::store::{
    BadRecord, Batch, Caching, Change, Family, Opening, Reader, Store,
};
use rdfs_node::storage::disk::disk;

use crate::{Site, assert_alike, on_both, run, simulated_machine};

const EXISTING: Opening = Opening::Existing(BadRecord::EndsTheLog);

fn key(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(1..4)).map(|_| rng.u8(..4)).collect()
}

fn keys(rng: &mut Rng) -> Range<Vec<u8>> {
    let (one, other) = (key(rng), key(rng));
    one.clone().min(other.clone())..one.max(other)
}

fn family(rng: &mut Rng) -> Family {
    Family::ALL[rng.usize(..2)]
}

fn batch(rng: &mut Rng) -> Batch {
    let mut batch = Batch::default();
    for _ in 0..rng.usize(..5) {
        let change = match rng.u8(..12) {
            0 => Change::DeleteRange(keys(rng)),
            1 | 2 => Change::Delete(key(rng)),
            _ => Change::Put(key(rng), vec![rng.u8(..); rng.usize(..3)]),
        };
        batch.add(family(rng), change);
    }
    batch
}

/// `meanwhile` runs between the start of a scan and its rows.
fn read(reader: &dyn Reader, rng: &mut Rng, meanwhile: impl FnOnce(&mut Rng)) -> String {
    let mut line = format!("{:?}", reader.get(family(rng), &key(rng)).unwrap());
    let mut rows = reader.rows(family(rng), keys(rng), Caching::Keep);
    meanwhile(rng);
    while let Some(row) = rows.item() {
        line += &format!(" {row:?}");
        rows.next();
    }
    rows.status().unwrap();
    line
}

fn work(store: &dyn Store, rng: &mut Rng) -> Vec<String> {
    let (snapshot, mut lines) = (store.snapshot(), Vec::new());
    for _ in 0..100 {
        let write = |rng: &mut Rng| store.write(&batch(rng)).unwrap();
        lines.push(read(store, rng, write));
        lines.push(read(&*snapshot, rng, write));
        let last = store.last(family(rng), keys(rng)).unwrap();
        lines.push(format!("{last:?} after {} writes", store.writes()));
    }
    lines
}

#[test]
fn any_series_of_writes_reads_snapshots_and_restarts_gives_the_same_results() {
    let (real, simulated) = on_both(async |site: Site| {
        let (mut rng, mut lines, mut path) = (Rng::with_seed(3), Vec::new(), site.directory);
        let missing = disk().open_store(&path, EXISTING);
        assert!(matches!(missing, Err(DatabaseError::Missing(_))));
        drop(disk().open_store(&path, Opening::New).unwrap());
        for round in 0..6 {
            let store = disk().open_store(&path, EXISTING).unwrap();
            assert!(disk().open_store(&path, EXISTING).is_err());
            lines.extend(work(&*store, &mut rng));
            store.verify().unwrap();
            if round % 2 == 0 {
                path.set_extension(round.to_string());
                store.copy_to(&path).unwrap();
            }
        }
        lines
    });
    assert!(real.iter().filter(|line| line.contains(") (")).count() > 500);
    assert_alike((real, simulated));
}

#[test]
fn a_power_failure_keeps_a_prefix_of_the_batches_with_all_that_were_synced() {
    let mut kept = BTreeSet::new();
    for seed in 0..60 {
        let (mut world, machine) = simulated_machine(seed);
        run(&mut world, machine, async {
            let store = disk().open_store(Path::new("/"), Opening::New).unwrap();
            for number in 1..=5 {
                let mut batch = Batch::default();
                batch.put([number], []);
                batch.put([0], [number]);
                store.write(&batch).unwrap();
                if number == 2 {
                    store.sync().unwrap();
                }
            }
        });
        world.drive(machine).lose_power();
        kept.insert(run(&mut world, machine, async {
            let store = disk().open_store(Path::new("/"), EXISTING).unwrap();
            let last = store.get(Family::State, &[0]).unwrap().unwrap()[0];
            for number in 1..=5 {
                assert_eq!(
                    store.get(Family::State, &[number]).unwrap().is_some(),
                    number <= last
                );
            }
            assert_eq!(store.writes(), 2 * u64::from(last));
            last
        }));
    }
    assert_eq!(Vec::from_iter(kept), [2, 3, 4, 5]);
}
