//! What level 2 adds to a shard, and that none of it shows at level 1.

use fastrand::Rng;
use rdfs_common::ids::{Ino, MountId, SessionId, ShardId};
use rdfs_common::inode::{Kind, Location, LockMode, LockRange};
use rdfs_common::level::Level;
use rdfs_common::wire::{AttrChange, FsError, Operation, Position, Write};
use rdfs_node::namespace::splitting::ROWS_PER_COMMAND;
use rdfs_node::namespace::{Answer, Applied, Command, Failure, Planned, audit, query};

use crate::for_each_seed;
use crate::upkeep::{CALLER, FILE, Shard, plain_block};
use crate::workload::new_inode;

fn write(shard: &mut Shard, pieces: Vec<(u64, u32)>) -> Operation {
    let length: u32 = pieces.iter().map(|(_, bytes)| bytes).sum();
    Operation::Write(Write {
        ino: FILE,
        block: shard.inline(CALLER.session, vec![1; length as usize]),
        position: Position::Pieces(pieces),
        mtime: Default::default(),
    })
}

fn punch(offset: u64, length: u64) -> Operation {
    Operation::Allocate {
        ino: FILE,
        offset,
        length,
        punch: true,
        keep_size: true,
    }
}

fn rows(shard: &Shard, tag: u8) -> usize {
    shard.table.0.range(vec![tag]..vec![tag + 1]).count()
}

/// 7,000 extents of 2 bytes, 3 bytes apart.
fn scattered() -> Shard {
    let mut shard = Shard::with_a_file();
    shard.apply(Command::RaiseLevel(Level::TWO));
    for first in (0..7000).step_by(1000) {
        let pieces = write(
            &mut shard,
            (first..first + 1000).map(|it| (it * 3, 2)).collect(),
        );
        shard.run(pieces);
    }
    shard
}

fn large_operation(shard: &mut Shard, rng: &mut Rng) -> Operation {
    let (start, end) = (rng.u64(..3000), rng.u64(15_000..25_000));
    match rng.u8(..3) {
        0 => Operation::SetAttr {
            ino: FILE,
            change: AttrChange {
                size: Some(start),
                ..AttrChange::default()
            },
        },
        1 => punch(start, end - start),
        _ => {
            let mut pieces = vec![(start, (end - start) as u32)];
            pieces.extend((0..rng.u8(..40)).map(|_| (rng.u64(..26_000), rng.u32(1..100))));
            rng.shuffle(&mut pieces);
            write(shard, pieces)
        }
    }
}

#[test]
fn a_large_edit_is_unseen_until_it_ends_and_then_equals_the_single_command() {
    for_each_seed(24, |rng| {
        let (mut stepped, mut direct) = (scattered(), scattered());
        let operation = large_operation(&mut stepped, rng);
        direct.run(operation.clone());
        let (operation, number) = (Planned::plain(ShardId::ROOT, operation), 1000);
        let begin = Command::BeginEdit {
            caller: CALLER,
            number,
            operation,
        };
        let Applied::Answer(Answer::Pending(id)) = stepped.apply(begin.clone()) else {
            panic!("the edit did not begin");
        };
        let mount_dies = rng.bool();
        while query::is_edit(&stepped.table, id).unwrap() {
            let read = query::inode(&stepped.table, FILE);
            assert!(matches!(read, Err(Failure::Refused(FsError::Busy))));
            // Neither a retry nor a compaction disturbs it.
            stepped.apply(begin.clone());
            let old = Vec::from_iter(stepped.extents().into_iter().rev().take(1));
            let block = stepped.inline(SessionId::SHARD, vec![9; old[0].length as usize]);
            stepped.apply(Command::Rewrite {
                ino: FILE,
                old,
                block,
                offloads: Vec::new(),
            });
            if mount_dies {
                stepped.apply(Command::EndSession {
                    session: CALLER.session,
                });
            }
            let before = rows(&stepped, b'E');
            stepped.apply(Command::ContinueEdit(id));
            assert!(before.abs_diff(rows(&stepped, b'E')) <= ROWS_PER_COMMAND + 1);
        }
        stepped.apply(Command::ContinueEdit(id));

        let [inode, mut expected] =
            [&stepped, &direct].map(|it| query::inode(&it.table, FILE).unwrap());
        expected.attr.version = inode.attr.version;
        assert_eq!(
            (inode.attr, stepped.extents()),
            (expected.attr, direct.extents())
        );
        assert_eq!(rows(&stepped, b'B'), rows(&direct, b'B'));
        assert_eq!(audit::flaws(&stepped.table, &inode, &|_| None).unwrap(), []);
        let answer = match mount_dies {
            true => Answer::Fenced,
            false => Answer::Ready(vec![Ok(vec![inode.attr])]),
        };
        assert_eq!(stepped.apply(begin), Applied::Answer(answer));
    });
}

