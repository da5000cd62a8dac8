//! The mount's real cache against a real shard in memory, under random operations of which many are
//! wrong.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use rdfs_common::block::Sealed;
use rdfs_common::clock::Instant;
use rdfs_common::ids::{BlockId, Ino, MountId, SessionId, ShardId};
use rdfs_common::inode::{Attr, Entry, Kind, Name, Timestamp};
use rdfs_common::limits::{MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_SYMLINK_BYTES};
use rdfs_common::wire::{
    Attachment, AttrChange, Caller, Done, Grant, Held, NewInode, Operation, Outcome, Position,
    Rename, SetTime, Write,
};
use rdfs_node::namespace::{Answer, Applied, Command, Logged, Namespace, Planned, query};
use rdfs_node::table::{Machine, MemoryTable};

use crate::cache::Metadata;

const SEEDS: u64 = 24;
const OPERATIONS_PER_SEED: usize = 250;
const SHARD: ShardId = ShardId::ROOT;
const ATTACHMENT: Attachment = Attachment { term: 1, number: 1 };
const CALLER: Caller = Caller {
    mount: MountId(1),
    session: SessionId(1),
};

#[test]
fn every_prediction_is_what_the_shard_then_answers() {
    let mut predicted = BTreeMap::<&str, usize>::new();
    for seed in 0..SEEDS {
        let mut world = World::new(seed);
        for _ in 0..OPERATIONS_PER_SEED {
            let (kind, operation) = world.draw_operation();
            *predicted.entry(kind).or_default() += usize::from(world.perform(seed, operation));
        }
    }
    // A mount that predicted nothing would never be wrong.
    for kind in ["create", "remove", "rename", "set_attr", "write"] {
        assert!(predicted[kind] >= 50, "{predicted:?}");
    }
}

