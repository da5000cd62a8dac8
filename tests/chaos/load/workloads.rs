//! What the programs do. Each mount runs every workload, and reads what the other mounts write.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use fastrand::Rng;

use super::client::{CELLS, Client, Held, named};
use super::files::{IN_MOVING_DIRECTORY, close, write_new};
use super::{SHARDS, content};
use crate::harness::{KIB, MIB};
use crate::history::Value::{Absent, Content};
use crate::rig::directory;

/// A mount's first files stay to the end, and so live through every fault.
const LASTING_FILES: usize = 8;
const FILES_PER_MOUNT: usize = 32;
const RECORDS_PER_LOG: u64 = 200;
const RECENT_RENAMES: usize = 6;
const PUBLISHED: &str = "s2/published";

pub const WORKLOADS: [fn(&mut Worker); 9] = [
    Worker::store_files,
    Worker::overwrite,
    Worker::append,
    Worker::publish,
    Worker::move_between_shards,
    Worker::count,
    Worker::hold_unlinked,
    Worker::draft,
    Worker::rearrange,
];

/// Tells readers what there is to read. A file whose creation failed may hold anything, so it
/// never appears here.
#[derive(Default)]
pub struct Board {
    files: Mutex<Vec<String>>,
    removed: Mutex<Vec<String>>,
    renames: Mutex<Vec<(String, String)>>,
    appends: AtomicU64,
}

pub struct Worker {
    /// One for each mount.
    clients: Vec<Client>,
    own: Client,
    board: Arc<Board>,
    pub random: Rng,
    files: Vec<String>,
    traveller: Option<Traveller>,
    held: Option<Held>,
}

/// A file that moves from shard to shard, alone or inside a directory.
struct Traveller {
    name: String,
    number: u64,
    is_boxed: bool,
}

fn cells_name(mount: usize) -> Arc<str> {
    format!("{}/cells-{mount}", directory(mount % SHARDS)).into()
}

impl Board {
    pub fn set_up(clients: &[Client]) -> Arc<Self> {
        clients[0].create_counter();
        for client in clients {
            assert!(client.overwrite(&cells_name(client.mount), 0..CELLS));
            client.create_names_directory();
        }
        Arc::default()
    }

    /// Reads back all that the workloads of so many mounts have done.
    pub fn audit(&self, client: &Client, mounts: usize) {
        for names in [&self.files, &self.removed] {
            (names.lock().unwrap().iter()).for_each(|name| client.look(name));
        }
        for (from, to) in self.renames.lock().unwrap().iter() {
            client.look_at_rename(from, to);
        }
        (0..mounts).for_each(|mount| client.look_at_cells(&cells_name(mount)));
        (0..=self.appends.load(Ordering::Relaxed) / RECORDS_PER_LOG).for_each(|it| client.scan(it));
        client.look(PUBLISHED);
        (0..mounts).for_each(|mount| client.look_at_draft(mount));
        (0..mounts).for_each(|mount| client.list(mount));
        client.increment(|| ());
    }

    /// The audit is to find that the name is gone.
    pub fn add_removed(&self, name: String) {
        self.removed.lock().unwrap().push(name);
    }
}

impl Worker {
    pub fn new(clients: &[Client], mount: usize, board: Arc<Board>, random: Rng) -> Self {
        Self {
            clients: clients.to_vec(),
            own: clients[mount].clone(),
            board,
            random,
            files: Vec::new(),
            traveller: None,
            held: None,
        }
    }

    fn fresh_name(&mut self, stem: &str) -> String {
        let shard = directory(self.random.usize(..SHARDS));
        format!("{shard}/{stem}-{}", self.own.journal.fresh_number())
    }

    /// Within the shard's log, or in one block.
    fn modest_length(&mut self) -> usize {
        let most = if self.random.bool() {
            8 * KIB
        } else {
            256 * KIB
        };
        self.random.usize(content::MIN_BYTES..most)
    }

    fn store_files(&mut self) {
        if self.random.bool() {
            let chosen = self
                .random
                .choice(&*self.board.files.lock().unwrap())
                .cloned();
            chosen.inspect(|name| self.own.look(name));
        } else if self.files.len() < FILES_PER_MOUNT {
            let length = if self.files.is_empty() || self.random.u8(..16) == 0 {
                self.random.usize(4 * MIB + 1..9 * MIB)
            } else {
                self.modest_length()
            };
            let (name, number) = (self.fresh_name("file"), self.own.journal.fresh_number());
            if self.own.create(&name, number, length) {
                self.board.files.lock().unwrap().push(name.clone());
                self.files.push(name);
            }
        } else {
            let chosen = self.random.usize(LASTING_FILES..FILES_PER_MOUNT);
            let name = self.files.swap_remove(chosen);
            self.own.look(&name);
            self.own.remove(&name);
            self.board.files.lock().unwrap().retain(|it| *it != name);
            self.board.add_removed(name);
        }
    }

