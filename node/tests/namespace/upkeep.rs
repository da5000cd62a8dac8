//! The commands behind the mover and compaction, on one shard.

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::block::checksums;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, MountId, SessionId, ShardId};
use rdfs_common::inode::{Block, Extent, Kind, Location, Timestamp};
use rdfs_common::wire::{Caller, Operation, Placing, Position, Write};
use rdfs_node::namespace::{
    Answer, Applied, Birthplace, Command, CopyId, Logged, Namespace, Planned, audit, query,
};
use rdfs_node::table::{Machine, MemoryTable};

use crate::for_each_seed;
use crate::workload::new_inode;

const CALLER: Caller = Caller {
    mount: MountId(1),
    session: SessionId(1),
};
const FILE: Ino = Ino(2);
const DISKS: [DiskId; 3] = [DiskId(1), DiskId(2), DiskId(3)];

#[derive(Default)]
struct Shard {
    table: MemoryTable,
    counter: u64,
}

impl Shard {
    fn with_a_file() -> Self {
        let mut shard = Self::default();
        shard.apply(Command::Found {
            shard: ShardId::ROOT,
        });
        shard.apply(Command::OpenSession {
            mount: CALLER.mount,
        });
        shard.run(Operation::Create {
            directory: Ino::ROOT,
            name: Some("f".into()),
            inode: new_inode(Kind::File),
        });
        shard
    }

    fn apply(&mut self, command: Command) -> Applied {
        Namespace::apply(
            &mut self.table,
            Logged {
                now: Timestamp::default(),
                command,
            },
        )
        .unwrap()
    }

    fn run(&mut self, operation: Operation) {
        self.counter += 1;
        let birthplace = Birthplace {
            shard: ShardId::ROOT,
            placing: Placing::Here,
        };
        let operations = vec![Planned {
            offloads: Vec::new(),
            operation,
            birthplace,
            refusal: None,
        }];
        let applied = self.apply(Command::Batch {
            caller: CALLER,
            number: self.counter,
            operations,
        });
        assert!(matches!(applied, Applied::Answer(Answer::Ready(outcomes)) if outcomes[0].is_ok()));
    }

    fn inline(&mut self, session: SessionId, data: Vec<u8>) -> Block {
        self.counter += 1;
        let id = BlockId {
            shard: ShardId::ROOT,
            incarnation: 0,
            session,
            sequence: self.counter,
        };
        Block {
            id,
            length: data.len() as u32,
            location: Location::Inline {
                checksums: checksums(id, &data),
                data: data.into(),
            },
        }
    }

    fn write(&mut self, offset: u64, block: Block) {
        let position = Position::Pieces(vec![(offset, block.length)]);
        self.run(Operation::Write(Write {
            ino: FILE,
            block,
            position,
            mtime: Timestamp::default(),
        }));
    }

    fn extents(&self) -> Vec<Extent> {
        query::extents_from(&self.table, FILE, 0, usize::MAX).unwrap()
    }

    fn bytes_of(&self, extent: &Extent) -> Bytes {
        let Location::Inline { data, .. } = query::block(&self.table, extent.block)
            .unwrap()
            .unwrap()
            .block
            .location
        else {
            panic!("not inline")
        };
        data.slice(extent.block_offset as usize..(extent.block_offset + extent.length) as usize)
    }
}

