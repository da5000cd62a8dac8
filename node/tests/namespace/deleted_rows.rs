//! RocksDB steps over deleted rows until it has compacted them, so a command must not search the
//! same stretch of them once for each of its pieces.

use std::cell::Cell;
use std::collections::BTreeSet;

use rdfs_common::ids::SessionId;
use rdfs_common::inode::Timestamp;
use rdfs_common::wire::{Operation, Position, Write};
use rdfs_node::namespace::{Command, Logged, Namespace, Planned, query};
use rdfs_node::table::{Machine, MemoryTable, Table, TableError, View, Visit};

use crate::for_each_seed;
use crate::upkeep::{CALLER, FILE, Shard};

const PIECES: u64 = 1000;
const STRIDE: u64 = 4;

struct CountingTable {
    live: MemoryTable,
    deleted: BTreeSet<Vec<u8>>,
    stepped_over: Cell<usize>,
}

impl View for CountingTable {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, TableError> {
        self.live.get(key)
    }

    fn walk(&self, start: &[u8], end: &[u8], limit: usize, visit: Visit) -> Result<(), TableError> {
        let rows = self.live.scan(start, end, limit)?;
        let stop = rows.last().filter(|_| rows.len() == limit);
        let stop = stop.map_or(end, |(key, _)| key);
        let passed = self.deleted.range(start.to_vec()..stop.to_vec()).count();
        self.stepped_over.set(self.stepped_over.get() + passed);
        rows.iter().try_for_each(|(key, value)| visit(key, value))
    }
}

impl Table for CountingTable {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.live.put(key, value);
    }

    fn delete(&mut self, key: Vec<u8>) {
        self.live.delete(key);
    }
}

fn write(shard: &mut Shard, pieces: Vec<(u64, u32)>) -> Operation {
    let length = pieces.iter().map(|(_, length)| *length as usize).sum();
    Operation::Write(Write {
        ino: FILE,
        block: shard.inline(CALLER.session, vec![1; length]),
        position: Position::Pieces(pieces),
        mtime: Timestamp::default(),
    })
}

fn scatter(shard: &mut Shard, first: u64) -> Operation {
    let pieces = (first..first + PIECES).map(|piece| (piece * STRIDE, 1));
    write(shard, pieces.collect())
}

/// Applies a command to a file of one long extent, after which many small ones have been punched.
/// The command is made before the punch. Returns how often it stepped over those.
fn passes(command: impl FnOnce(&mut Shard) -> Command) -> usize {
    let mut shard = Shard::with_a_file();
    let long = write(&mut shard, vec![(0, (PIECES * STRIDE) as u32)]);
    shard.run(long);
    for first in [PIECES, 2 * PIECES] {
        let small = scatter(&mut shard, first);
        shard.run(small);
    }
    let (command, before) = (command(&mut shard), shard.table.clone());
    shard.run(Operation::Allocate {
        ino: FILE,
        offset: PIECES * STRIDE,
        length: 2 * PIECES * STRIDE,
        punch: true,
        keep_size: true,
    });
    let is_deleted = |key: &Vec<u8>| !shard.table.0.contains_key(key);
    let mut table = CountingTable {
        deleted: before.0.into_keys().filter(is_deleted).collect(),
        live: shard.table,
        stepped_over: Cell::new(0),
    };
    let now = Timestamp::default();
    Namespace::apply(&mut table, Logged { now, command }).unwrap();
    table.stepped_over.get().div_ceil(table.deleted.len())
}

#[test]
fn a_rewrite_of_pieces_that_have_gone_passes_their_rows_once() {
    let rewrite = |shard: &mut Shard| Command::Rewrite {
        ino: FILE,
        old: query::extents_from(&shard.table, FILE, PIECES * STRIDE, PIECES as usize).unwrap(),
        block: shard.inline(SessionId::SHARD, vec![1; PIECES as usize]),
        offloads: Vec::new(),
    };
    assert_eq!(passes(rewrite), 1);
}

#[test]
fn a_write_of_many_pieces_in_or_before_a_new_hole_passes_its_rows_at_most_once() {
    for (first, wanted) in [(0, 0), (PIECES, 1)] {
        let batch = |shard: &mut Shard| Command::Batch {
            caller: CALLER,
            number: u32::MAX.into(),
            operations: vec![Planned::plain(FILE.shard(), scatter(shard, first))],
        };
        assert_eq!(passes(batch), wanted, "from piece {first}");
    }
}

#[test]
fn pieces_in_any_order_are_mapped_as_if_each_were_written_alone() {
    for_each_seed(300, |rng| {
        let (mut together, mut alone) = (Shard::with_a_file(), Shard::with_a_file());
        let layout = |shard: &Shard| {
            let extents = query::extents_from(&shard.table, FILE, 0, usize::MAX).unwrap();
            Vec::from_iter(extents.iter().map(|extent| (extent.offset, extent.length)))
        };
        for _ in 0..5 {
            let mut pieces =
                Vec::from_iter((0..rng.u8(1..8)).map(|_| (rng.u64(..200), rng.u32(1..20))));
            if rng.bool() {
                pieces.sort();
            }
            for &piece in &pieces {
                let one = write(&mut alone, vec![piece]);
                alone.run(one);
            }
            let all = write(&mut together, pieces);
            together.run(all);
            assert_eq!(layout(&together), layout(&alone));
        }
    });
}
