//! The commands behind the mover and compaction, on one shard.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::block::checksums;
use rdfs_common::ids::{BlockCopy, BlockId, DiskId, Ino, MountId, SessionId, ShardId};
use rdfs_common::inode::{Block, Codec, Extent, Fragment, Kind, Location, Stripe, Timestamp};
use rdfs_common::tier::{Code, Tier, Want};
use rdfs_common::wire::{Caller, Operation, Placing, PolicyChange, Position, Write};
use rdfs_node::namespace::{
    Answer, Applied, Birthplace, Command, CopyId, Cut, Logged, Namespace, Planned, audit, query,
};
use rdfs_node::namespace::{HeatChange, Rest};
use rdfs_node::policy::repair::Class;
use rdfs_node::table::{Machine, MemoryTable};

use crate::for_each_seed;
use crate::workload::new_inode;

pub const CALLER: Caller = Caller {
    mount: MountId(1),
    session: SessionId(1),
};
pub const FILE: Ino = Ino(2);
const DISKS: [DiskId; 3] = [DiskId(1), DiskId(2), DiskId(3)];

#[derive(Default)]
pub struct Shard {
    pub table: MemoryTable,
    counter: u64,
}

impl Shard {
    pub fn with_a_file() -> Self {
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

    pub fn apply(&mut self, command: Command) -> Applied {
        Namespace::apply(
            &mut self.table,
            Logged {
                now: Timestamp::default(),
                command,
            },
        )
        .unwrap()
    }

    pub fn run(&mut self, operation: Operation) {
        self.counter += 1;
        let birthplace = Birthplace {
            shard: ShardId::ROOT,
            placing: Placing::Here,
        };
        let operations = vec![Planned {
            done: None,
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

    pub fn inline(&mut self, session: SessionId, data: Vec<u8>) -> Block {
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

    pub fn write(&mut self, offset: u64, block: Block) {
        let position = Position::Pieces(vec![(offset, block.length)]);
        self.run(Operation::Write(Write {
            ino: FILE,
            block,
            position,
            mtime: Timestamp::default(),
        }));
    }

    fn intend(&mut self, block: BlockId, disk: DiskId) -> CopyId {
        let Applied::Generation(generation) = self.apply(Command::IntendCopies {
            copies: vec![(block, disk)],
        }) else {
            panic!("no generation")
        };
        CopyId {
            block,
            copy: BlockCopy { disk, generation },
        }
    }

    pub fn extents(&self) -> Vec<Extent> {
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
                    stores.push(shard.intend(block, disk));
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
                    cuts: vec![Cut {
                        block,
                        want: Want::default(),
                        holders,
                        drops: vec![disk],
                    }],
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
            assert_eq!(
                query::classes(&shard.table).unwrap(),
                [Class {
                    want: Want::default(),
                    holders,
                    blocks: 1
                }]
            );
        }
    });
}

pub fn plain_block(sequence: u64) -> Block {
    let id = BlockId {
        shard: ShardId::ROOT,
        incarnation: 0,
        session: CALLER.session,
        sequence,
    };
    let copies = DISKS.map(|disk| BlockCopy {
        disk,
        generation: 0,
    });
    Block {
        id,
        length: 1 << 20,
        location: Location::Copies(copies.to_vec()),
    }
}

impl Shard {
    /// Codes the whole file 2+1.
    fn code(&mut self) -> BlockId {
        self.counter += 1;
        let (old, fragments) = (
            self.extents(),
            DISKS.map(|disk| Fragment {
                copy: BlockCopy {
                    disk,
                    generation: 0,
                },
                digest: 0,
            }),
        );
        let id = BlockId {
            session: SessionId::SHARD,
            ..plain_block(self.counter).id
        };
        let location = Location::Coded(Stripe {
            codec: Codec::Galois8,
            code: Code { data: 2, parity: 1 },
            fragments: fragments.to_vec(),
        });
        let block = Block {
            id,
            length: old.iter().map(|extent| extent.length).sum(),
            location,
        };
        self.apply(Command::Rewrite {
            ino: FILE,
            old,
            block,
            offloads: Vec::new(),
        });
        id
    }
}

/// A node whose database was rebuilt has its old files, and is the first that repair sends to.
#[test]
fn a_failed_attempt_leaves_the_file_that_was_there_to_be_adopted() {
    for is_coded in [false, true] {
        let (mut shard, rebuilt) = (Shard::with_a_file(), DiskId(4));
        shard.write(0, plain_block(0));
        let file = if is_coded {
            shard.code().fragment(0)
        } else {
            plain_block(0).id
        };
        let attempt = shard.intend(file, rebuilt);
        shard.apply(Command::SettleCopies {
            attempts: vec![(attempt, false)],
        });
        assert_eq!(query::garbage(&shard.table, rebuilt, 1).unwrap(), []);
        shard.apply(Command::SettleStrays {
            disk: rebuilt,
            adopt: vec![file],
            drop: Vec::new(),
        });
        assert!(query::is_listed(&shard.table, file, rebuilt).unwrap());
    }
}

#[test]
fn a_damaged_file_is_a_remnant_once_the_sound_ones_are_on_disks_that_are_gone() {
    for is_coded in [false, true] {
        let mut shard = Shard::with_a_file();
        shard.write(0, plain_block(0));
        let block = if is_coded {
            shard.code()
        } else {
            plain_block(0).id
        };
        let stored = query::block(&shard.table, block).unwrap().unwrap();
        shard.apply(Command::MarkCopies {
            marks: vec![(stored.file_on(DISKS[0]).unwrap(), true)],
        });
        let remnants = |present: &[DiskId]| {
            query::remnants(&shard.table, |disk| present.contains(disk)).unwrap()
        };
        assert_eq!(remnants(&DISKS), []);
        assert_eq!(remnants(&DISKS[..1]), [DISKS[0]]);
    }
}

#[test]
fn no_late_drop_takes_a_listed_fragment_and_none_is_left_unlisted_or_shares_a_disk() {
    for_each_seed(500, |rng: &mut Rng| {
        let mut shard = Shard::with_a_file();
        shard.write(0, plain_block(0));
        let stripe = shard.code();
        let listed = |shard: &Shard| query::block(&shard.table, stripe).unwrap().unwrap().files();
        let mut files: BTreeMap<_, _> = listed(&shard)
            .iter()
            .map(|file| ((file.block, file.copy.disk), 0))
            .collect();
        let (mut stores, mut drops): (Vec<CopyId>, Vec<CopyId>) = Default::default();
        for _ in 0..120 {
            let (block, disk) = (stripe.fragment(rng.usize(..3)), DiskId(rng.u64(1..=5)));
            match rng.u8(..7) {
                0 => {
                    stores.push(shard.intend(block, disk));
                }
                1 if !stores.is_empty() => {
                    let store = stores.swap_remove(rng.usize(..stores.len()));
                    let generation = files.entry((store.block, store.copy.disk)).or_default();
                    *generation = store.copy.generation.max(*generation);
                    shard.apply(Command::SettleCopies {
                        attempts: vec![(store, rng.bool())],
                    });
                }
                2 => drop(shard.apply(Command::MarkCopies {
                    marks: vec![(listed(&shard)[rng.usize(..3)], rng.bool())],
                })),
                3 => drops.extend(query::garbage(&shard.table, disk, 9).unwrap()),
                4 | 5 if !drops.is_empty() => {
                    let dropped = drops.swap_remove(rng.usize(..drops.len()));
                    files.retain(|file, generation| {
                        *file != (dropped.block, dropped.copy.disk)
                            || *generation > dropped.copy.generation
                    });
                    shard.apply(Command::Dropped {
                        garbage: vec![dropped],
                    });
                }
                _ if files.contains_key(&(block, disk)) => {
                    drop(shard.apply(Command::SettleStrays {
                        disk,
                        adopt: vec![block],
                        drop: vec![block],
                    }))
                }
                _ => {}
            }
            assert!(
                listed(&shard)
                    .iter()
                    .all(|file| files.contains_key(&(file.block, file.copy.disk)))
            );
            let layout = query::block(&shard.table, stripe)
                .unwrap()
                .unwrap()
                .layout()
                .unwrap();
            assert_eq!(layout.disks().count(), 3);
            let classes = query::stripe_classes(&shard.table).unwrap();
            assert_eq!(
                Vec::from_iter(
                    classes
                        .into_iter()
                        .map(|class| (class.layout, class.blocks))
                ),
                [(layout, 1)]
            );
        }
    });
}

#[test]
fn a_file_that_leaves_the_queue_fits_its_policy_and_a_deleted_one_leaves_no_trace() {
    for_each_seed(300, |rng: &mut Rng| {
        let (mut shard, mut looked_at) = (Shard::with_a_file(), Vec::new());
        shard.write(0, plain_block(0));
        for interval in 1..60 {
            let heat = query::inode(&shard.table, FILE).unwrap().heat;
            let since = if let Rest::Since(since) = heat.rest {
                since
            } else {
                0
            };
            let heat_changes = [
                HeatChange::Heat { most_extra: 2 },
                HeatChange::Cool,
                HeatChange::Settle,
                HeatChange::Chill { since },
            ];
            let changes = [
                PolicyChange::Copies(rng.bool().then_some(2)),
                PolicyChange::Pin(
                    rng.choice([Tier::Hot, Tier::Warm, Tier::Cold])
                        .filter(|_| rng.bool()),
                ),
            ];
            match rng.u8(..8) {
                0 => shard.write(rng.u64(..3) << 20, plain_block(interval)),
                1 => drop(shard.apply(Command::SetPolicy {
                    inodes: vec![FILE],
                    change: rng.choice(changes).unwrap(),
                })),
                2 => drop(shard.code()),
                3 => {
                    let blocks = shard.extents().iter().map(|extent| extent.block).collect();
                    looked_at.push(Command::Refit {
                        blocks,
                        done: query::misfits(&shard.table, Ino(0), 9).unwrap(),
                    });
                }
                4 if !looked_at.is_empty() => {
                    drop(shard.apply(looked_at.swap_remove(rng.usize(..looked_at.len()))))
                }
                _ => drop(shard.apply(Command::Temper {
                    interval,
                    changes: vec![(FILE, rng.choice(heat_changes).unwrap())],
                })),
            }
            let (inode, header) = (
                query::inode(&shard.table, FILE).unwrap(),
                query::header(&shard.table).unwrap(),
            );
            let blocks = query::blocks(&shard.table, None, usize::MAX).unwrap();
            let fits = blocks.iter().all(|stored| {
                stored.copies().is_empty() || stored.want == inode.heat.want(inode.policy)
            });
            assert!(fits || header.misfits == 1);
            assert_eq!(header.tiered_files, 1);
        }
        let target = query::inode(&shard.table, FILE).unwrap().attr.entry();
        shard.run(Operation::Remove {
            directory: Ino::ROOT,
            name: "f".into(),
            target,
        });
        shard.apply(Command::Reclaim { inodes: vec![FILE] });
        let header = query::header(&shard.table).unwrap();
        assert_eq!(
            (header.misfits, header.tiered_files, header.space),
            Default::default()
        );
        assert!(shard.table.0.keys().all(|key| b"HISAG".contains(&key[0])));
    });
}