#[test]
fn a_rewrite_changes_no_byte_whatever_was_written_since_it_read_them() {
    for_each_seed(200, |rng: &mut Rng| {
        let (mut shard, mut written, mut waiting) = (Shard::with_a_file(), [0; 256], Vec::new());
        for step in 1..=60 {
            let (offset, length) = (rng.usize(..200), rng.usize(1..50));
            match rng.u8(..6) {
                0 => {
                    let old: Vec<Extent> =
                        shard.extents().into_iter().filter(|_| rng.bool()).collect();
                    let data: Vec<u8> = old
                        .iter()
                        .flat_map(|extent| shard.bytes_of(extent))
                        .collect();
                    if !data.is_empty() {
                        waiting.push(Command::Rewrite {
                            ino: FILE,
                            old,
                            block: shard.inline(SessionId::SHARD, data),
                            offloads: Vec::new(),
                        });
                    }
                }
                1 if !waiting.is_empty() => {
                    drop(shard.apply(waiting.swap_remove(rng.usize(..waiting.len()))))
                }
                2 => {
                    written[offset..offset + length].fill(0);
                    shard.run(Operation::Allocate {
                        ino: FILE,
                        offset: offset as u64,
                        length: length as u64,
                        punch: true,
                        keep_size: true,
                    });
                }
                _ => {
                    let data: Vec<u8> = (0..length).map(|index| (index * 7 + step) as u8).collect();
                    written[offset..offset + length].copy_from_slice(&data);
                    let block = shard.inline(CALLER.session, data);
                    shard.write(offset as u64, block);
                }
            }
            let mut read = [0; 256];
            for extent in shard.extents() {
                read[extent.offset as usize..extent.end() as usize]
                    .copy_from_slice(&shard.bytes_of(&extent));
            }
            assert_eq!(read, written);
            let inode = query::inode(&shard.table, FILE).unwrap();
            assert_eq!(audit::flaws(&shard.table, &inode, &|_| None).unwrap(), []);
            let blocks = query::blocks(&shard.table, None, usize::MAX).unwrap();
            assert_eq!(
                blocks
                    .iter()
                    .map(|stored| u64::from(stored.live_bytes))
                    .sum::<u64>(),
                inode.attr.stored_bytes
            );
        }
    });
}

/// Stores and drops reach the disks late and in any order, and the mover often never hears back.
#[test]
fn no_late_drop_ever_takes_a_copy_that_the_shard_counts_on() {
    for_each_seed(500, |rng: &mut Rng| {
        let mut shard = Shard::with_a_file();
        let block = BlockId {
            shard: ShardId::ROOT,
            incarnation: 0,
            session: CALLER.session,
            sequence: 0,
        };
        let location = Location::Copies(vec![BlockCopy {
            disk: DISKS[0],
            generation: 0,
        }]);
        shard.write(
            0,
            Block {
                id: block,
                length: 1 << 20,
                location,
            },
        );
        // The generation of the file on each disk.
        let mut files = [Some(0), None, None];
        let (mut stores, mut drops): (Vec<CopyId>, Vec<CopyId>) = Default::default();
        for _ in 0..80 {
            let stored = query::block(&shard.table, block).unwrap().unwrap();
            let (index, holders) = (rng.usize(..3), stored.sound_holders());
            let disk = DISKS[index];
            let file_of = |copy: CopyId| copy.copy.disk.0 as usize - 1;
            match rng.u8(..7) {
                0 => {
                    let Applied::Generation(generation) = shard.apply(Command::IntendCopies {
                        copies: vec![(block, disk)],
                    }) else {
                        panic!("no generation")
                    };
                    stores.push(CopyId {
                        block,
                        copy: BlockCopy { disk, generation },
                    });
                }
                1 if !stores.is_empty() => {
                    let store = stores.swap_remove(rng.usize(..stores.len()));
                    files[file_of(store)] = files[file_of(store)].max(Some(store.copy.generation));
                    shard.apply(Command::SettleCopies {
                        attempts: vec![(store, rng.bool())],
                    });
                }
                2 if !stores.is_empty() => drop(shard.apply(Command::SettleCopies {
                    attempts: vec![(stores[0], false)],
                })),
                3 => drop(shard.apply(Command::Trim {
                    blocks: vec![block],
                    holders,
                    disk,
                })),
                4 => drops.extend(query::garbage(&shard.table, disk, 1).unwrap()),
                5 if !drops.is_empty() => {
                    let dropped = drops.swap_remove(rng.usize(..drops.len()));
                    files[file_of(dropped)]
                        .take_if(|generation| *generation <= dropped.copy.generation);
                    shard.apply(Command::Dropped {
                        garbage: vec![dropped],
                    });
                }
                _ => drop(shard.apply(Command::SettleStrays {
                    disk,
                    adopt: Vec::new(),
                    drop: vec![block],
                })),
            }
            let holders = query::block(&shard.table, block)
                .unwrap()
                .unwrap()
                .sound_holders();
            assert!(
                !holders.is_empty()
                    && holders
                        .iter()
                        .all(|disk| files[disk.0 as usize - 1].is_some())
            );
            assert_eq!(query::holder_counts(&shard.table).unwrap(), [(holders, 1)]);
        }
    });
}