struct World {
    table: MemoryTable,
    cache: Metadata,
    rng: Rng,
    now: Instant,
    /// Serves as the clock, and numbers batches, grants and blocks.
    ticks: u64,
    /// Also those that have been removed.
    inodes: Vec<Entry>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut world = Self {
            table: MemoryTable::default(),
            cache: Metadata::new(usize::MAX),
            rng: Rng::with_seed(seed),
            now: Instant::now(),
            ticks: 0,
            inodes: Vec::new(),
        };
        (world.cache).renew(SHARD, ATTACHMENT, world.now + Duration::from_secs(2));
        world.apply(Command::Found { shard: SHARD });
        let mount = CALLER.mount;
        world.apply(Command::OpenSession { mount });
        let Applied::Numbers(numbers) = world.apply(Command::ReserveNumbers) else {
            panic!("no inode numbers");
        };
        world.cache.absorb_numbers(SHARD, numbers);
        // The root cannot be claimed.
        let top = Operation::Create {
            directory: Ino::ROOT,
            name: Some(Name::from_static(b"top")),
            inode: NewInode::roots_directory(0o755),
        };
        world.perform(seed, top);
        world
    }

    fn tick(&mut self) -> u64 {
        self.ticks += 1;
        self.ticks
    }

    fn time(&mut self) -> Timestamp {
        Timestamp {
            seconds: self.tick() as i64,
            nanos: self.rng.u32(..1_000_000_000),
        }
    }

    fn apply(&mut self, command: Command) -> Applied {
        let now = self.time();
        Namespace::apply(&mut self.table, Logged { now, command }).unwrap()
    }

    /// `None` if the shard has fenced the mount.
    fn send(&mut self, operation: &Operation, done: Option<Done>) -> Option<Outcome> {
        let planned = Planned::plain(SHARD, operation.clone());
        let batch = Command::Batch {
            caller: CALLER,
            number: self.tick(),
            operations: vec![Planned { done, ..planned }],
        };
        match self.apply(batch) {
            Applied::Answer(Answer::Ready(mut outcomes)) => outcomes.pop(),
            _ => None,
        }
    }

    fn leased(&mut self, attrs: &[Attr]) -> Vec<Held> {
        let grant = Some(Grant {
            attachment: ATTACHMENT,
            stamp: self.tick(),
            leased: true,
        });
        attrs.iter().map(|&attr| Held { attr, grant }).collect()
    }

    fn claim_for(&mut self, operation: &Operation) {
        let claim = Operation::Claim {
            shard: SHARD,
            directories: operation.subjects(),
            targets: operation.targets(),
            map_version: 0,
        };
        let granted = self.send(&claim, None).unwrap().unwrap_or_default();
        let (granted, number) = (self.leased(&granted), self.cache.present_claim(SHARD));
        self.cache.absorb_claim(&claim, number, &granted, self.now);
    }

    /// Says whether the mount predicted the result.
    fn perform(&mut self, seed: u64, operation: Operation) -> bool {
        self.claim_for(&operation);
        let when = self.time();
        let prediction = self.cache.try_write_behind(&operation, when, self.now);
        let done = prediction.as_ref().map(|(done, _)| *done);
        let Some(outcome) = self.send(&operation, done) else {
            panic!("seed {seed}: the shard refused the predicted {operation:?}");
        };
        let Ok(attrs) = outcome else { return false };
        if matches!(operation, Operation::Create { .. }) {
            self.inodes.push(attrs[0].entry());
        }
        let changed = self.leased(&attrs);
        let Some((_, predicted)) = prediction else {
            self.cache.absorb_outcome(&operation, &changed, true);
            return false;
        };
        let sorted = |held: &[Held]| {
            let mut attrs: Vec<Attr> = held.iter().map(|held| held.attr).collect();
            attrs.sort_by_key(|attr| attr.ino);
            attrs
        };
        assert_eq!(
            sorted(&predicted),
            sorted(&changed),
            "seed {seed}: {operation:?}"
        );
        self.cache.absorb_shipped(SHARD, &changed);
        true
    }

    /// True now and then, where an argument is to be wrong.
    fn errs(&mut self) -> bool {
        self.rng.u8(..12) == 0
    }

    /// Mostly one of that kind, and mostly one of the first or of the latest.
    fn draw_inode(&mut self, kind: Kind) -> Entry {
        let any_kind = self.errs();
        let mut fitting = self.inodes.clone();
        fitting.retain(|entry| any_kind || entry.kind == kind);
        if fitting.len() > 5 {
            fitting.drain(2..fitting.len() - 3);
        }
        self.rng.choice(fitting).unwrap_or(self.inodes[0])
    }

    /// A directory, a name, and what the operation will expect there.
    fn draw_place(&mut self) -> (Ino, Name, Option<Entry>) {
        let directory = self.draw_inode(Kind::Directory).ino;
        let (longest, too_long) = ([b'n'; MAX_NAME_BYTES], [b'n'; MAX_NAME_BYTES + 1]);
        let names: &[&[u8]] = match self.errs() {
            true => &[b"", b".", b"..", b"a/b", b"a\0", &too_long],
            false => &[b"a", b"b", b"c", &longest],
        };
        let name = Name::copy_from_slice(self.rng.choice(names).unwrap());
        let listing = query::listing(&self.table, directory, 0, usize::MAX).unwrap();
        let present = listing.iter().find(|listed| listed.1 == name);
        let expected = match self.errs() {
            true => self.rng.bool().then(|| self.draw_inode(Kind::File)),
            false => present.map(|listed| listed.2),
        };
        (directory, name, expected)
    }

    fn draw_size(&mut self, ino: Ino) -> u64 {
        let size = query::inode(&self.table, ino).unwrap().attr.size;
        match self.errs() {
            true => MAX_FILE_BYTES - 20 + self.rng.u64(..40),
            false => (size + self.rng.u64(..12)).saturating_sub(2),
        }
    }

    fn draw_operation(&mut self) -> (&'static str, Operation) {
        let (directory, name, expected) = self.draw_place();
        let target = expected.unwrap_or_else(|| self.draw_inode(Kind::File));
        match self.rng.u8(..16) {
            0..5 => {
                let (name, inode) = (Some(name), self.draw_new_inode());
                (
                    "create",
                    Operation::Create {
                        directory,
                        name,
                        inode,
                    },
                )
            }
            5..7 => (
                "remove",
                Operation::Remove {
                    directory,
                    name,
                    target,
                },
            ),
            7 => {
                let target = self.draw_inode(Kind::File);
                (
                    "link",
                    Operation::Link {
                        directory,
                        name,
                        target,
                    },
                )
            }
            8..12 => {
                let (to_directory, to_name, displaced) = self.draw_place();
                let rename = Rename {
                    from_directory: directory,
                    from_name: name,
                    moved: target,
                    to_directory,
                    to_name,
                    displaced,
                    exchange: self.errs(),
                    wholes: None,
                };
                ("rename", Operation::Rename(rename))
            }
            12..14 => ("set_attr", self.draw_set_attr(target.ino)),
            _ => ("write", self.draw_write()),
        }
    }

    fn draw_new_inode(&mut self) -> NewInode {
        let kinds = [
            Kind::File,
            Kind::File,
            Kind::Directory,
            Kind::Symlink,
            Kind::Fifo,
        ];
        let kind = self.rng.choice(kinds).unwrap();
        let target_bytes = match self.errs() {
            true => self
                .rng
                .choice([0, MAX_SYMLINK_BYTES, MAX_SYMLINK_BYTES + 1])
                .unwrap(),
            false => usize::from(kind == Kind::Symlink),
        };
        NewInode {
            kind,
            mode: self.rng.u16(..),
            uid: self.rng.u32(..3),
            gid: self.rng.u32(..3),
            rdev: self.rng.u32(..3),
            link_target: vec![b't'; target_bytes].into(),
        }
    }

    fn draw_set_attr(&mut self, ino: Ino) -> Operation {
        let times = [None, Some(SetTime::Now), Some(SetTime::At(self.time()))];
        let change = AttrChange {
            mode: self.rng.bool().then(|| self.rng.u16(..)),
            uid: self.rng.bool().then(|| self.rng.u32(..3)),
            gid: self.rng.bool().then(|| self.rng.u32(..3)),
            size: self.rng.bool().then(|| self.draw_size(ino)),
            atime: self.rng.choice(times).unwrap(),
            mtime: self.rng.choice(times).unwrap(),
        };
        Operation::SetAttr { ino, change }
    }

    fn draw_write(&mut self) -> Operation {
        let ino = self.draw_inode(Kind::File).ino;
        let (offset, length) = (self.draw_size(ino), self.rng.u32(2..30));
        let second = offset + self.rng.u64(..5);
        let position = match self.rng.u8(..3) {
            0 => Position::Append,
            1 => Position::Pieces(vec![(offset, length + u32::from(self.errs()))]),
            _ => Position::Pieces(vec![(offset, 1), (second, length - 1)]),
        };
        let id = BlockId {
            shard: SHARD,
            incarnation: 0,
            session: CALLER.session,
            sequence: self.tick(),
        };
        let mut mtime = self.time();
        mtime.seconds += self.rng.i64(-20..5);
        Operation::Write(Write {
            ino,
            block: Sealed::new(id, Bytes::from(vec![0; length as usize])).into_inline(),
            position,
            mtime,
        })
    }
}