#[test]
fn tiering_and_compaction_that_pass_over_an_open_edit_come_back_to_the_file() {
    let mut shard = scattered();
    shard.write(1 << 20, plain_block(1 << 30));
    // Enough small writes to queue it for compaction.
    for offset in 30_000..30_064 {
        let operation = write(&mut shard, vec![(offset, 1)]);
        shard.run(operation);
    }
    let data_version = query::inode(&shard.table, FILE).unwrap().attr.data_version;
    let operation = Planned::plain(ShardId::ROOT, write(&mut shard, vec![(0, 20_000)]));
    let Applied::Answer(Answer::Pending(id)) = shard.apply(Command::BeginEdit {
        caller: CALLER,
        number: 1000,
        operation,
    }) else {
        panic!("the edit did not begin");
    };
    let misfits = |shard: &Shard| query::misfits(&shard.table, Ino(0), 9).unwrap();
    let (blocks, done) = (Vec::new(), misfits(&shard));
    shard.apply(Command::Refit { blocks, done });
    shard.apply(Command::Compacted {
        ino: FILE,
        data_version: data_version + 1,
    });
    assert!(misfits(&shard).is_empty());
    while query::is_edit(&shard.table, id).unwrap() {
        shard.apply(Command::ContinueEdit(id));
    }
    assert_eq!(misfits(&shard).len(), 1);
    assert_eq!(query::untidy(&shard.table, 9).unwrap(), [FILE]);
}

#[test]
fn a_large_edit_that_is_refused_changes_nothing() {
    let mut shard = scattered();
    let before = (query::inode(&shard.table, FILE).unwrap(), shard.extents());
    let operation = write(&mut shard, vec![(0, 20_000), (5, 0)]);
    let operation = Planned::plain(ShardId::ROOT, operation);
    let applied = shard.apply(Command::BeginEdit {
        caller: CALLER,
        number: 1000,
        operation,
    });
    assert_eq!(
        applied,
        Applied::Answer(Answer::Ready(vec![Err(FsError::Invalid)]))
    );
    assert_eq!(
        (query::inode(&shard.table, FILE).unwrap(), shard.extents()),
        before
    );
}

#[test]
fn the_sum_of_small_files_is_exact_whatever_changes_while_it_is_first_counted() {
    for_each_seed(10, |rng| {
        let mut shard = Shard::with_a_file();
        let change = |shard: &mut Shard, rng: &mut Rng| {
            let (offset, length) = (rng.u64(..100_000), rng.u32(1..100));
            let operation = match rng.u8(..4) {
                0 => punch(offset, u64::from(length) * 3),
                _ => write(shard, vec![(offset, length)]),
            };
            shard.run(operation);
        };
        (0..1200).for_each(|_| change(&mut shard, rng));
        assert_eq!(rows(&shard, b'e'), 0, "level 1 stores nothing new");
        let sum = |shard: &Shard| query::extras(&shard.table).unwrap().small_files.bytes();
        shard.apply(Command::RaiseLevel(Level::TWO));
        assert_eq!(sum(&shard), None);
        for _ in 0..8 {
            (0..50).for_each(|_| change(&mut shard, rng));
            shard.apply(Command::CountSmallFiles);
        }
        let blocks = query::blocks(&shard.table, None, usize::MAX).unwrap();
        assert!(
            blocks
                .iter()
                .all(|it| matches!(it.block.location, Location::Inline { .. }))
        );
        let stored_bytes = query::inode(&shard.table, FILE).unwrap().attr.stored_bytes;
        assert_eq!(sum(&shard), Some(stored_bytes));
    });
}

#[test]
fn from_level_2_no_command_frees_very_many_locks() {
    let end_session = Command::EndSession {
        session: CALLER.session,
    };
    for (level, ending, expected) in [
        (Level::ONE, end_session.clone(), &[0][..]),
        (Level::TWO, end_session, &[688, 176, 0]),
        (Level::TWO, Command::Recovered, &[688, 176, 0]),
    ] {
        let mut shard = Shard::with_a_file();
        if level > Level::ONE {
            shard.apply(Command::RaiseLevel(level));
        }
        for number in 0..1200 {
            shard.run(Operation::Create {
                directory: Ino::ROOT,
                name: Some(number.to_string().into()),
                inode: new_inode(Kind::File),
            });
            let range = LockRange {
                owner: 1,
                pid: 1,
                start: 0,
                end: 9,
            };
            shard.run(Operation::SetLock {
                ino: Ino(FILE.0 + number),
                range,
                mode: Some(LockMode::Exclusive),
            });
        }
        shard.apply(ending);
        let mut left = vec![rows(&shard, b'L')];
        while query::has_left_locks(&shard.table).unwrap() {
            shard.apply(Command::FreeLocks);
            left.push(rows(&shard, b'L'));
        }
        assert_eq!(left, expected);
    }
}

#[test]
fn a_shard_logs_a_new_command_only_after_its_level_has_followed_the_clusters() {
    let (one, two) = (Level::ONE, Level::TWO);
    assert!(Command::OpenSession { mount: MountId(1) }.is_allowed(one, one));
    assert!(!Command::RaiseLevel(two).is_allowed(one, one));
    assert!(!Command::RaiseLevel(one).is_allowed(one, one));
    assert!(Command::RaiseLevel(two).is_allowed(one, two));
    assert!(!Command::FreeLocks.is_allowed(one, two));
    assert!(Command::FreeLocks.is_allowed(two, two));
}
