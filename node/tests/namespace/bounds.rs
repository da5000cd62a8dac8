//! Counts that have gone wrong, and work that is too much for one command.

use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, ShardId};
use rdfs_common::inode::{Kind, Location, LockMode, LockRange};
use rdfs_common::limits::MAX_QUEUED_WRITE_BYTES;
use rdfs_common::wire::{Flaw, Operation, Position, Write};
use rdfs_node::namespace::splitting::{self, ROWS_PER_COMMAND};
use rdfs_node::namespace::{Answer, Command, Planned, audit, query};

use crate::for_each_seed;
use crate::upkeep::{CALLER, FILE, Shard};
use crate::workload::new_inode;

fn flaws(shard: &Shard) -> Vec<Flaw> {
    let inode = query::inode_as_is(&shard.table, FILE).unwrap().unwrap();
    audit::flaws(&shard.table, &inode, &|_| None).unwrap()
}

fn punch(shard: &mut Shard, offset: u64, length: u64) {
    shard.run(Operation::Allocate {
        ino: FILE,
        offset,
        length,
        punch: true,
        keep_size: true,
    });
}

fn with_a_miscounted_block() -> (Shard, BlockId) {
    let mut shard = Shard::with_a_file();
    let block = shard.inline(CALLER.session, vec![1; 100]);
    let id = block.id;
    shard.write(0, block);
    let mut stored = query::block(&shard.table, id).unwrap().unwrap();
    stored.live_bytes = 10;
    let key = [&b"B"[..], &id.to_bytes()].concat();
    let record = postcard::to_stdvec(&stored).unwrap();
    shard.table.0.insert(key, record).unwrap();
    (shard, id)
}

#[test]
fn a_block_whose_count_is_too_low_is_kept_and_fsck_tells_of_it() {
    let (mut shard, id) = with_a_miscounted_block();
    // The second would take the count to exactly 0, and the third leaves no extent to tell by.
    for (offset, length) in [(0, 20), (20, 10), (30, 70)] {
        punch(&mut shard, offset, length);
        assert!(query::block(&shard.table, id).unwrap().is_some());
        assert_eq!(flaws(&shard), [Flaw::Extents]);
    }
}

#[test]
fn fsck_tells_of_a_block_that_repair_would_not_find() {
    let mut shard = Shard::with_a_file();
    let mut block = shard.inline(CALLER.session, vec![1; 100]);
    block.location = Location::Copies(vec![BlockCopy {
        disk: DiskId(1),
        generation: 0,
    }]);
    shard.write(0, block);
    assert_eq!(flaws(&shard), []);
    shard.table.0.retain(|key, _| key[0] != b'Q');
    assert_eq!(flaws(&shard), [Flaw::Extents]);
}

#[test]
fn the_parts_of_a_write_make_up_its_ranges_and_each_is_small() {
    for_each_seed(20, |rng| {
        let (mut shard, stride) = (Shard::with_a_file(), rng.u64(2..400));
        for first in (0..8000).step_by(1000) {
            let block = shard.inline(CALLER.session, vec![1; 1000]);
            let pieces = (first..first + 1000).map(|piece| (piece * stride, 1));
            shard.run(Operation::Write(Write {
                ino: FILE,
                block,
                position: Position::Pieces(pieces.collect()),
                mtime: Default::default(),
            }));
        }
        let mut borders = [0; 6].map(|_| rng.u64(..9000 * stride));
        borders.sort_unstable();
        let whole = Vec::from_iter(borders.chunks(2).map(|pair| pair[0]..pair[1] + 1));
        let (mut rest, mut taken, extents) = (whole.clone(), Vec::new(), shard.extents());
        while !rest.is_empty() {
            let part = splitting::take_part(&shard.table, FILE, &mut rest).unwrap();
            let part = Vec::from_iter(part.iter().map(|&(at, bytes)| at..at + u64::from(bytes)));
            let is_hit = |offset| part.iter().any(|range| range.contains(&offset));
            assert!(extents.iter().filter(|it| is_hit(it.offset)).count() <= ROWS_PER_COMMAND);
            let before = taken.len();
            taken.extend(part.into_iter().flatten());
            assert!((1..=MAX_QUEUED_WRITE_BYTES).contains(&(taken.len() - before)));
        }
        assert!(taken.into_iter().eq(whole.into_iter().flatten()));
    });
}

#[test]
fn many_locks_are_freed_in_steps_after_the_first_of_which_their_mount_changes_nothing() {
    let mut shard = Shard::with_a_file();
    for number in 0..1500 {
        shard.run(Operation::Create {
            directory: Ino::ROOT,
            name: Some(number.to_string().into()),
            inode: new_inode(Kind::File),
        });
        shard.run(Operation::SetLock {
            ino: Ino(FILE.0 + number),
            range: LockRange {
                owner: number,
                pid: 1,
                start: 5,
                end: 9,
            },
            mode: Some(LockMode::Exclusive),
        });
    }
    let locked_files = |shard: &Shard| shard.table.0.range(vec![b'L']..vec![b'M']).count();
    let next_of_mount = query::last_batch(&shard.table, CALLER.session).unwrap() + 1;
    let mut left = Vec::new();
    assert!(!splitting::is_ending(&shard.table, CALLER.session).unwrap());
    while let Some((number, unlocks)) =
        splitting::next_unlocks(&shard.table, CALLER.session).unwrap()
    {
        let plan = |unlock| Planned::plain(ShardId::ROOT, unlock);
        shard.apply(Command::Batch {
            caller: CALLER,
            number,
            operations: unlocks.into_iter().map(plan).collect(),
        });
        left.push(locked_files(&shard));
        assert!(splitting::is_ending(&shard.table, CALLER.session).unwrap());
        let answer = query::answer(&shard.table, CALLER, next_of_mount).unwrap();
        assert_eq!(answer, Some(Answer::Outdated));
    }
    assert_eq!(left, [988, 476]);
}
