//! Many operations at once, with messages repeated, delayed and reordered, and leaders replaced.

use fastrand::Rng;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::Kind;
use rdfs_common::wire::{FsError, Operation, Rename};
use rdfs_node::namespace::{Answer, Applied, Command};

use crate::audit::close_books;
use crate::cluster::{Cluster, MOUNTS, SHARDS, caller, shards};
use crate::driver::{Action, Driver};
use crate::referee::Referee;
use crate::workload::{Workload, name};
use crate::{for_each_seed, pick};

type Draw = fn(&mut Workload) -> Operation;

struct Storm<'a> {
    rng: &'a mut Rng,
    cluster: Cluster,
    referee: Referee,
    /// For each mount, the batch that it has had no reply to.
    batches: Vec<Option<(u64, Vec<Operation>)>>,
    drivers: Vec<Driver>,
    /// Commands still on their way, whose senders no longer listen.
    strays: Vec<(ShardId, Command)>,
}

impl<'a> Storm<'a> {
    fn new(rng: &'a mut Rng, cluster: Cluster) -> Self {
        Self {
            rng,
            cluster,
            referee: Referee::new(false),
            batches: vec![None; MOUNTS as usize],
            drivers: Vec::new(),
            strays: Vec::new(),
        }
    }

    /// The referee looks after every step, so an operation that is ever seen half done, or is
    /// done twice, fails the test.
    fn blow(mut self, steps: usize, draw: Draw) -> Referee {
        for _ in 0..steps {
            self.referee.review(&self.cluster);
            let shard = ShardId(self.rng.u16(..SHARDS));
            match self.rng.u16(..1000) {
                0..200 => self.mount_acts(draw),
                200..880 => self.coordinator_acts(),
                880..970 => self.stray_arrives(),
                970..990 => self.drivers.retain(|driver| driver.id.coordinator != shard),
                990..999 => self.cluster.reclaim(shard),
                _ => {
                    let session = caller(self.rng.u64(1..MOUNTS)).session;
                    self.cluster.apply(shard, Command::EndSession { session });
                }
            }
        }
        shards().for_each(|shard| self.cluster.resume(shard));
        while !self.strays.is_empty() {
            self.stray_arrives();
        }
        shards().for_each(|shard| self.cluster.resume(shard));
        self.referee.review(&self.cluster);
        close_books(self.cluster);
        self.referee
    }

    /// `None` if the sender hears nothing, which does not tell it whether the command is applied.
    fn send(&mut self, shard: ShardId, command: Command) -> Option<Applied> {
        let fate = self.rng.u8(..16);
        if fate < 3 {
            self.strays.push((shard, command.clone()));
        }
        let applied = (fate != 0).then(|| self.cluster.apply(shard, command));
        applied.filter(|_| fate != 3)
    }

    fn stray_arrives(&mut self) {
        if let Some(index) = self.rng.choice(0..self.strays.len()) {
            let (shard, command) = self.strays.swap_remove(index);
            // A copy may stay behind for so long that its transaction is forgotten.
            if self.rng.bool() {
                self.strays.push((shard, command.clone()));
            }
            self.cluster.apply(shard, command);
        }
    }

    fn mount_acts(&mut self, draw: Draw) {
        let mount = self.rng.usize(..self.batches.len());
        let caller = caller(mount as u64);
        let (number, operations) = self.batches[mount].take().unwrap_or_else(|| {
            let (rng, model) = (&mut *self.rng, &self.referee.model);
            let mut workload = Workload { rng, model, caller };
            let mut operations: Vec<Operation> = (0..3).map(|_| draw(&mut workload)).collect();
            let shard = operations[0].shard();
            operations.retain(|operation| operation.shard() == shard);
            (self.cluster.next_batch(), operations)
        });
        // Each try is planned anew, so a retry may choose another birthplace.
        let shard = operations[0].shard();
        let command = self.cluster.plan(shard, caller, number, &operations);
        if let None | Some(Applied::Answer(Answer::Pending(_))) = self.send(shard, command) {
            self.batches[mount] = Some((number, operations));
        }
    }

    fn coordinator_acts(&mut self) {
        let shard = ShardId(self.rng.u16(..SHARDS));
        for intent in self.cluster.intents(shard) {
            // A deposed leader may go on beside its successor for a while.
            if self.drivers.iter().all(|driver| driver.id != intent.id) || self.rng.u8(..32) == 0 {
                self.drivers.push(Driver::new(intent.id));
            }
        }
        let Some(index) = self.rng.choice(0..self.drivers.len()) else {
            return;
        };
        let mut driver = self.drivers.swap_remove(index);
        match driver.step(&self.cluster) {
            Action::Read => {}
            Action::Send(shard, command) => {
                let is_poll = matches!(command, Command::Prepare { .. });
                match self.send(shard, command) {
                    Some(applied) => driver.hear(applied),
                    None if is_poll => driver.give_up_on_vote(),
                    None => return,
                }
            }
            Action::Done => return,
        }
        self.drivers.push(driver);
    }
}

