//! Operations that decode, but that no sound mount would send. Most are sensible ones with a field
//! spoilt, since one that is wrong throughout never gets past the first check.

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Entry, Location, Name, Timestamp};
use rdfs_common::limits::{
    MAX_BLOCK_BYTES, MAX_COPIES, MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_PIECES_PER_WRITE,
    MAX_SYMLINK_BYTES, MAX_XATTR_VALUE_BYTES,
};
use rdfs_common::wire::{Operation, Position, SetTime, Write};
use rdfs_node::namespace::{Answer, Command};

use crate::audit::close_books;
use crate::cluster::{Cluster, MOUNTS, SHARDS, caller, shards};
use crate::referee::Referee;
use crate::workload::{KINDS, Workload};
use crate::{for_each_seed, pick};

struct Spoiler<'a> {
    rng: &'a mut Rng,
    inodes: Vec<Ino>,
}

impl Spoiler<'_> {
    fn sometimes<T: Clone>(&mut self, field: &mut T, values: &[T]) {
        if self.rng.u8(..5) == 0 {
            *field = pick(self.rng, values);
        }
    }

    fn ino(&mut self, ino: &mut Ino) {
        let other = pick(self.rng, &self.inodes);
        let (unborn, foreign) = (Ino(other.0 + 1000), Ino(self.rng.u64(..)));
        let edge = Ino(pick(self.rng, &[0, u64::MAX]));
        self.sometimes(ino, &[other, other, Ino::ROOT, unborn, foreign, edge]);
    }

    fn entry(&mut self, entry: &mut Entry) {
        self.ino(&mut entry.ino);
        self.sometimes(&mut entry.kind, &KINDS);
    }

    fn name(&mut self, name: &mut Name) {
        let odd = [&b""[..], b".", b"..", b"a/b", b"a\0", b"\xff", b"system.a"];
        let odd = Name::from_static(pick(self.rng, &odd));
        let length = MAX_NAME_BYTES + self.rng.usize(..2);
        self.sometimes(name, &[odd, vec![0xff; length].into()]);
    }

    fn number(&mut self, number: &mut u64) {
        let near = MAX_FILE_BYTES - self.rng.u64(..64);
        let values = [0, 1 << 32, near, near, MAX_FILE_BYTES + 1, u64::MAX];
        self.sometimes(number, &values);
    }

    fn time(&mut self) -> Timestamp {
        Timestamp {
            seconds: pick(self.rng, &[i64::MIN, -1, i64::MAX]),
            nanos: self.rng.u32(..),
        }
    }

    fn write(&mut self, write: &mut Write) {
        write.mtime = self.time();
        let (block, most) = (&mut write.block, MAX_BLOCK_BYTES as u32);
        match self.rng.u8(..12) {
            0 => self.ino(&mut write.ino),
            1 => block.id.shard.0 ^= 1,
            2 => block.id.session.0 ^= 1,
            3 => block.length = pick(self.rng, &[0, 1, most, most + 1, u32::MAX]),
            4 => match &mut block.location {
                Location::Coded(_) => {}
                Location::Inline { checksums, .. } => checksums.push(0),
                Location::Copies(copies) => {
                    copies.resize(pick(self.rng, &[0, 4, MAX_COPIES + 1]), copies[0]);
                }
            },
            5 => {
                if let Location::Copies(copies) = &mut block.location {
                    (copies[0].disk.0, copies[0].generation) = (u64::MAX, u64::MAX);
                }
            }
            6 => {
                let count = pick(
                    self.rng,
                    &[0, block.length as usize, MAX_PIECES_PER_WRITE + 1],
                );
                write.position = Position::Pieces(vec![(7, 1); count]);
            }
            _ => {
                if let Position::Pieces(pieces) = &mut write.position {
                    self.sometimes(&mut pieces[0].1, &[0, u32::MAX]);
                    pieces
                        .iter_mut()
                        .for_each(|piece| self.number(&mut piece.0));
                }
            }
        }
    }

    fn spoil(&mut self, operation: &mut Operation) {
        match operation {
            Operation::CreateIn { .. } | Operation::Share(_) => unreachable!("not of level 1"),
            Operation::Claim { .. } | Operation::Release { .. } => {}
            Operation::Create {
                directory,
                name,
                inode,
            } => {
                self.ino(directory);
                self.sometimes(name, &[None]);
                name.iter_mut().for_each(|name| self.name(name));
                self.sometimes(&mut inode.kind, &KINDS);
                self.sometimes(&mut inode.mode, &[u16::MAX]);
                let long = vec![b'x'; MAX_SYMLINK_BYTES + 1].into();
                self.sometimes(&mut inode.link_target, &[Name::new(), long]);
            }
            Operation::Link {
                directory,
                name,
                target,
            }
            | Operation::Remove {
                directory,
                name,
                target,
            } => {
                self.ino(directory);
                self.name(name);
                self.entry(target);
            }
            Operation::Rename(rename) => match self.rng.u8(..5) {
                0 => self.ino(&mut rename.from_directory),
                1 => rename.to_directory = pick(self.rng, &self.inodes),
                2 => self.name(&mut rename.to_name),
                3 => self.entry(&mut rename.moved),
                _ => {
                    rename.exchange = self.rng.bool();
                    self.entry(rename.displaced.get_or_insert(rename.moved));
                }
            },
            Operation::SetAttr { ino, change } => {
                self.ino(ino);
                change.size.iter_mut().for_each(|size| self.number(size));
                self.sometimes(&mut change.mode, &[Some(u16::MAX)]);
                change.mtime = Some(SetTime::At(self.time()));
            }
            Operation::Write(write) => self.write(write),
            Operation::Allocate {
                ino,
                offset,
                length,
                ..
            } => {
                self.ino(ino);
                self.number(offset);
                self.number(length);
            }
            Operation::SetXattr {
                ino, name, value, ..
            } => {
                self.ino(ino);
                self.name(name);
                let huge = Bytes::from(vec![0; MAX_XATTR_VALUE_BYTES + 1]);
                self.sometimes(value, &[Some(huge)]);
            }
            Operation::SetLock { ino, range, .. } => {
                self.ino(ino);
                self.number(&mut range.start);
                self.number(&mut range.end);
            }
        }
    }
}

