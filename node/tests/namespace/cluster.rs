//! Shards in memory, and what their leaders do with a mount's batch.

use fastrand::Rng;
use rdfs_common::ids::{Ino, MountId, SessionId, ShardId};
use rdfs_common::inode::{Attr, Entry, Kind, Name, Timestamp};
use rdfs_common::wire::{Caller, Operation, Outcome, Placing};
use rdfs_node::namespace::{
    Answer, Applied, Birthplace, Command, Inode, Intent, Logged, Namespace, Planned, Step, query,
    steps_of,
};
use rdfs_node::table::{Machine, MemoryTable};

use crate::driver::Driver;
use crate::workload::{create, name};

pub const SHARDS: u16 = 4;
pub const MOUNTS: u64 = 4;

pub fn shards() -> impl Iterator<Item = ShardId> {
    (0..SHARDS).map(ShardId)
}

/// Mounts open their sessions in the same order everywhere, so each has one session id.
pub fn caller(mount: u64) -> Caller {
    Caller {
        mount: MountId(100 + mount),
        session: SessionId(mount + 1),
    }
}

pub struct Record {
    pub shard: ShardId,
    pub logged: Logged,
    pub applied: Applied,
}

pub struct Cluster {
    tables: Vec<MemoryTable>,
    /// The logs of all shards, in the order they were applied.
    pub journal: Vec<Record>,
    /// Where named inodes are born; `None` for a shard drawn at random.
    pub cradle: Option<ShardId>,
    pub clock_error_seconds: i64,
    last_batch: u64,
    rng: Rng,
}

impl Cluster {
    pub fn new(rng: &mut Rng) -> Self {
        let mut cluster = Self {
            tables: vec![MemoryTable::default(); SHARDS.into()],
            journal: Vec::new(),
            cradle: None,
            clock_error_seconds: 0,
            last_batch: 0,
            rng: rng.fork(),
        };
        for shard in shards() {
            cluster.apply(shard, Command::Found { shard });
            for Caller { mount, .. } in (0..MOUNTS).map(caller) {
                cluster.apply(shard, Command::OpenSession { mount });
            }
        }
        cluster
    }

    pub fn table(&self, shard: ShardId) -> &MemoryTable {
        &self.tables[usize::from(shard.0)]
    }

    /// How many records of one sort a shard holds, by the first byte of their keys.
    pub fn rows(&self, shard: ShardId, tag: u8) -> u64 {
        self.table(shard).0.range(vec![tag]..vec![tag + 1]).count() as u64
    }

    pub fn inodes(&self, shard: ShardId) -> Vec<Inode> {
        query::inodes(self.table(shard), Ino(0), usize::MAX).unwrap()
    }

    pub fn intents(&self, shard: ShardId) -> Vec<Intent> {
        query::intents(self.table(shard), usize::MAX).unwrap()
    }

    pub fn listing(&self, directory: Ino) -> Vec<(u64, Name, Entry)> {
        query::listing(self.table(directory.shard()), directory, 0, usize::MAX).unwrap()
    }

    /// Fetched two at a time.
    pub fn name_hashes(&self, directory: Ino) -> Vec<u32> {
        let (table, mut all, mut cookie) = (self.table(directory.shard()), Vec::new(), 0);
        loop {
            let (hashes, through) = query::name_hashes(table, directory, cookie, 2).unwrap();
            if hashes.is_empty() {
                return all;
            }
            all.extend(hashes);
            cookie = through;
        }
    }

    pub fn apply(&mut self, shard: ShardId, command: Command) -> Applied {
        let now = Timestamp {
            seconds: self.journal.len() as i64 + self.clock_error_seconds,
            nanos: 0,
        };
        let logged = Logged { now, command };
        let applied = Namespace::apply(&mut self.tables[usize::from(shard.0)], logged.clone())
            .unwrap_or_else(|error| panic!("{error}, in shard {shard} after {logged:?}"));
        self.journal.push(Record {
            shard,
            logged,
            applied: applied.clone(),
        });
        applied
    }

    pub fn next_batch(&mut self) -> u64 {
        self.last_batch += 1;
        self.last_batch
    }

    /// Takes the operations up to the first that spans shards, or that one alone.
    pub fn plan(
        &mut self,
        shard: ShardId,
        caller: Caller,
        number: u64,
        wanted: &[Operation],
    ) -> Command {
        let mut operations = Vec::new();
        for operation in wanted {
            let planned = Planned {
                done: None,
                offloads: Vec::new(),
                operation: operation.clone(),
                birthplace: self.birthplace(shard, operation),
                refusal: None,
            };
            let leaves = |step: &Step| step.shard() != shard || *step == Step::LockDirectoryMoves;
            if !steps_of(&planned).iter().any(leaves) {
                operations.push(planned);
            } else if operations.is_empty() {
                return Command::Begin {
                    caller,
                    number,
                    operation: planned,
                };
            } else {
                break;
            }
        }
        Command::Batch {
            caller,
            number,
            operations,
        }
    }

    fn birthplace(&mut self, own: ShardId, operation: &Operation) -> Birthplace {
        let drawn = ShardId(self.rng.u16(..SHARDS));
        Birthplace {
            shard: match operation {
                Operation::Create { name: Some(_), .. } => self.cradle.unwrap_or(drawn),
                _ => own,
            },
            placing: Placing::Here,
        }
    }

    /// Takes one batch to its end, with nothing in its way.
    pub fn send(&mut self, shard: ShardId, caller: Caller, operations: &[Operation]) -> Answer {
        let number = self.next_batch();
        let command = self.plan(shard, caller, number, operations);
        self.apply(shard, command);
        self.resume(shard);
        let answer = query::answer(self.table(shard), caller, number).unwrap();
        answer.expect("a batch that was logged has an answer")
    }

    /// What a new leader does: concludes every transaction from its logged intent.
    pub fn resume(&mut self, shard: ShardId) {
        for intent in self.intents(shard) {
            let mut driver = Driver::new(intent.id);
            while driver.advance(self) {}
        }
    }

    /// Applies all the operations in order, as many to a batch as may go together.
    pub fn run(&mut self, caller: Caller, operations: &[Operation]) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        while let rest @ [first, ..] = &operations[outcomes.len()..] {
            let shard = first.shard();
            let together = rest.iter().take_while(|next| next.shard() == shard);
            match self.send(shard, caller, &rest[..together.count()]) {
                Answer::Ready(answered) => outcomes.extend(answered),
                answer => panic!("{answer:?} for {first:?}"),
            }
        }
        outcomes
    }

    pub fn must(&mut self, operation: Operation) -> Vec<Attr> {
        self.run(caller(0), &[operation]).remove(0).unwrap()
    }

    pub fn make(&mut self, shard: u16, directory: Ino, text: &str, kind: Kind) -> Entry {
        let cradle = self.cradle.replace(ShardId(shard));
        let made = self.must(create(directory, Some(name(text)), kind));
        self.cradle = cradle;
        made[0].entry()
    }

    pub fn reclaim(&mut self, shard: ShardId) {
        let orphans = query::orphans(self.table(shard), Ino(0), usize::MAX).unwrap();
        loop {
            let inodes = query::reclaimable(self.table(shard), &orphans).unwrap();
            if inodes.is_empty() {
                return;
            }
            self.apply(shard, Command::Reclaim { inodes });
        }
    }
}