#[test]
fn operations_are_atomic_and_apply_once_whatever_happens_to_messages_and_leaders() {
    let (mut committed, mut collided) = (0, false);
    for_each_seed(48, |rng| {
        let cluster = Cluster::new(rng);
        let referee = Storm::new(rng, cluster).blow(1500, |workload| workload.any());
        committed += referee.committed_transactions;
        collided |= referee.refusals.contains(&FsError::Busy);
    });
    assert!(committed > 500 && collided, "{committed} transactions");
}

#[test]
fn directories_that_move_at_once_form_no_loop() {
    let (mut committed, mut prevented) = (0, false);
    for_each_seed(48, |rng| {
        let mut cluster = Cluster::new(rng);
        let mut directories = vec![Ino::ROOT];
        for number in 0..10 {
            let (shard, parent) = (rng.u16(..SHARDS), pick(rng, &directories));
            let made = cluster.make(shard, parent, &number.to_string(), Kind::Directory);
            directories.push(made.ino);
        }
        let draw: Draw = |workload| workload.rename(Some(Kind::Directory)).unwrap();
        let referee = Storm::new(rng, cluster).blow(1500, draw);
        committed += referee.committed_transactions - directories.len();
        prevented |= referee.refusals.contains(&FsError::Invalid);
    });
    assert!(committed > 300 && prevented, "{committed} moves");
}

/// A directory replaces another, with each inode in a shard of its own.
fn begin_rename(cluster: &mut Cluster) -> (Rename, Driver) {
    let from_directory = cluster.make(1, Ino::ROOT, "from", Kind::Directory).ino;
    let to_directory = cluster.make(2, Ino::ROOT, "to", Kind::Directory).ino;
    let rename = Rename {
        from_directory,
        from_name: name("old"),
        moved: cluster.make(3, from_directory, "old", Kind::Directory),
        to_directory,
        to_name: name("new"),
        displaced: Some(cluster.make(0, to_directory, "new", Kind::Directory)),
        exchange: false,
        wholes: None,
    };
    let (number, operation) = (cluster.next_batch(), Operation::Rename(rename.clone()));
    let begin = cluster.plan(ShardId::ROOT, caller(1), number, &[operation]);
    let Applied::Answer(Answer::Pending(id)) = cluster.apply(ShardId::ROOT, begin) else {
        panic!("the rename did not begin");
    };
    (rename, Driver::new(id))
}

#[test]
fn a_rename_leaves_exactly_one_of_its_names_at_whichever_step_its_leader_dies() {
    for successor_gives_up in [false, true] {
        for steps in 0.. {
            let mut cluster = Cluster::new(&mut Rng::with_seed(0));
            let (rename, mut driver) = begin_rename(&mut cluster);
            let cut_short = (0..steps).all(|_| driver.advance(&mut cluster));
            let intents = cluster.intents(ShardId::ROOT);
            let undecided = intents.iter().any(|intent| intent.verdict.is_none());

            let mut successor = Driver::new(driver.id);
            while successor_gives_up && successor.advance_without_votes(&mut cluster) {}
            while successor.advance(&mut cluster) {}
            while driver.advance(&mut cluster) {}

            let holds_it = |directory| {
                let listing = cluster.listing(directory);
                listing.iter().any(|row| row.2 == rename.moved)
            };
            let undone = successor_gives_up && undecided;
            assert_eq!(holds_it(rename.from_directory), undone, "{steps} steps");
            assert_eq!(holds_it(rename.to_directory), !undone, "{steps} steps");
            Referee::new(false).review(&cluster);
            close_books(cluster);
            if !cut_short {
                break;
            }
        }
    }
}

#[test]
fn a_participant_forgets_finished_transactions_yet_takes_no_old_message_for_new() {
    let participant = ShardId(1);
    let mut cluster = Cluster::new(&mut Rng::with_seed(0));
    for number in 0..100 {
        cluster.make(participant.0, Ino::ROOT, &number.to_string(), Kind::File);
    }
    assert_eq!(cluster.rows(participant, b'P'), 1);

    let before = cluster.table(participant).clone();
    let records = cluster.journal.iter().map(|record| &record.logged.command);
    let polls = records.filter(|command| matches!(command, Command::Prepare { .. }));
    for prepare in polls.cloned().collect::<Vec<_>>() {
        let vote = cluster.apply(participant, prepare);
        assert_eq!(vote, Applied::Verdict(Err(FsError::Busy)));
    }
    assert!(before == *cluster.table(participant));
}