/// All of a shard but what it keeps of sessions and transactions.
fn contents(cluster: &Cluster) -> Vec<(Vec<u8>, Vec<u8>)> {
    let rows = shards().flat_map(|shard| &cluster.table(shard).0);
    rows.filter(|(key, _)| !b"HAFP".contains(&key[0]))
        .map(|(key, value)| (key.clone(), value.clone()))
        .collect()
}

#[test]
fn nonsense_never_stops_a_shard_and_leaves_no_trace_when_refused() {
    for_each_seed(32, |rng| {
        let (mut cluster, mut referee) = (Cluster::new(rng), Referee::new(true));
        for _ in 0..120 {
            let (caller, model) = (caller(0), &referee.model);
            let operation = Workload { rng, model, caller }.any();
            cluster.run(caller, &[operation]);
            referee.review(&cluster);
        }
        // The model stops here, so the operations also fall ever further behind the tree.
        let model = &referee.model;
        let inodes = model.nodes.keys().copied().collect();
        let mut spoiler = Spoiler {
            rng: &mut rng.fork(),
            inodes,
        };
        for _ in 0..300 {
            let caller = caller(rng.u64(..MOUNTS));
            let mut operation = Workload { rng, model, caller }.any();
            spoiler.spoil(&mut operation);
            let shard = Some(operation.shard())
                .filter(|shard| shard.0 < SHARDS && rng.u8(..16) > 0)
                .unwrap_or_else(|| ShardId(rng.u16(..SHARDS)));

            let before = contents(&cluster);
            let answer = cluster.send(shard, caller, std::slice::from_ref(&operation));
            let Answer::Ready(outcomes) = answer else {
                panic!("{answer:?} for {operation:?}");
            };
            let unchanged = || before == contents(&cluster);
            assert!(outcomes[0].is_ok() || unchanged(), "{operation:?}");

            if rng.u8(..32) == 0 {
                let inodes = spoiler.inodes.clone();
                cluster.apply(shard, Command::Reclaim { inodes });
            }
        }
        close_books(cluster);
    });
}