    fn overwrite(&mut self) {
        if self.random.bool() {
            let owner = self.random.usize(..self.clients.len());
            self.own.look_at_cells(&cells_name(owner));
        } else {
            let first = self.random.usize(..CELLS);
            let cells = first..self.random.usize(first + 1..=CELLS);
            self.own.overwrite(&cells_name(self.own.mount), cells);
        }
    }

    fn append(&mut self) {
        let log = self.board.appends.fetch_add(1, Ordering::Relaxed) / RECORDS_PER_LOG;
        if self.random.u8(..3) == 0 {
            self.own.scan(log);
        } else {
            self.own.append(log);
        }
    }

    fn publish(&mut self) {
        if self.random.bool() {
            return self.own.look(PUBLISHED);
        }
        let (draft, length) = (self.fresh_name("draft"), self.modest_length());
        let number = self.own.journal.fresh_number();
        let facts = vec![named(PUBLISHED, Content(number))];
        self.own.change(facts, |root| {
            close(write_new(&root.join(&draft), number, length)?)?;
            fs::rename(root.join(&draft), root.join(PUBLISHED))
        });
    }

    fn move_between_shards(&mut self) {
        if self.random.bool() {
            let renames = self.board.renames.lock().unwrap();
            let recent = &renames[renames.len().saturating_sub(RECENT_RENAMES)..];
            let chosen = self.random.choice(recent).cloned();
            drop(renames);
            chosen.inspect(|(from, to)| self.own.look_at_rename(from, to));
        } else {
            // After a failure nobody knows where it is, so it is left for the audit.
            self.traveller = match self.traveller.take() {
                Some(traveller) => self.send_on(traveller),
                None => self.create_traveller(),
            };
        }
    }

    fn create_traveller(&mut self) -> Option<Traveller> {
        let traveller = Traveller {
            name: self.fresh_name("traveller"),
            number: self.own.journal.fresh_number(),
            is_boxed: self.random.bool(),
        };
        let (file, length) = (traveller.file(), self.modest_length());
        let facts = vec![named(&file, Content(traveller.number))];
        let created = self.own.change(facts, |root| {
            if traveller.is_boxed {
                fs::create_dir(root.join(&traveller.name))?;
            }
            close(write_new(&root.join(&file), traveller.number, length)?)
        });
        created.then_some(traveller)
    }

    fn send_on(&mut self, old: Traveller) -> Option<Traveller> {
        let name = self.fresh_name("traveller");
        let new = Traveller { name, ..old };
        let (from, to) = (old.file(), new.file());
        let (left, arrived) = (named(&from, Absent), named(&to, Content(new.number)));
        (self.board.renames.lock().unwrap()).push((from.clone(), to.clone()));
        let moved = if old.is_boxed || self.random.bool() {
            self.own.change(vec![left, arrived], |root| {
                fs::rename(root.join(&old.name), root.join(&new.name))
            })
        } else {
            self.own.change(vec![arrived], |root| {
                fs::hard_link(root.join(&from), root.join(&to))
            }) && self.own.remove(&from)
        };
        (moved && self.random.u8(..16) != 0).then_some(new)
    }

    /// Others seldom look, so that a mount which is struck mostly has its exclusive leases.
    fn draft(&mut self) {
        if self.random.u8(..64) == 0 {
            self.own
                .look_at_draft(self.random.usize(..self.clients.len()));
        } else {
            let lengths = [
                self.modest_length(),
                self.random.usize(content::MIN_BYTES..4 * KIB),
            ];
            self.own.redraft(&lengths);
        }
    }

    /// Another mount looks at once, while the changes are still queued on this one.
    fn rearrange(&mut self) {
        let count = self.random.usize(1..=6);
        if self.own.rearrange(count, &mut self.random) && self.random.u8(..6) == 0 {
            self.clients[self.random.usize(..self.clients.len())].list(self.own.mount);
        }
    }

    fn count(&mut self) {
        self.own.increment(|| ());
    }

    fn hold_unlinked(&mut self) {
        if let Some(held) = self.held.take() {
            self.held = (self.own.reread(&held) && self.random.u8(..24) != 0).then_some(held);
        } else {
            let (name, length) = (self.fresh_name("held"), self.modest_length());
            self.held = self.own.create_and_hold(&name, length);
            if self.held.is_some() {
                self.clients[self.random.usize(..self.clients.len())].remove(&name);
                self.board.add_removed(name);
            }
        }
    }
}

impl Traveller {
    fn file(&self) -> String {
        if self.is_boxed {
            format!("{}/{IN_MOVING_DIRECTORY}", self.name)
        } else {
            self.name.clone()
        }
    }
}
